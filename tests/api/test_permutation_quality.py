"""On structured ids and consecutive seeds, the permutation must behave as the paper's random one does."""

import numpy as np
import pytest

from gpuoph import EMPTY, KPermutationHasher, OnePermutationHasher, Sets, theory
from tests.helpers import standard_errors_off

SEEDS = 2000
LIMIT = 4.2  # standard errors, over some 300 comparisons


def patterns(bits, f):
    numbers, side, shift = np.arange(f, dtype=np.uint64), round(f**0.5), bits - (f - 1).bit_length()
    grid = numbers % side + (numbers // side << (bits + 1) // 2)
    return [numbers, numbers << shift, numbers << shift // 2, grid, 2**bits - 1 - numbers]


def counts(make_hasher, unions, a):
    """Matched and jointly empty bins, of shape (seeds, unions), for two sets that overlap in the middle `a` ids."""
    f = len(unions[0])
    rows = [ids for union in unions for ids in (union[: (f + a) // 2], union[(f - a) // 2 :])]
    sets = Sets(np.cumsum([0, *map(len, rows)]), np.concatenate(rows))
    values = np.array([make_hasher(seed).hash(sets).values for seed in range(SEEDS)])
    equal, empty = values[:, 0::2] == values[:, 1::2], values[:, 0::2] == EMPTY
    return (equal & ~empty).sum(axis=2), (equal & empty).sum(axis=2)


def assert_as_in_theory(matched, empty, a, f, k, D):
    for estimates, blank in zip((matched / (k - empty)).T, empty.T, strict=True):
        assert standard_errors_off(estimates, a / f) < LIMIT
        assert standard_errors_off((estimates - a / f) ** 2, theory.r_mat_variance(a, f, k, D)) < LIMIT
        assert standard_errors_off(blank, theory.empty_bins_mean(f, k, D)) < LIMIT
        assert standard_errors_off((blank - blank.mean()) ** 2, theory.empty_bins_variance(f, k, D)) < LIMIT


@pytest.mark.parametrize("bits", [4, 5, 6, 8, 11, 12, 16, 20, 23, 24, 28, 32, 64])
def test_bias_and_variance(bits):
    f, k = (8, 4) if bits < 8 else (64, 32)
    settings = {"n_features": 2**bits} if bits <= 32 else {}
    matched, empty = counts(
        lambda seed: OnePermutationHasher(k, seed, **settings, backend="cpu"), patterns(bits, f), f // 2
    )
    assert_as_in_theory(matched, empty, f // 2, f, k, 2 ** min(bits, 32))


def test_variable_bins():
    def hasher(seed):
        return OnePermutationHasher(32, seed, n_features=128, bins="variable", backend="cpu")

    assert_as_in_theory(*counts(hasher, patterns(7, 64), 32), 32, 64, 32, None)


def test_m_permutations_leave_fewer_bins_empty():
    matched, empty = counts(
        lambda seed: OnePermutationHasher(64, seed, n_permutations=4, backend="cpu"), patterns(32, 32), 16
    )
    assert standard_errors_off(empty[:, 0], 4 * theory.empty_bins_mean(32, 16, 2**32)) < LIMIT
    assert standard_errors_off(matched[:, 0] / (64 - empty[:, 0]), 0.5) < LIMIT


def test_k_permutations_have_the_binomial_variance():
    for matched in counts(lambda seed: KPermutationHasher(32, seed, "cpu"), patterns(32, 64), 32)[0].T:
        assert standard_errors_off(matched / 32, 0.5) < LIMIT
        assert standard_errors_off((matched / 32 - 0.5) ** 2, 0.25 / 32) < LIMIT
