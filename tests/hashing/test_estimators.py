import numpy as np
import pytest

from gpuoph import EMPTY, KPermutationHasher, OnePermutationHasher, estimators
from tests.helpers import figure_1, random_rows, standard_errors_off


def test_figure_1(backend):
    signatures = figure_1()
    first, rest = signatures[0], signatures[1:]
    assert [count.tolist() for count in estimators.match_counts(first, rest, backend=backend)] == [[1, 0], [1, 0]]
    assert estimators.r_mat(rest, first, backend=backend).tolist() == [1 / 3, 0]
    assert estimators.r_mat0(first, rest, backend=backend).tolist() == [1 / 3, 0]


def test_all_against_all_by_the_formulas(backend):
    signatures = OnePermutationHasher(70).hash(random_rows(range(1, 200, 3), high=300))
    a, b = signatures[:35], signatures[30:]
    left, right = a.values[:, None], b.values[None]
    matched, empty = ((left == right) & (left != EMPTY)).sum(axis=2), ((left == EMPTY) & (right == EMPTY)).sum(axis=2)
    filled = (left != EMPTY).sum(axis=2) * (right != EMPTY).sum(axis=2)
    assert np.array_equal(estimators.pairwise(a, b, estimators.match_counts, backend=backend), (matched, empty))
    assert np.array_equal(estimators.pairwise(a, b, backend=backend), matched / (70 - empty))
    assert np.array_equal(estimators.pairwise(a, b, estimators.r_mat0, backend=backend), matched / np.sqrt(filled))
    assert np.array_equal(
        estimators.pairwise(a[:2], b, lambda x, y: estimators.r_mat(x, y)), (matched / (70 - empty))[:2]
    )

    both = ((left != EMPTY) & (right != EMPTY)).sum(axis=2)
    agree = ((left % 4 == right % 4) & (left != EMPTY) & (right != EMPTY)).sum(axis=2)
    estimates = estimators.pairwise(a.low_bits(2), b.low_bits(2), estimators.r_bbit, backend=backend)
    assert np.allclose(estimates, (agree - both / 4) / (0.75 * (70 - empty)), atol=1e-6)


def test_an_empty_row_matches_nothing(backend):
    signatures = OnePermutationHasher(16).hash([[], [1], []])
    forms = {
        "r_mat": signatures,
        "r_mat0": signatures,
        "r_minwise": signatures.densify(),
        "r_bbit": signatures.low_bits(4),
    }
    for name, form in forms.items():
        assert np.array_equal(
            getattr(estimators, name)(form[0], form[1:], backend=backend), [0, np.nan], equal_nan=True
        )


@pytest.mark.parametrize("b", [1, 2, 4, 8])
@pytest.mark.parametrize(("shared", "r"), [(0, 0), (40, 0.5), (60, 1)])
def test_the_b_bit_estimator_is_unbiased(b, shared, r):
    rows = [range(60), range(60 - shared, 120 - shared)]
    for kind in (OnePermutationHasher, KPermutationHasher):
        packed = [kind(64, seed).hash(rows).low_bits(b) for seed in range(300)]
        assert standard_errors_off([estimators.r_bbit(both[0], both[1])[0] for both in packed], r) < 4


def test_containment(backend):
    starts = range(0, 200_000, 1000)
    small, large = (
        OnePermutationHasher().hash([range(at + low, at + high) for at in starts])
        for low, high in ((0, 200), (50, 900))
    )
    assert standard_errors_off(estimators.containment(small, large, backend=backend), 150 / 200) < 4
    assert standard_errors_off(estimators.containment(large, small, backend=backend), 150 / 850) < 4


def test_misuse_is_named():
    signatures = OnePermutationHasher(16).hash([[1], [2], [3]])
    with pytest.raises(ValueError, match="cannot pair 3 rows with 2"):
        estimators.r_mat(signatures, signatures[:2])
    with pytest.raises(ValueError, match="biased by empty bins"):
        estimators.r_minwise(signatures, signatures)
    with pytest.raises(TypeError, match="r_bbit"):
        estimators.r_mat(signatures.low_bits(2), signatures.low_bits(2))
    with pytest.raises(ValueError, match=r"b \(2 and 3\)"):
        estimators.r_bbit(signatures.low_bits(2), signatures.low_bits(3))
