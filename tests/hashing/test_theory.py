import itertools

import mpmath
import numpy as np
import pytest

from gpuoph import OnePermutationHasher, estimators, theory


def outcomes(a, f, k, D):
    """N_mat and N_emp for every placement of the union. Ids below `a` are shared."""
    if D is None:
        placements = (
            [(bin_, rank) for bin_, rank in zip(bins, ranks, strict=True)]
            for bins in itertools.product(range(k), repeat=f)
            for ranks in itertools.permutations(range(f))
        )
    else:
        placements = ([(place * k // D, place) for place in places] for places in itertools.permutations(range(D), f))
    for placement in placements:
        smallest = {placement[id_][0]: id_ for id_ in sorted(range(f), key=placement.__getitem__, reverse=True)}
        yield sum(id_ < a for id_ in smallest.values()), k - len(smallest)


@pytest.mark.parametrize(
    ("a", "f", "k", "D"),
    [
        (2, 4, 4, 8),
        (1, 3, 3, 9),
        (3, 5, 2, 8),
        (2, 6, 3, 6),
        (1, 1, 4, 8),
        (2, 3, 1, 5),
        (1, 3, 6, 6),
        (2, 4, 3, None),
        (1, 5, 2, None),
    ],
)
def test_every_lemma_by_exhaustive_enumeration(a, f, k, D):
    matched, empty = np.array(list(outcomes(a, f, k, D))).T
    assert theory.empty_bins_mean(f, k, D) == pytest.approx(empty.mean())
    assert theory.empty_bins_variance(f, k, D) == pytest.approx(empty.var())
    assert theory.empty_bins_pmf(f, k, D) == pytest.approx(np.bincount(empty, minlength=k + 1) / len(empty))
    assert theory.matched_bins_mean(a, f, k, D) == pytest.approx(matched.mean())
    assert theory.matched_bins_variance(a, f, k, D) == pytest.approx(matched.var())
    assert theory.matched_empty_covariance(a, f, k, D) == pytest.approx(np.cov(matched, empty, bias=True)[0, 1])
    assert theory.r_mat_variance(a, f, k, D) == pytest.approx((matched / (k - empty)).var())


def all_empty(m, f, k, D):
    room = mpmath.mpf(D) * (k - m) / k
    return mpmath.ff(room, f) / mpmath.ff(D, f) if room >= f else 0


@pytest.mark.parametrize(
    ("f", "k", "D"), [(10**6, 2**17, 2**32), (10**6, 4096, 2**32), (3, 2**20, 2**32), (30_000, 4096, 2**16)]
)
def test_moments_against_the_papers_formulas_in_high_precision(f, k, D):
    with mpmath.workdps(400):
        a, one, two, rest = f // 3, all_empty(1, f, k, D), all_empty(2, f, k, D), 1 - mpmath.mpf(1) / k
        r = mpmath.mpf(a) / f
        hit = r * (1 - one)
        expected = [
            k * one,
            k**2 * (one * (1 - one) / k - rest * (one**2 - two)),
            k * hit,
            k**2 * (hit * (1 - hit) / k + rest * r * (a - 1) / (f - 1) * (1 - 2 * one + two) - rest * hit**2),
            k**2 * (r * one * (one - two / one) - r * (1 - two / one) * one / k),
        ]
    ours = [theory.empty_bins_mean(f, k, D), theory.empty_bins_variance(f, k, D)]
    ours += [
        moment(a, f, k, D)
        for moment in (theory.matched_bins_mean, theory.matched_bins_variance, theory.matched_empty_covariance)
    ]
    assert ours == pytest.approx(list(map(float, expected)), rel=1e-8, abs=0)


@pytest.mark.parametrize("f", [10, 300, 1400, 1450, 5000])
def test_the_distribution_against_the_alternating_sum_in_high_precision(f):
    k, D = 256, 2**32
    with mpmath.workdps(350):
        moments = [mpmath.binomial(k, m) * all_empty(m, f, k, D) for m in range(k + 1)]
        sums = (
            sum((-1) ** s * mpmath.binomial(j + s, j) * moments[j + s] for s in range(k - j + 1))
            for j in range(0, k, 3)
        )
        assert theory.empty_bins_pmf(f, k, D)[:k:3] == pytest.approx(list(map(float, sums)), rel=1e-9, abs=1e-200)


@pytest.mark.parametrize("f", [0, 4096, 30_000, 40_000, 10**6])
def test_the_distribution_at_real_sizes_has_the_right_moments(f):
    pmf, counts = theory.empty_bins_pmf(f, 4096, 2**32), np.arange(4097)
    assert pmf.min() >= 0
    assert pmf.sum() == pytest.approx(1, abs=1e-10)
    assert pmf @ counts == pytest.approx(theory.empty_bins_mean(f, 4096, 2**32), rel=1e-9, abs=0)
    assert pmf @ (counts - pmf @ counts) ** 2 == pytest.approx(
        theory.empty_bins_variance(f, 4096, 2**32), rel=1e-8, abs=0
    )


def test_the_approximations_are_close_and_on_the_side_that_the_paper_proves():
    a, f, k, D = 500, 2000, 1024, 2**16
    exact, sparse, corrected = (
        theory.empty_bins_mean(f, k, D),
        theory.empty_bins_mean_approx(f, k),
        theory.empty_bins_mean_approx(f, k, D),
    )
    assert sparse == pytest.approx(k * (1 - 1 / k) ** f)
    assert abs(corrected - exact) < (sparse - exact) / 1000
    assert theory.empty_bins_variance_approx(f, k) == pytest.approx(theory.empty_bins_variance(f, k, 2**32), rel=1e-5)
    assert 0.999 < theory.r_mat_variance_approx(a, f, k, D) / theory.r_mat_variance(a, f, k, D) < 1


@pytest.mark.parametrize(("f", "k"), list(itertools.product([2, 10, 1000, 10**6], [2, 64, 4096])))
def test_variance_ratio(f, k):
    assert theory.variance_ratio(f, k) == pytest.approx(
        (1 + 1 / (f - 1)) / (1 - (1 - 1 / k) ** f) - k / (f - 1), rel=1e-6
    )
    assert theory.variance_ratio(f, k) <= 1


def counts_for(k, a, f, n_pairs=2000):
    starts, hasher = range(0, n_pairs * f, f), OnePermutationHasher(k)
    left, right = (
        hasher.hash([np.arange(at + low, at + high) for at in starts])
        for low, high in ((0, (f + a) // 2), ((f - a) // 2, f))
    )
    return estimators.match_counts(left, right)


@pytest.mark.parametrize(("a", "f"), [(4, 10), (180, 200), (100, 2000), (1000, 2000)])
def test_the_confidence_interval_covers(a, f):
    low, high = theory.confidence_interval(*counts_for(128, a, f), 128, confidence=0.9)
    coverage = np.mean((low <= a / f) & (a / f <= high))
    assert 0.89 <= coverage <= (0.96 if f == 2000 else 1)


@pytest.mark.parametrize("f", [None, 200])
def test_the_required_k_gives_the_wanted_error(f):
    k = theory.required_k(0.06, f=f)
    matched, empty = counts_for(k, (f or 4000) // 2, f or 4000)
    assert 0.93 < np.mean(abs(matched / (k - empty) - 0.5) <= 0.06) < 0.97


def test_impossible_arguments():
    with pytest.raises(ValueError, match="f must be between 0 and 16, got 17"):
        theory.empty_bins_mean(17, 4, 16)
    with pytest.raises(ValueError, match="a must be between 0 and 3"):
        theory.r_mat_variance(4, 3, 4, 16)
    with pytest.raises(ValueError, match="add up to at most"):
        theory.confidence_interval(3, 2, 4)
