"""How long before anything happens: help, a small file, one small row, and the first large hash?"""

import statistics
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


def first_and_later(*command: object) -> list[float]:
    """The first run has an empty home, so that it finds no cache of any kind."""
    with tempfile.TemporaryDirectory() as home:
        first, *later = (run_process(*command, HOME=home, XDG_CACHE_HOME=home).seconds for _ in range(6))
    typical = statistics.median(later)
    return [first, typical, first / typical]


def main() -> None:
    print(processor())
    with tempfile.TemporaryDirectory() as folder:
        write_documents(texts := Path(folder, "texts.jsonl"), 6000, 310)
        commands = {
            "gpuoph --help": (*GPUOPH, "--help"),
            "gpuoph hash of a small file": (*GPUOPH, "hash", SMALL_FILE, "-q", "-o", Path(folder, "sig.parquet")),
            "Hashing 40 million ids": (sys.executable, "-c", LARGE_HASH),
            "hash_text of 11 MB": (sys.executable, "-c", LARGE_TEXT),
            "deduplicate of it": (sys.executable, "-c", LARGE_DEDUP),
            "gpuoph dedup of 11 MB": (*GPUOPH, "dedup", texts, "-q", "-o", Path(folder, "kept")),
        }
        rows = ([title, *first_and_later(*command)] for title, command in commands.items())
        print_table(["A whole process", "The first run, s", "A later one, s", "Times as long"], rows)
    rows = [("As Sets", microseconds(gpuoph.Sets([0, 30], range(30)))), ("As a list", microseconds([list(range(30))]))]
    print_table(["One row of 30 ids", "Microseconds a call"], rows)


if __name__ == "__main__":
    main()
