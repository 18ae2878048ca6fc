"""Is the usual work as fast as in an earlier release? Both run by turns, each in a process of its own."""

import argparse
import contextlib
import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from common import GPUOPH, SHAPES, print_table, processor, read_rows, run_process

ROOT = Path(__file__).resolve().parents[1]
LAST_RELEASE = "1a9d4ae"
_TIMER = """
import pickle, sys, time, gpuoph
data, code, times = pickle.load(open(sys.argv[1], "rb")), compile(sys.argv[2], "job", "eval"), []
if len(sys.argv) > 3:
    eval(sys.argv[3])
warming = len(sys.argv) == 3  # the first run may compile
while len(times) <= warming or (len(times) < 12 and sum(times[warming:]) < 3):
    start = time.perf_counter()
    result = eval(code)
    times.append(time.perf_counter() - start)
    count, result = len(result[0]) if isinstance(result, tuple) else 0, None
print(min(times), count)
"""


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit, "gpuoph"], cwd=ROOT, stdout=subprocess.PIPE, check=True)
        tarfile.open(fileobj=io.BytesIO(archive.stdout)).extractall(folder, filter="data")  # noqa: SIM115
        yield Path(folder)


def timed_in(tree: Path, data: Any, expression: str, *warm_up: str) -> tuple[float, int]:
    """The best seconds for an expression of `data` with that tree's gpuoph, and the length of its first array."""
    with tempfile.NamedTemporaryFile() as file:
        pickle.dump(data, file, pickle.HIGHEST_PROTOCOL)
        file.flush()
        command = [sys.executable, "-c", _TIMER, file.name, expression, *warm_up]
        environment = os.environ | {"PYTHONPATH": str(tree)}
        seconds, count = subprocess.check_output(command, cwd=tree, env=environment).split()
    return float(seconds), int(count)


def rows(release: Path, path: Path) -> Iterator[list[object]]:
    texts, long, short = read_rows(path), SHAPES[0].sets(16_000_000), SHAPES[3].sets(4_000_000)
    hasher = "gpuoph.OnePermutationHasher({}, backend='cpu')".format
    jobs = {
        "hash, long rows": ((long.indptr, long.ids), f"{hasher(512)}.hash(gpuoph.Sets(*data))"),
        "hash, short rows": ((short.indptr, short.ids), f"{hasher(128)}.hash(gpuoph.Sets(*data))"),
        "hash, 1,000 calls of one row": ([[*range(30)]], f"[h.hash(data) for h in [{hasher(128)}] * 1000]"),
        "hash_text": (texts, f"{hasher(256)}.hash_text(data)"),
        "deduplicate": (texts, "gpuoph.deduplicate(data, backend='cpu')"),
    }
    for title, job in jobs.items():
        old, new = (timed_in(tree, *job)[0] for tree in (release, ROOT))
        yield [title, old, new, new / old]
    with tempfile.TemporaryDirectory() as folder:
        for name in ("hash", "dedup"):
            command = GPUOPH[0], "-P", *GPUOPH[1:], name, path.resolve(), "-q", "-o", Path(folder, "out")
            turns = [[run_process(*command, PYTHONPATH=str(tree)) for tree in (release, ROOT)] for _ in range(4)]
            old_run, new_run = map(min, zip(*turns, strict=True))
            yield [f"gpuoph {name}", old_run.seconds, new_run.seconds, new_run.seconds / old_run.seconds]
            yield ["Its peak MB", old_run.megabytes, new_run.megabytes, new_run.megabytes / old_run.megabytes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", type=Path, help="a JSON Lines file")
    parser.add_argument("--commit", default=LAST_RELEASE)
    arguments = parser.parse_args()
    print(processor())
    with checked_out(arguments.commit) as release:
        print_table(["Work", "The release, s", "This tree, s", "Times as long"], rows(release, arguments.texts))


if __name__ == "__main__":
    main()
