"""How accurate are the estimators: beside the theory on the paper's word pairs, and with the sets' sizes known?"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import best_seconds, print_table, pyplot, run_tables

import gpuoph
from gpuoph import estimators, theory
from gpuoph.estimators import r_mat, r_sized

D = 2**16
# f1, f2 and the union f. Two entries of the paper's table contradict their rows, and are derived from the other
# columns: SEARCH/WEB's f1 (printed as 1,402) from f and R, and A/TEST's f (printed as 2,060, which is a) from R.
PAIRS = {
    "RIGHTS/RESERVED": (12234, 11272, 12526),
    "OF/AND": (37339, 36289, 41572),
    "THIS/HAVE": (27695, 17522, 31647),
    "ALL/MORE": (26668, 17909, 31638),
    "CONTACT/INFORMATION": (16836, 16339, 24974),
    "MAY/ONLY": (12067, 11006, 17953),
    "CREDIT/CARD": (2999, 2697, 4433),
    "SEARCH/WEB": (round(21770 * (1 + 0.229)) - 12718, 12718, 21770),
    "RESEARCH/UNIVERSITY": (4353, 4241, 7017),
    "FREE/USE": (12406, 11744, 19782),
    "TOP/BUSINESS": (9151, 8284, 14992),
    "BOOK/TRAVEL": (5153, 4608, 8542),
    "TIME/JOB": (12386, 3263, 13874),
    "REVIEW/PAPER": (3197, 1944, 4769),
    "A/TEST": (39063, 2278, round((39063 + 2278) / (1 + 0.052))),
}
QUANTITIES = "E(N_emp)", "Var(N_emp)", "E(N_mat)", "Var(N_mat)", "-Cov(N_mat, N_emp)", "MSE(r_mat)"

K = 128
CASES = (4, 4, 2), (20, 20, 10), (100, 100, 50), (400, 400, 200), (100, 1000, 30), (100, 1000, 90)
COLOURS = {"r_sized": "#d95f02", "r_mat": "#1b6ca8", "FastSketchLSH": "0.5"}


def simulated_counts(k: int, n_seeds: int) -> Any:
    """Matched and jointly empty bins, each of shape (pairs, seeds)."""
    rows = [ids for f1, f2, f in PAIRS.values() for ids in (np.arange(f1), np.arange(f - f2, f))]
    sets = gpuoph.Sets(np.cumsum([0, *map(len, rows)]), np.concatenate(rows).astype(np.uint32))
    signatures = (gpuoph.OnePermutationHasher(k, seed, n_features=D).hash(sets) for seed in range(n_seeds))
    return np.array([estimators.match_counts(both[0::2], both[1::2]) for both in signatures]).transpose(1, 2, 0)


def comparisons(k: int, n_seeds: int) -> Iterator[list[tuple[float, float, float]]]:
    """For each pair and quantity: the theory, the simulation, and the simulation's standard error."""
    for (f1, f2, f), matched, empty in zip(PAIRS.values(), *simulated_counts(k, n_seeds), strict=True):
        a = f1 + f2 - f
        off_empty, off_matched = empty - theory.empty_bins_mean(f, k, D), matched - theory.matched_bins_mean(a, f, k, D)
        predicted_and_sampled = [
            (theory.empty_bins_mean(f, k, D), empty),
            (theory.empty_bins_variance(f, k, D), off_empty**2),
            (theory.matched_bins_mean(a, f, k, D), matched),
            (theory.matched_bins_variance(a, f, k, D), off_matched**2),
            (-theory.matched_empty_covariance(a, f, k, D), -off_matched * off_empty),
            (theory.r_mat_variance(a, f, k, D), (matched / (k - empty) - a / f) ** 2),
        ]
        yield [(value, sample.mean(), sample.std() / n_seeds**0.5) for value, sample in predicted_and_sampled]


