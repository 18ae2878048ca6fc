import numpy as np
import pytest

from gpuoph import KPermutationHasher, OnePermutationHasher, Sets, WeightedHasher
from gpuoph.estimators import r_mat, r_sized
from tests import oracle


def pairs_of(f1, f2, shared, count, k=128):
    ids, hasher = (
        np.random.default_rng(f1 + shared).integers(2**62, size=(count, f1 + f2 - shared)),
        OnePermutationHasher(k),
    )
    return [
        hasher.hash(Sets(np.arange(count + 1) * rows.shape[1], rows.ravel())) for rows in (ids[:, :f1], ids[:, -f2:])
    ]


@pytest.mark.parametrize(
    ("f1", "f2", "shared", "k"),
    [
        *((*sizes, 128) for sizes in [(4, 4, 2), (20, 20, 10), (100, 100, 50), (400, 400, 200), (100, 1000, 30)]),
        *((*sizes, 128) for sizes in [(100, 1000, 90), (1000, 100, 100), (300, 300, 0), (300, 300, 300), (1, 1, 1)]),
        *((*sizes, 128) for sizes in [(3, 5000, 2), (600, 600, 590), (1500, 1500, 20)]),
        (5000, 9000, 3000, 16),
        (70_000, 70_000, 30_000, 4),
        (30, 30, 10, 1),
        (300, 300, 150, 1000),
    ],
)
def test_its_error_is_that_of_the_full_sum(f1, f2, shared, k):
    a, b = pairs_of(f1, f2, shared, 25, k)
    full = np.array([oracle.r_sized(*rows, f1, f2) for rows in zip(a.values, b.values, strict=True)])
    ours, truth = r_sized(a, b, f1, f2), shared / (f1 + f2 - shared)
    assert np.mean((ours - truth) ** 2) == pytest.approx(np.mean((full - truth) ** 2), rel=0.04, abs=1e-12)
    assert np.mean((ours - full) ** 2) <= 0.002 * np.mean((full - truth) ** 2) + 1e-12


def test_it_beats_r_mat_and_takes_huge_sets():
    a, b = pairs_of(100, 1000, 90, 300)
    assert np.mean((r_sized(a, b, 100, 1000) - 90 / 1010) ** 2) < 0.3 * np.mean((r_mat(a, b) - 90 / 1010) ** 2)
    a, b = pairs_of(4_000_000, 2_000_000, 1_500_000, 1, 1024)
    assert r_sized(a, b, 4e6, 2e6) == pytest.approx(1 / 3, abs=0.04)


def test_empty_rows_and_broadcasting(backend):
    sig = OnePermutationHasher(backend=backend).hash([[], [1, 2], [], [2, 1]])
    sizes = np.array([0, 2, 0, 2])
    assert np.allclose(r_sized(sig, sig[1], sizes, 2), [0, 1, 0, 1])
    assert np.array_equal(r_sized(sig[0], sig, [0], sizes), r_mat(sig[0], sig), equal_nan=True)
    assert r_sized(sig[:0], sig[:0], [], []).shape == (0,)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ([0, 49], "size_b is 0 in row 0"),
        ([50, 1], "size_b is 1 in row 1"),
        ([20, 0], "is 20 in row 0"),
        ([5000, 0], "shows about"),
        ([50.5, 0], "whole numbers"),
        ([-1, 0], "whole numbers"),
        ([50, 0, 0], "one size or 2"),
    ],
)
def test_sizes_that_cannot_be(sizes, message):
    sig = OnePermutationHasher().hash([range(50), []])
    with pytest.raises(ValueError, match=message):
        r_sized(sig, sig, [50, 0], sizes)


def test_other_schemes_are_refused():
    options = {"bins": "variable"}, {"n_permutations": 2}, {"n_features": 1000}
    hashers = [KPermutationHasher(), WeightedHasher(), *(OnePermutationHasher(**one) for one in options)]
    for sig in [*(hasher.hash([[1]]) for hasher in hashers), OnePermutationHasher().hash([[1]]).densify()]:
        with pytest.raises(ValueError, match="r_sized needs"):
            r_sized(sig, sig, 1, 1)
