"""Does the product's hasher follow the theory? The paper's 15 word pairs, D = 2^16, k from 2^3 to 2^15.

The sets are built to the sizes in the paper's table, as runs of ids: the hardest case for a weak permutation.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import print_table, pyplot

import gpuoph
from gpuoph import estimators, theory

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


def plot(ks: list[int], predicted: Any, simulated: Any, shown: Any, path: Path) -> None:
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000)
    parser.add_argument("--largest-k", type=int, default=2**15)
    parser.add_argument("--plot", type=Path, help="the image to draw")
    arguments = parser.parse_args()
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
    if arguments.plot:
        plot(ks, predicted, simulated, shown, arguments.plot)


if __name__ == "__main__":
    main()