def plot_word_pairs(ks: list[int], predicted: Any, simulated: Any, shown: Any, path: Path) -> None:
    figure, panels = pyplot().subplots(2, 3, figsize=(10, 6), layout="constrained")
    for number, (axes, title) in enumerate(zip(panels.flat, QUANTITIES, strict=True)):
        for pair in range(len(PAIRS)):
            ours, theirs = (
                np.where(shown[:, pair, number], values[:, pair, number], np.nan) for values in (simulated, predicted)
            )
            (line,) = axes.loglog(ks, theirs, linewidth=0.8)
            axes.loglog(ks, ours, ".", color=line.get_color(), markersize=4)
        axes.set(title=title, xlabel="k")
    figure.suptitle("15 word pairs: theory (lines) and gpuoph's hasher (dots)")
    figure.savefig(path)


def word_pairs(arguments: argparse.Namespace) -> None:
    """The sets are built to the sizes in the paper's table, as runs of ids: the hardest case for a weak permutation."""
    ks = [2**power for power in range(3, arguments.largest_k.bit_length())]
    predicted, simulated, error = np.moveaxis(np.array([list(comparisons(k, arguments.seeds)) for k in ks]), -1, 0)
    # Where an empty bin is so rare that the simulation hardly sees one, its statistics cannot be compared.
    shown = np.ones(predicted.shape, bool)
    shown[:, :, [0, 1, 4]] = predicted[:, :, :1] * arguments.seeds > 100
    scores = [
        ((simulated - predicted)[..., n][shown[..., n]] / error[..., n][shown[..., n]]) for n in range(len(QUANTITIES))
    ]
    rows = (
        [name, len(z), float(np.sqrt(np.mean(z**2))), float(np.abs(z).max())]
        for name, z in zip(QUANTITIES, scores, strict=True)
        if len(z)
    )
    print(f"Simulation minus theory in standard errors, over {arguments.seeds} seeds:")
    print_table(["Quantity", "Cases", "Root mean square", "Largest"], rows)
    if arguments.plots:
        plot_word_pairs(ks, predicted, simulated, shown, arguments.plots / "word-pairs.png")


def pairs_of(f1: int, f2: int, shared: int, count: int) -> list[gpuoph.Sets]:
    ids = np.random.default_rng(shared).integers(2**63, size=(count, f1 + f2 - shared), dtype=np.uint64)
    return [gpuoph.Sets(np.arange(count + 1) * rows.shape[1], rows.ravel()) for rows in (ids[:, :f1], ids[:, -f2:])]


def errors(f1: int, f2: int, shared: int, count: int) -> dict[str, Any]:
    from FastSketchLSH import FastSimilaritySketch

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


def plot_sized(count: int, path: Path) -> None:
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


def sized(arguments: argparse.Namespace) -> None:
    """Print the error of r_sized beside r_mat's and FastSketchLSH's."""
    found = [(errors(f1, f2, a, arguments.pairs), a / (f1 + f2 - a)) for f1, f2, a in CASES]
    print(f"Squared error over R (1 - R) / k, at k = {K}:")
    print_table(
        ["f1, f2, a", *(", ".join(map(str, case)) for case in CASES)],
        ([name, *(float(np.mean(one[name] ** 2) * K / r / (1 - r)) for one, r in found)] for name in COLOURS),
    )
    if arguments.plots:
        plot_sized(arguments.pairs, arguments.plots / "sized.png")


def sized_cost(arguments: argparse.Namespace) -> None:
    sizes = 4, 100, 1000, 10**4, 10**6
    print_table(
        ["Ids in a set", *(f"{size:,}" for size in sizes)], [["Microseconds a pair", *map(microseconds, sizes)]]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000, help="for `word-pairs`")
    parser.add_argument("--largest-k", type=int, default=2**15, help="for `word-pairs`")
    parser.add_argument("--pairs", type=int, default=3000, help="for each case in `sized`")
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="where to draw word-pairs.png and sized.png")
    run_tables(parser, {"word-pairs": word_pairs, "sized": sized, "sized-cost": sized_cost})


if __name__ == "__main__":
    main()
