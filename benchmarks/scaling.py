"""How do the time and memory of `gpuoph dedup` grow with the documents, and what does an index hold?"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from common import GPUOPH, SHAPES, best_seconds, print_table, processor, run_process, write_documents

import gpuoph


def growth(folder: Path, count: int) -> Iterator[list[object]]:
    source, output = folder / "input.jsonl", folder / "kept.jsonl"
    for words, small, thresholds in ((100, count, (0.8, 0.5)), (2000, count // 5, (0.8,))):
        usages = {}
        for size in (small, 10 * small):
            write_documents(source, size, words)
            for threshold in thresholds:
                command = *GPUOPH, "dedup", source, "-t", threshold, "-q", "-o", output
                usages[threshold, size] = min((run_process(*command), output.unlink())[0] for _ in range(3))
        for threshold in thresholds:
            few, many = usages[threshold, small], usages[threshold, 10 * small]
            extra = 1e6 * (many.megabytes - few.megabytes) / (9 * small)
            ratios = many.seconds / few.seconds, many.user_seconds / few.user_seconds
            yield [words, threshold, f"{small:,}", *few[:2], *many[:2], *ratios, round(extra)]


def index_rows(count: int) -> Iterator[list[object]]:
    signatures = gpuoph.OnePermutationHasher().hash(SHAPES[2].sets(count * SHAPES[2].ids_per_row))

    def add_singly(threshold: float, n_rows: int) -> float:
        index, start = gpuoph.LSHIndex(threshold), time.perf_counter()
        for row in range(n_rows):
            index.add(signatures[row])
        return time.perf_counter() - start

    for threshold in (0.1, 0.8):
        index = gpuoph.LSHIndex(threshold)
        index.add(signatures)
        extra = (index.nbytes - signatures.nbytes) / count
        query = best_seconds({0: lambda index=index: index.query(signatures[:1000])})[0]  # type: ignore[misc]
        few, many = add_singly(threshold, count // 50), add_singly(threshold, count // 5)
        yield [threshold, f"{count:,}", index.bands, extra, extra / index.bands, 1e3 * query, many / few]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--documents", type=int, default=100_000)
    count = parser.parse_args().documents
    print(processor())
    with tempfile.TemporaryDirectory() as folder:
        header = "Words", "Threshold", "Documents", "s", "MB", "Ten times as many, s", "MB", "Times as long"
        print_table([*header, "In user CPU time", "Bytes for each added document"], growth(Path(folder), count))
        header = (
            "Threshold",
            "Rows",
            "Bands",
            "Bytes a row beyond the signature",
            "For each band",
            "Microseconds a query",
        )
        print_table([*header, "Ten times the single adds, times as long"], index_rows(count))


if __name__ == "__main__":
    main()
