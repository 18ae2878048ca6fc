"""The kernels of whole and packed signatures against NumPy, in each form that they are compiled for."""

import numpy as np
import pytest

from gpuoph import EMPTY, OnePermutationHasher, Signatures
from gpuoph._backends import reference
from gpuoph._backends.contract import Ranking
from gpuoph._core.seeds import donors
from tests.backends.cuda.inputs import same, signatures

pytestmark = [pytest.mark.cuda, pytest.mark.usefixtures("exposed")]


@pytest.mark.parametrize("b", range(1, 17))
def test_every_b(cupy, cuda, b):
    k = (1, 7, 33, 256, 289, 544, 95)[b % 7]
    words = reference.pack(values := signatures(35, k), b)
    same(cuda.pack(cupy.asarray(values), b), words)
    found = cuda.packed_counts(cupy.asarray(words[2:3]), cupy.asarray(words), k, b, True)
    same(found, reference.packed_counts(words[2:3], words, k, b, True))


@pytest.mark.parametrize(("k", "skipped"), [(64, 0), (64, 1), (68, 0), (66, 0), (31, 0)])
@pytest.mark.parametrize(("n_a", "n_b"), [(3, 70), (70, 3), (17, 33)])
def test_all_pairs_of_rows_that_start_at_any_word(cupy, cuda, k, skipped, n_a, n_b):
    a, b = signatures(n_a, k), signatures(n_b, k, 1)
    shifted = cupy.asarray(np.pad(b.ravel(), (skipped, 0)))[skipped:].reshape(b.shape)
    same(cuda.match_counts(cupy.asarray(a), shifted, True), reference.match_counts(a, b, True))


@pytest.mark.parametrize("floor", [0.0, 0.25, -5e-324, -np.inf])
@pytest.mark.parametrize(("bits", "n_queries", "n"), [(0, 17, 3), (0, 3, 70), (1, 17, 33), (5, 1, 200)])
def test_best_matches_among_ties_and_removed_rows(cupy, cuda, monkeypatch, floor, bits, n_queries, n):
    monkeypatch.setattr("gpuoph._backends.cuda.ranking.FEWEST_SLICE_ROWS", 50)
    rows = signatures(151, 37)
    rows[100:] = rows[:51]
    rows = reference.pack(rows, bits) if bits else rows
    first = 2 * (n_queries == 17)
    ranking = Ranking(37, bits, 1 / (2**bits - 1) if bits else 0.0, n, floor, first, np.arange(151) % 5 != 3)
    queries = rows[first : first + n_queries]
    expected = reference.best_matches(queries, rows, ranking)
    same(cuda.best_matches(cupy.asarray(queries), cupy.asarray(rows), ranking), expected)


@pytest.mark.parametrize("bits", [0, 2])
def test_a_floor_that_only_float64_tells_from_a_similarity(cupy, cuda, bits):
    rows = signatures(28, 37)
    rows = reference.pack(rows, bits) if bits else rows
    query, on_device = rows[4:5], cupy.asarray(rows)
    ranking = Ranking(37, bits, 1 / 3 if bits else 0.0, 28, -2.0)
    for similarity in np.unique(reference.best_matches(query, rows, ranking)[1]):
        for floor in similarity, np.nextafter(similarity, -3):
            near = ranking._replace(floor=floor)
            same(cuda.best_matches(on_device[4:5], on_device, near), reference.best_matches(query, rows, near))


@pytest.mark.parametrize("k", [1, 33, 256, 257, 700])
def test_densify_on_both_sides_of_the_switch_to_probing(cupy, cuda, k):
    counts = np.array([0, 1, 2, 5, *(int(4 * k**0.5) + np.arange(-1, 3)), k - 1, k])
    random = np.random.default_rng(k)
    is_filled = random.permuted(np.arange(k) < counts[:, None], axis=1)
    values = np.where(is_filled, random.integers(EMPTY, size=is_filled.shape), EMPTY).astype(np.uint32)
    same(cuda.densify(cupy.asarray(values), donors(3, k)), reference.densify(values, donors(3, k)))


@pytest.mark.parametrize("n_rows", [0, 1, 31, 32, 33, 1155, 1156])
def test_row_offsets(cupy, cuda, n_rows):
    lengths = np.random.default_rng(0).integers(2**31, size=n_rows, dtype=np.int32)
    same(cuda.row_offsets(cupy.asarray(lengths)), np.concatenate([[0], lengths.cumsum(dtype=np.int64)]))


@pytest.mark.parametrize("empty", ["zero", "random"])
def test_features_in_several_blocks(cupy, monkeypatch, empty):
    monkeypatch.setattr("gpuoph._hashing.features._BINS_ON_GPU", 33 * 8)
    values, scheme = signatures(35, 33), OnePermutationHasher(33).scheme
    found = Signatures(cupy.asarray(values), scheme).low_bits(2).expand(2, empty).get()
    expected = Signatures(values, scheme).expand(2, empty, backend="numpy")
    same((found.indptr, found.indices, found.data), (expected.indptr, expected.indices, expected.data))
