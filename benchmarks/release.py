"""Is every job as fast as in an earlier release? Both run by turns, warm, each in a process of its own.

Releases up to 1.2 need Numba, which the `bench` extra brings.
"""

import argparse
import compileall
import contextlib
import io
import os
import pickle
import re
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from common import GPUOPH, print_table, processor, read_rows, run_process

ROOT = Path(__file__).resolve().parents[1]
LAST_RELEASE = "10518a8"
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
        archive = subprocess.run(
            ["git", "archive", commit, "gpuoph", "kernels"], cwd=ROOT, stdout=subprocess.PIPE, check=True
        )
        tarfile.open(fileobj=io.BytesIO(archive.stdout)).extractall(folder, filter="data")  # noqa: SIM115
        for tree in (Path(folder), ROOT):
            compileall.compile_dir(tree / "gpuoph", quiet=1)  # as an installation would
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


_SET_UP = """
import pickle, sys, time, numpy, scipy.sparse, gpuoph
from gpuoph import estimators
def hasher(k, **settings):
    return gpuoph.OnePermutationHasher(k, backend="cpu", **settings)
def sets(n_rows, length, n_ids=2**32, dtype="u4"):
    ids = numpy.random.default_rng(0).integers(0, n_ids, n_rows * length).astype(dtype)
    return gpuoph.Sets(numpy.arange(n_rows + 1) * length, ids)
def matrix(n_rows, length, width, dtype="f8", skew=1):
    random = numpy.random.default_rng(0)
    ids, values = (random.random(n_rows * length) ** skew * width).astype("i4"), 1 + 4 * random.random(n_rows * length)
    X = scipy.sparse.csr_array((values.astype(dtype), ids, numpy.arange(n_rows + 1) * length), (n_rows, width))
    X.sum_duplicates()
    return X
def slots(n_rows):  # a template of 200 ids, and 30 slots that each take one of 200 values
    chosen = numpy.random.default_rng(0).integers(200, size=(n_rows, 30)) + 200 * numpy.arange(1, 31)
    ids = numpy.hstack([numpy.broadcast_to(numpy.arange(200), (n_rows, 200)), chosen])
    return gpuoph.Sets(numpy.arange(n_rows + 1) * 230, ids.ravel())
def signatures(n_rows, length, k=256):
    return hasher(k).hash(sets(n_rows, length, 20 * length))
def index_of(rows):
    index = gpuoph.LSHIndex(0.8, backend="cpu")
    index.add(rows)
    return index
def one_by_one(rows):
    index = gpuoph.LSHIndex(0.8, backend="cpu")
    for number, row in enumerate(rows):
        index.add(row, [number])
texts = pickle.load(open(sys.argv[1], "rb"))
for line in sys.stdin:
    make, job = line.split(" -> ")
    data, code, times = eval(make), compile(job, "job", "eval"), []
    eval(code)
    while len(times) < 2 or (len(times) < 20 and sum(times) < 0.4):
        start = time.perf_counter()
        eval(code)
        times.append(time.perf_counter() - start)
    print(min(times), flush=True)
"""
# For each job, what makes its data, and what is timed.
JOBS = {
    "hash, long rows": "sets(4000, 4000) -> hasher(512).hash(data)",
    "hash, very long rows": "sets(40, 400_000) -> hasher(256).hash(data)",
    "hash, short rows": "sets(200_000, 20) -> hasher(128).hash(data)",
    "hash, 64-bit ids": "sets(16_000, 500, 2**62, 'u8') -> hasher(256).hash(data)",
    "hash, float64 matrix": "matrix(16_000, 500, 2**24) -> hasher(256).hash(data)",
    "hash, k = 200": "sets(16_000, 500) -> hasher(200).hash(data)",
    "hash, small universe": "sets(16_000, 500, 10**5) -> hasher(200, n_features=10**5).hash(data)",
    "hash, permutation array": "sets(16_000, 500, 2**16) -> hasher(256, n_features=2**16, lookup='array').hash(data)",
    "hash, variable bins": "sets(16_000, 500) -> hasher(256, bins='variable').hash(data)",
    "k permutations": "sets(4000, 500) -> gpuoph.KPermutationHasher(256, backend='cpu').hash(data)",
    "weighted": "matrix(10_000, 200, 2**20) -> gpuoph.WeightedHasher(256, backend='cpu').hash(data)",
    "hash_text": "texts -> hasher(256).hash_text(data)",
    "hash_text by character": "texts -> hasher(256).hash_text(data, unit='char')",
    "hash_text of Cyrillic": "[text.translate({97 + i: 0x430 + i for i in range(26)}) for text in texts] "
    "-> hasher(256).hash_text(data)",
    "densify, full rows": "signatures(40_000, 400) -> data.densify(backend='cpu')",
    "densify, short rows": "signatures(40_000, 30) -> data.densify(backend='cpu')",
    "pack": "signatures(40_000, 400) -> data.low_bits(4, backend='cpu')",
    "features": "signatures(20_000, 400) -> data.expand(8, backend='cpu')",
    "pairwise": "signatures(1500, 400) -> estimators.pairwise(data, data, backend='cpu')",
    "pairwise, packed": "signatures(1000, 400).low_bits(4) -> estimators.pairwise(data, data, estimators.r_bbit)",
    "deduplicate": "texts -> gpuoph.deduplicate(data, backend='cpu')",
    "deduplicate, copies of a text": "[texts[0][:600]] * 100_000 -> gpuoph.deduplicate(data, backend='cpu')",
    "similar_pairs, template and slots": "slots(10_000) -> gpuoph.similar_pairs(data, backend='cpu')",
    "similar_pairs at 0.4": "matrix(10_000, 20, 2000, skew=3) -> gpuoph.similar_pairs(data, 0.4, backend='cpu')",
    "similar_pairs, exhaustive": "texts -> gpuoph.similar_pairs(data, 0.5, exhaustive=True, backend='cpu')",
    "nearest_neighbors": "matrix(15_000, 30, 20_000, skew=3) -> gpuoph.nearest_neighbors(data, backend='cpu')",
    "nearest, estimated": "signatures(6000, 400) -> gpuoph.nearest_neighbors(data, estimate=True, backend='cpu')",
    "find_contained": "texts -> gpuoph.find_contained(data[:500], data, backend='cpu')",
    "Building an index": "signatures(40_000, 100) -> index_of(data)",
    "1,000 x hash of one row": "[hasher(128)] * 1000 -> [one.hash([[*range(30)]]) for one in data]",
    "1,000 x hash_text of one text": "[hasher(128)] * 1000 -> [one.hash_text(['a few more words']) for one in data]",
    "1,000 x query of one row": "index_of(s := signatures(40_000, 100)), [s[i : i + 1] for i in range(1000)] "
    "-> [data[0].query(row) for row in data[1]]",
    "1,000 x add of one row": "[signatures(1, 100 + i) for i in range(1000)] -> one_by_one(data)",
}


