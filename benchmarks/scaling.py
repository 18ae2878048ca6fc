"""How do the time and memory of `gpuoph dedup` grow with the documents, and what do an index and a cluster hold?"""

import argparse
import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import GPUOPH, SHAPES, best_seconds, print_table, processor, run_process

import gpuoph
from gpuoph._cluster import deduplication
from gpuoph._jobs import matching
from gpuoph._readers import finding, formats, reading
from gpuoph._search.corpus import Search
from gpuoph._text_rule import Shingling


def write_documents(path: Path, count: int, words: int) -> None:
    """Every tenth is the one before it with its last word changed."""
    random, vocabulary = np.random.default_rng(0), np.array([f"w{number:x}" for number in range(50_000)], object)
    with path.open("w") as file:
        for first in range(0, count, 1000):
            rows = vocabulary[random.integers(len(vocabulary), size=(min(1000, count - first), words))]
            rows[9::10, :-1] = rows[8:-1:10, :-1]
            file.writelines(
                json.dumps({"id": first + number, "text": " ".join(row)}) + "\n" for number, row in enumerate(rows)
            )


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


def cluster_bytes(folder: Path, count: int = 10_000, words: int = 500) -> list[float]:
    """What the tasks of a cluster's de-duplication hand to each other, for each document."""
    write_documents(folder / "input.jsonl", count, words)
    reader = formats.open_reader(finding.find([folder / "input.jsonl"])[0], reading.ReadOptions())
    plan = matching.plan([], [], Search(threshold=0.8, k=256, seed=0, backend="auto"), Shingling())
    settings = deduplication.Settings(plan, plan.hashing.scheme_for("texts"), 0)
    keys, _ = deduplication.band_keys(reader, 0, settings)
    stars = deduplication.stars_of(deduplication.links_of(keys))
    members = deduplication.linked_members(reader, 0, stars, settings)
    sizes = reader.source.size, keys.memory_usage(deep=True).sum(), stars.nbytes, members.memory_usage(deep=True).sum()
    return [float(size / count) for size in sizes] + [len(stars) / count]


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
        header = "Input bytes a document", "Band keys", "Links", "Shingles of linked rows", "Share of rows linked"
        print_table(header, [cluster_bytes(Path(folder))])


if __name__ == "__main__":
    main()
