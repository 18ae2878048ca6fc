"""What do the sets' sizes add? The bias and error of r_sized beside r_mat's and FastSketchLSH's, and its cost."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from common import best_seconds, print_table, processor, pyplot
from FastSketchLSH import FastSimilaritySketch

import gpuoph
from gpuoph.estimators import r_mat, r_sized

K = 128
CASES = (4, 4, 2), (20, 20, 10), (100, 100, 50), (400, 400, 200), (100, 1000, 30), (100, 1000, 90)
COLOURS = {"r_sized": "#d95f02", "r_mat": "#1b6ca8", "FastSketchLSH": "0.5"}


def pairs_of(f1: int, f2: int, shared: int, count: int) -> list[gpuoph.Sets]:
    ids = np.random.default_rng(shared).integers(2**63, size=(count, f1 + f2 - shared), dtype=np.uint64)
    return [gpuoph.Sets(np.arange(count + 1) * rows.shape[1], rows.ravel()) for rows in (ids[:, :f1], ids[:, -f2:])]


def errors(f1: int, f2: int, shared: int, count: int) -> dict[str, Any]:
    sides, rival = pairs_of(f1, f2, shared, count), FastSimilaritySketch(K, 0)
    a, b = map(gpuoph.OnePermutationHasher(K).hash, sides)
    ours, theirs = (rival.batch_csr(sets.ids, sets.indptr.astype(np.uint64), prehashed=True) for sets in sides)
    estimates = r_sized(a, b, f1, f2), r_mat(a, b), np.mean(ours == theirs, axis=1)
    return {name: one - shared / (f1 + f2 - shared) for name, one in zip(COLOURS, estimates, strict=True)}


def microseconds(size: int) -> float:
    a, b = map(gpuoph.OnePermutationHasher(K).hash, pairs_of(size, size, size // 2, max(2, min(2000, 10**7 // size))))
    rows = np.arange(2000) % len(a)
    a, b = a[rows], b[rows]
    return 1e6 * best_seconds({0: lambda: r_sized(a, b, size, size)}, repeats=1)[0] / len(rows)


def plot(count: int, path: Path) -> None:
    figure, axes = pyplot().subplots(2, 4, figsize=(9, 4.4), sharex="col", layout="constrained")
    for (bias, error), (f1, f2) in zip(axes.T, ((20, 20), (100, 100), (2000, 2000), (100, 400)), strict=True):
        shared = np.unique(np.linspace(0, f1, 21).round().astype(int))
        found, truth = [errors(f1, f2, int(one), count) for one in shared], shared / (f1 + f2 - shared)
        for name, colour in COLOURS.items():
            bias.plot(truth, [one[name].mean() for one in found], color=colour, label=name)
            error.plot(truth, [np.mean(one[name] ** 2) ** 0.5 for one in found], color=colour)
        bias.set(title=f"{f1:,} and {f2:,} ids", ylim=(-0.016, 0.016))
        error.set(xlabel="resemblance R", ylim=(0, 0.05))
    axes[0, 0].set_ylabel("bias")
    axes[1, 0].set_ylabel("root mean squared error")
    axes[0, 0].legend(frameon=False, loc="lower left")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=3000)
    parser.add_argument("--plot", type=Path, help="the image to draw")
    arguments = parser.parse_args()
    found = [(errors(f1, f2, a, arguments.pairs), a / (f1 + f2 - a)) for f1, f2, a in CASES]
    print(f"Squared error over R (1 - R) / k, at k = {K}:")
    print_table(
        ["f1, f2, a", *(", ".join(map(str, case)) for case in CASES)],
        ([name, *(float(np.mean(one[name] ** 2) * K / r / (1 - r)) for one, r in found)] for name in COLOURS),
    )
    print(processor())
    sizes = 4, 100, 1000, 10**4, 10**6
    print_table(
        ["Ids in a set", *(f"{size:,}" for size in sizes)], [["Microseconds a pair", *map(microseconds, sizes)]]
    )
    if arguments.plot:
        plot(arguments.pairs, arguments.plot)


if __name__ == "__main__":
    main()