@contextlib.contextmanager
def timer_in(tree: Path, texts: str) -> Iterator[Callable[[str], float]]:
    command, environment = [sys.executable, "-c", _SET_UP, texts], os.environ | {"PYTHONPATH": str(tree)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tree, env=environment, text=True, **pipes) as process:

        def seconds(job: str) -> float:
            print(job, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds


def rows(release: Path, path: Path, only: str) -> Iterator[list[object]]:
    with tempfile.TemporaryDirectory() as folder:
        Path(texts := f"{folder}/texts").write_bytes(pickle.dumps(read_rows(path)))
        with timer_in(release, texts) as in_release, timer_in(ROOT, texts) as here:
            for title, job in JOBS.items():
                if re.search(only, title):
                    old, new = map(min, zip(*[(in_release(job), here(job)) for _ in range(2)], strict=True))
                    yield [title, 1000 * old, 1000 * new, new / old]
        inputs = [("hash", path), ("dedup", path), ("hash", Path(folder, "rows.svm"))]
        inputs[2][1].write_bytes((ROOT / "examples/baskets.svm").read_bytes() * 1000)
        for name, source in inputs:
            if re.search(only, title := f"gpuoph {name} of {source.suffix}"):
                command = GPUOPH[0], "-P", *GPUOPH[1:], name, source.resolve(), "-q", "-o", Path(folder, "out")
                turns = [[run_process(*command, PYTHONPATH=str(tree)) for tree in (release, ROOT)] for _ in range(5)]
                old_run, new_run = map(min, zip(*turns, strict=True))
                yield [title, 1000 * old_run.seconds, 1000 * new_run.seconds, new_run.seconds / old_run.seconds]
                yield ["Its peak MB", old_run.megabytes, new_run.megabytes, new_run.megabytes / old_run.megabytes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", type=Path, help="a JSON Lines file")
    parser.add_argument("--commit", default=LAST_RELEASE)
    parser.add_argument("--only", default="", help="only jobs whose names match this regular expression")
    arguments = parser.parse_args()
    print(processor())
    with checked_out(arguments.commit) as release:
        print_table(
            ["Work", "The release, ms", "This tree, ms", "Times as long"],
            rows(release, arguments.texts, arguments.only),
        )


if __name__ == "__main__":
    main()
