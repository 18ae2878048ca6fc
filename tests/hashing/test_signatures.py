import numpy as np
import pytest

from gpuoph import EMPTY, KPermutationHasher, OnePermutationHasher, Scheme, Signatures, estimators
from gpuoph._search.banding import Banding
from tests import oracle
from tests.helpers import random_rows, standard_errors_off

ROWS = random_rows([0, 1, 2, 4, 9, 30, 100, 3000, 0])


@pytest.mark.parametrize("k", [1, 2, 63, 65, 128, 255, 256, 600])
def test_densify_follows_the_stated_scheme(backend, k):
    signatures = OnePermutationHasher(k, seed=5).hash(ROWS)
    expected = [oracle.densify(row, 5) for row in signatures.values.tolist()]
    assert signatures.densify(backend=backend).values.tolist() == expected


def test_one_id_fills_4096_bins(backend):
    values = OnePermutationHasher(4096).hash([[7], [7], [8]]).densify(backend=backend).values
    assert (values != EMPTY).all()
    assert (values[0] == values[1]).all()
    assert not (values[0] == values[2]).any()


@pytest.mark.parametrize("k", [7, 64, 100, 248, 249, 250, 257, 1000])
def test_densify_follows_the_numpy_back_end_at_every_fill(k):
    """The loop changes its method with the share of filled bins, and falls back when one leaves a bin empty."""
    rng = np.random.default_rng(k)
    filled = rng.random((1500, k)) < np.geomspace(0.5 / k, 1, 1500)[:, None]
    signatures = Signatures(np.where(filled, rng.integers(EMPTY, size=filled.shape), EMPTY), Scheme(k=k))
    assert np.array_equal(signatures.densify(backend="cpu").values, signatures.densify(backend="numpy").values)


@pytest.mark.parametrize(("k", "n_filled"), [(2, 1), (128, 127), (128, 9), (600, 2)])
def test_a_borrowed_value_is_never_empty(backend, k, n_filled):
    row = [EMPTY - (oracle.draw(0, 6, 1) >> 32)] * n_filled + [EMPTY] * (k - n_filled)
    (full,) = Signatures([row], Scheme(k=k)).densify(backend=backend).values.tolist()
    assert full == oracle.densify(row, 0)
    assert max(full) == EMPTY - 1


@pytest.mark.parametrize("n_features", [None, 16, 64])
@pytest.mark.parametrize(("a", "b", "r"), [([1], [2], 0), ([1], [1, 2], 1 / 2), ([1, 2, 3], [3, 4, 5], 1 / 5)])
def test_densified_bins_agree_with_probability_r(n_features, a, b, r):
    both = [OnePermutationHasher(16, seed, n_features).hash([a, b]).densify() for seed in range(600)]
    assert standard_errors_off([estimators.r_minwise(one[0], one[1])[0] for one in both], r) < 4


@pytest.mark.parametrize("bits", [1, 8, 32])
def test_band_keys_follow_the_stated_scheme(backend, bits):
    signatures = OnePermutationHasher(50).hash(ROWS)
    full = [oracle.densify(row, 0) for row in signatures.values.tolist()]
    expected = [
        [oracle.band_key(row[7 * band : 7 * band + 7], bits) * (row[0] != EMPTY) for row in full] for band in range(6)
    ]
    assert Banding(6, 7, bits).keys(signatures, backend).tolist() == expected


@pytest.mark.parametrize(
    "hasher", [OnePermutationHasher(50), OnePermutationHasher(50, bins="variable"), KPermutationHasher(50)]
)
def test_union_is_the_signature_of_the_union(backend, hasher):
    others = ROWS[::-1]
    merged = hasher.hash(ROWS).union(hasher.hash(others), backend=backend)
    assert np.array_equal(merged.values, hasher.hash([a + b for a, b in zip(ROWS, others, strict=True)]).values)


@pytest.mark.parametrize("size", [1, 40, 1000, 10_000])
def test_cardinality(backend, size):
    rows = np.arange(100 * size).reshape(100, size)
    for hasher in (
        OnePermutationHasher(),
        OnePermutationHasher(bins="variable"),
        KPermutationHasher(),
        OnePermutationHasher(n_permutations=4),
    ):
        ratios = hasher.hash(list(rows)).cardinality(backend=backend) / size
        assert abs(ratios.mean() - 1) < 0.025
        assert ratios.std() < 1.3 / 256**0.5
        assert hasher.hash([[]]).cardinality(backend=backend).tolist() == [0]


@pytest.mark.parametrize("b", range(1, 17))
def test_low_bits_take_b_bits_and_a_mask(backend, b):
    signatures = OnePermutationHasher(65).hash(ROWS)
    packed = signatures.low_bits(b, backend=backend)
    assert packed.nbytes == len(ROWS) * 4 * -(-65 * (b + 1) // 32)
    expected = np.where(signatures.values == EMPTY, EMPTY, signatures.values % 2**b)
    assert np.array_equal(packed.unpack(backend=backend), expected)
    assert np.array_equal(packed.words, signatures.low_bits(b, backend="numpy").words)


def test_the_papers_worked_expansion(backend):
    features = Signatures([[12013, 25964, 20191, EMPTY]], Scheme(k=4)).expand(2, backend=backend)
    assert np.array_equal(
        features.toarray()[0], np.array([0, 0, 1, 0, 0, 0, 0, 1, 1, 0, 0, 0, 0, 0, 0, 0]) / np.sqrt(3)
    )


@pytest.mark.parametrize("empty", ["zero", "random"])
@pytest.mark.parametrize("b", [1, 8, 16])
def test_expand_follows_the_stated_scheme_however_rows_are_batched(backend, empty, b):
    signatures = OnePermutationHasher(70, seed=9).hash(ROWS)
    features = signatures.expand(b, empty, backend=backend)
    assert features.shape == (len(ROWS), 70 << b)
    assert features.indices.dtype == features.indptr.dtype == np.int32
    assert features.tolil().rows.tolist() == [oracle.columns(row, b, 9, empty) for row in signatures.values.tolist()]
    assert np.allclose(features.power(2).sum(axis=1).A1, [empty == "random" or bool(row) for row in ROWS])
    assert (signatures[3:5].expand(b, empty, backend=backend) != features[3:5]).nnz == 0
    assert (signatures.low_bits(16).expand(b, empty, backend=backend) != features).nnz == 0


def test_indices_widen_when_they_must(backend):
    signatures = OnePermutationHasher(2**16).hash(ROWS[6:7])
    features = signatures.expand(16, backend=backend)
    assert features.indices.tolist() == oracle.columns(signatures.values[0].tolist(), 16, 0, "zero")


def test_zero_coded_inner_products_are_r_mat0_up_to_chance():
    signatures = OnePermutationHasher(256).hash([range(200), range(100, 500), range(150, 170)])
    features = signatures.expand(16)
    assert np.allclose((features @ features.T).toarray(), estimators.pairwise(signatures, estimator=estimators.r_mat0))


def test_indexing_always_gives_a_batch():
    signatures = OnePermutationHasher(8).hash(ROWS)
    for rows in (2, -1, slice(1, None, 2), [4, 1], np.arange(len(ROWS)) > 5):
        assert np.array_equal(signatures[rows].values, np.atleast_2d(signatures.values[rows]))
    with pytest.raises(IndexError):
        signatures[len(ROWS)]
