"""How fast is hashing beside datasketch, rensa and FastSketchLSH, and beside merely reading the ids?

All get the same pre-hashed 64-bit ids, and all run on one thread. `Sets` of 32-bit ids are timed as well.
"""

import argparse
import os
import statistics
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import scipy.sparse
from common import COLUMNS, SHAPES, Shape, best_seconds, print_table, processor, pyplot, require

import gpuoph
from gpuoph._base.arrays import new_signatures

os.environ["RAYON_NUM_THREADS"] = "1"
RIVALS = "rensa", "FastSketchLSH", "datasketch"
DATASKETCH_SHARE = 50  # it is so much slower that it gets this fraction of the rows


def nanoseconds_per_id(shape: Shape, n_ids: int) -> dict[str, float]:
    import datasketch
    import rensa
    from FastSketchLSH import FastSimilaritySketch

    sets, k = shape.sets(n_ids), shape.k
    offsets, wide = sets.indptr.astype(np.uint64), sets.ids.astype(np.uint64)
    wide_sets = gpuoph.Sets(sets.indptr, wide)
    matrix = scipy.sparse.csr_matrix((np.ones(len(wide)), sets.ids, sets.indptr), (len(sets), COLUMNS))
    one, two = (gpuoph.OnePermutationHasher(k, backend="cpu", n_threads=count) for count in (1, 2))
    expected = gpuoph.OnePermutationHasher(k, backend="numpy").hash(matrix[:100]).values
    for data in (sets, wide_sets, matrix):
        require(np.array_equal(two.hash(data).values[:100], expected), shape.name)
    some_rows = wide.reshape(len(sets), -1)[::DATASKETCH_SHARE].tolist()
    pool, out = ThreadPoolExecutor(2), new_signatures(len(sets), k)
    seconds = best_seconds(
        {
            "gpuoph": lambda: one.hash(sets),
            "out=": lambda: one.hash(sets, out=out),
            "float64 matrix": lambda: one.hash(matrix),
            "64-bit ids": lambda: one.hash(wide_sets),
            "and densify": lambda: one.hash(sets).densify(backend="cpu", n_threads=1),
            "and densify, out=": lambda: one.hash(sets, out=out).densify(backend="cpu", n_threads=1, out=out),
            "two threads": lambda: two.hash(sets),
            "two separate jobs at once": lambda: list(pool.map(one.hash, (sets, sets))),
            "reading": lambda: sets.ids.max(),
            "fresh pages for the signatures": lambda: new_signatures(len(sets), k).ravel()[::1024].fill(0),
            "rensa": lambda: rensa.RMinHash.digest_matrix_from_flat_token_hashes(wide, offsets, k, 0),
            "FastSketchLSH": lambda: FastSimilaritySketch(k, 0).batch_csr(wide, offsets, prehashed=True, num_threads=1),
            "datasketch": lambda: datasketch.MinHash.bulk(some_rows, num_perm=k, hashfunc=int),
        },
        repeats=8,
        patience=3,
    )
    seconds["two separate jobs at once"] /= 2
    seconds["datasketch"] *= len(sets) / len(some_rows)
    return {name: 1e9 * time / len(wide) for name, time in seconds.items()}


def plot(times: list[dict[str, float]], path: Path) -> None:
    figure, axes = pyplot().subplots(figsize=(7.5, 3), layout="constrained")
    for number, (name, colour) in enumerate(zip(("gpuoph", *RIVALS), ("#d95f02", "0.3", "0.55", "0.8"), strict=True)):
        rates = [1e3 / row[name] for row in times]
        bars = axes.bar(np.arange(len(SHAPES)) + 0.21 * (number - 1.5), rates, 0.2, label=name, color=colour)
        axes.bar_label(bars, [f"{rate:.0f}" if rate >= 10 else f"{rate:.1f}" for rate in rates], fontsize=8)
    axes.set_xticks(range(len(SHAPES)), [f"{shape.ids_per_row:,} ids a row, k = {shape.k}" for shape in SHAPES])
    axes.set(ylabel="million ids a second", title=f"One CPU thread: {processor()}")
    axes.margins(y=0.1)
    axes.legend(frameon=False)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ids", type=int, default=16_000_000, help="ids in each shape")
    parser.add_argument("--plot", type=Path, help="the image to draw")
    arguments = parser.parse_args()
    times = [nanoseconds_per_id(shape, arguments.ids) for shape in SHAPES]
    names = [shape.name for shape in SHAPES]
    print(processor())
    print_table(["ns an id", *names], ([name, *(row[name] for row in times)] for name in times[0]))
    for row in times:
        row["rival"] = min(row["rensa"], row["FastSketchLSH"])
    comparisons = {
        "Hashing, times as fast as the faster rival": ("rival", "gpuoph"),
        "The same with out=": ("rival", "out="),
        "The same with 64-bit ids": ("rival", "64-bit ids"),
        "Hashing and densifying, times as fast": ("rival", "and densify"),
        "Hashing and densifying with out=": ("rival", "and densify, out="),
        "A float64 matrix, times as long as its Sets": ("float64 matrix", "gpuoph"),
        "Two threads, times as fast as one": ("gpuoph", "two threads"),
        "The most that the machine allows: two separate jobs": ("gpuoph", "two separate jobs at once"),
        "Hashing, times as long as reading the ids": ("gpuoph", "reading"),
    }
    ratios = {title: [row[a] / row[b] for row in times] for title, (a, b) in comparisons.items()}
    print_table(
        ["Ratio", *names, "Geometric mean"],
        ([title, *row, statistics.geometric_mean(row)] for title, row in ratios.items()),
    )
    if arguments.plot:
        plot(times, arguments.plot)


if __name__ == "__main__":
    main()
