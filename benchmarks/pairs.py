"""How exact and how fast is the search for similar pairs, beside other libraries and on texts that share a template?"""

import argparse
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import brute_force
import numpy as np
import pyarrow as pa
from common import best_seconds, print_table, read_rows, require, run_tables, timed

import gpuoph

THRESHOLDS = 0.8, 0.5


def first_rows(arguments: argparse.Namespace, name: str) -> list[Any]:
    rows = read_rows(arguments.data / name)
    return rows[: int(arguments.scale * len(rows))]


def scores(posts: list[str]) -> Iterator[list[object]]:
    """Every library is scored against brute force."""
    import rival_pairs

    exact = brute_force.similar_pairs([brute_force.shingles(post) for post in posts], min(THRESHOLDS))
    tools: dict[str, Any] = {
        "gpuoph": functools.partial(gpuoph.similar_pairs, backend="cpu", n_threads=1),
        "gaoya": rival_pairs.with_gaoya,
        "rensa": rival_pairs.with_rensa,
        "FastSketchLSH": rival_pairs.with_fastsketch,
        "datasketch": rival_pairs.with_datasketch,
    }
    for threshold in THRESHOLDS:
        truth = {pair for pair, similarity in exact.items() if similarity >= threshold}
        found: dict[str, Any] = {}

        def run(name: str, threshold: float = threshold, found: dict[str, Any] = found) -> None:
            found[name] = tools[name](posts, threshold)

        seconds = best_seconds({name: functools.partial(run, name) for name in tools}, patience=2)
        left, right, similarity = (array.tolist() for array in found["gpuoph"])
        found["gpuoph"] = reported = dict(zip(zip(left, right, strict=True), similarity, strict=True))
        require(all(exact.get(pair, value) == value for pair, value in reported.items()), "a similarity is not exact")
        for name, pairs in found.items():
            hits = len(truth.intersection(pairs))
            quality = f"{hits / max(1, len(pairs)):.4f}", f"{hits / max(1, len(truth)):.4f}"
            yield [threshold, f"{len(truth):,}", name, *quality, seconds[name], seconds[name] / seconds["gpuoph"]]


def rivals(arguments: argparse.Namespace) -> None:
    header = "Threshold", "True pairs", "Library", "Precision", "Recall", "Seconds", "Times as long"
    print_table(header, scores(first_rows(arguments, "newsgroups.jsonl.gz")))


def exact_join(baskets: list[Any], threshold: float) -> list[object]:
    from SetSimilaritySearch import all_pairs

    job = functools.partial(gpuoph.similar_pairs, baskets, threshold, exhaustive=True, n_threads=1)
    n_pairs, ours = len(job()[0]), best_seconds({0: job}, repeats=1)[0]
    theirs, n_theirs = timed(lambda: sum(1 for _ in all_pairs(baskets, similarity_threshold=threshold)))
    return [threshold, f"{n_pairs:,}", f"{n_theirs:,}", ours, theirs, theirs / ours]


def exact(arguments: argparse.Namespace) -> None:
    baskets = first_rows(arguments, "retail.dat")
    header = "Threshold", "Pairs", "SetSimilaritySearch's", "Seconds", "Its seconds", "Times as fast"
    print_table(header, (exact_join(baskets, threshold) for threshold in THRESHOLDS))


def texts(count: int, n_shared: int, n_own: int) -> Any:
    """An Arrow column of words of six letters and a space, of which the first are the same in every text."""
    letters = np.random.default_rng(0).integers(97, 123, (count, n_own, 7), dtype=np.uint8)
    template = np.random.default_rng(1).integers(97, 123, (1, n_shared, 7), dtype=np.uint8)
    words = np.concatenate([np.broadcast_to(template, (count, n_shared, 7)), letters], axis=1)
    words[:, :, -1] = ord(" ")
    offsets = np.arange(count + 1) * words[0].size
    return pa.LargeStringArray.from_buffers(count, pa.py_buffer(offsets), pa.py_buffer(words))


def templates(arguments: argparse.Namespace) -> None:
    count, rows = int(arguments.scale * 100_000), []
    columns = texts(count, 0, 360), texts(count, 300, 60), texts(10 * count, 300, 60)
    for function in (gpuoph.deduplicate, gpuoph.similar_pairs):
        jobs = dict(enumerate(functools.partial(function, column) for column in columns))
        rows.append([function.__name__, *best_seconds(jobs, repeats=2).values()])
    print_table([f"{count:,} texts", "Unrelated, s", "With a template, s", "Ten times as many, s"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA", help="the folder of retail.dat and newsgroups.jsonl.gz")
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the usual sizes")
    run_tables(parser, {"rivals": rivals, "exact": exact, "templates": templates})


if __name__ == "__main__":
    main()
