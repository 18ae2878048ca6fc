"""How long before anything happens: help, a small file, one small row, and the first large hash?"""

import os
import sys
import tempfile
import timeit
from pathlib import Path

from common import GPUOPH, print_table, processor, run_process, write_documents

import gpuoph

SMALL_FILE = Path(__file__).parents[1] / "examples" / "baskets.svm"
LARGE_HASH = """
import numpy, gpuoph
gpuoph.OnePermutationHasher().hash(gpuoph.Sets(numpy.arange(40_001) * 1000, numpy.arange(40_000_000, dtype="u4")))
"""
LARGE_TEXT = "import gpuoph; gpuoph.OnePermutationHasher().hash_text(['many words ' * 100] * 10_000)"
LARGE_DEDUP = "import gpuoph; gpuoph.deduplicate(['many words ' * 100] * 10_000)"


def microseconds(data: object) -> float:
    hasher = gpuoph.OnePermutationHasher()
    return 1e6 * min(timeit.repeat(lambda: hasher.hash(data), number=5000, repeat=8)) / 5000


def from_nothing(script: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return run_process(sys.executable, "-c", script, GPUOPH_CACHE_DIR=cache).seconds


def first_and_later_dedup(folder: Path) -> list[tuple[str, float]]:
    write_documents(source := folder / "texts.jsonl", 6000, 310)
    command, os.environ["GPUOPH_CACHE_DIR"] = (
        (*GPUOPH, "dedup", source, "-q", "-o", folder / "kept"),
        str(folder / "own"),
    )
    first, second, *later = (run_process(*command).seconds for _ in range(5))
    del os.environ["GPUOPH_CACHE_DIR"]
    return [
        ("The first gpuoph dedup of 11 MB, s", first),
        ("The second, which compiles, s", second),
        ("A later one, s", min(later)),
    ]


def main() -> None:
    print(processor())
    with tempfile.TemporaryDirectory() as folder:
        cache = {"GPUOPH_CACHE_DIR": str(Path(folder, "cache"))}
        small = *GPUOPH, "hash", SMALL_FILE, "-o", Path(folder, "sig.parquet"), "-q"
        rows = [
            ("gpuoph --help, s", min(run_process(*GPUOPH, "--help").seconds for _ in range(5))),
            ("A small file, nothing compiled yet, s", run_process(*small, **cache).seconds),
            (
                "A process that hashes 40 million ids, the first time, s",
                run_process(sys.executable, "-c", LARGE_HASH, **cache).seconds,
            ),
            ("The same, the second time, s", run_process(sys.executable, "-c", LARGE_HASH, **cache).seconds),
            ("A small file after that, s", run_process(*small, **cache).seconds),
            ("hash_text of 11 MB, nothing compiled yet, s", from_nothing(LARGE_TEXT)),
            ("deduplicate of it, nothing compiled yet, s", from_nothing(LARGE_DEDUP)),
            *first_and_later_dedup(Path(folder)),
            ("One row of 30 ids as Sets, microseconds a call", microseconds(gpuoph.Sets([0, 30], range(30)))),
            ("The same as a list", microseconds([list(range(30))])),
        ]
    print_table(["Work", "Time"], rows)


if __name__ == "__main__":
    main()
