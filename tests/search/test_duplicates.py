import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from benchmarks import brute_force
from gpuoph import OnePermutationHasher, Sets, deduplicate, estimators, similar_pairs
from gpuoph._backends import registry
from gpuoph._io import spill
from gpuoph._readers.memory import sequences
from tests.helpers import documents, random_rows

TEXTS = documents(300)
SHINGLES = [brute_force.shingles(text) for text in TEXTS]


def as_dict(pairs):
    return {
        (left, right): similarity for left, right, similarity in zip(*(array.tolist() for array in pairs), strict=True)
    }


@pytest.mark.parametrize(("threshold", "k"), [(0.8, 256), (0.5, 256), (0.05, 256), (0.99, 256), (1.0, 256), (0.7, 127)])
def test_pairs_are_those_of_brute_force(backend, threshold, k):
    found = as_dict(similar_pairs(TEXTS, threshold, k=k, backend=backend))
    assert found == brute_force.similar_pairs(SHINGLES, threshold)
    assert list(found) == sorted(found)
    assert len(found) > 50


def test_tiny_sets_with_repeats(host_backend):
    rows = random_rows([1, 2, 3, 4, 5] * 40, high=25)
    found, exact = as_dict(similar_pairs(rows, 0.5, backend=host_backend)), brute_force.similar_pairs(rows, 0.5)
    assert found.items() <= exact.items()
    assert len(found) >= 0.995 * len(exact)


def test_pairs_exactly_at_the_threshold_are_seldom_missed():
    for threshold, size in ((0.8, 90), (0.5, 3), (0.5, 300)):
        step = round(size * (1 - threshold) / (1 + threshold))
        ids = (np.arange(4000)[:, None, None] * 1000 + np.array([0, step])[:, None] + np.arange(size)).ravel()
        assert len(similar_pairs(Sets(np.arange(8001) * size, ids), threshold)[0]) >= 0.995 * 4000


def test_stored_zeros_are_no_members(host_backend):
    matrix = sp.csr_array(([1, 1, 0, 1, 1], [1, 2, 3, 1, 2], [0, 3, 5]))
    assert as_dict(similar_pairs(matrix, backend=host_backend)) == {(0, 1): 1.0}


def test_the_first_is_kept_and_others_point_at_the_earliest_kept_row(backend):
    exact, expected = brute_force.similar_pairs(SHINGLES, 0.6), []
    for row in range(len(TEXTS)):
        expected.append(next((other for other in range(row) if expected[other] < 0 and (other, row) in exact), -1))
    result = deduplicate(TEXTS, 0.6, backend=backend)
    assert result.duplicate_of.tolist() == expected
    assert result.keep.tolist() == [other < 0 for other in expected]
    assert np.array_equal(
        result.similarity, [exact.get((other, row), np.nan) for row, other in enumerate(expected)], equal_nan=True
    )


def test_components(host_backend):
    edges = np.array(list(brute_force.similar_pairs(SHINGLES, 0.6))).T
    labels = connected_components(sp.coo_array((np.ones(edges.shape[1]), edges), (300, 300)), directed=False)[1]
    firsts = np.unique(labels, return_index=True)[1][labels]
    result = deduplicate(TEXTS, 0.6, components=True, backend=host_backend)
    assert np.array_equal(np.where(result.keep, np.arange(300), result.duplicate_of), firsts)
    for row in np.flatnonzero(~result.keep):
        a, b = SHINGLES[row], SHINGLES[firsts[row]]
        assert result.similarity[row] == len(a & b) / len(a | b)


def test_chains_do_not_swallow_a_corpus(host_backend):
    windows = [range(5 * start, 5 * start + 95) for start in range(100)]
    result = deduplicate(windows, backend=host_backend)
    assert np.flatnonzero(result.keep).tolist() == list(range(0, 100, 3))
    assert result.keep[result.duplicate_of[~result.keep]].all()
    assert deduplicate(windows, components=True, backend=host_backend).keep.sum() == 1


@pytest.mark.parametrize("components", [False, True])
def test_against(host_backend, components):
    result = deduplicate(
        ["a", "b", "c", "b", "c"], against=["x", "c", "c"], components=components, backend=host_backend
    )
    assert result.keep.tolist() == [True, True, False, False, False]
    assert result.in_against.tolist() == [False, False, True, False, True]
    assert result.duplicate_of[3] == 1
    assert result.duplicate_of[2] in (1, 2)


def test_estimates_are_r_mat_and_work_on_signatures(host_backend):
    signatures = OnePermutationHasher().hash_text(TEXTS)
    found = as_dict(similar_pairs(TEXTS, estimate=True, backend=host_backend))
    estimates = estimators.pairwise(signatures)
    assert found == {(i, j): estimates[i, j] for i, j in np.argwhere(np.triu(estimates >= 0.8, 1)).tolist()}
    assert as_dict(similar_pairs(signatures, estimate=True, backend=host_backend)) == found


@pytest.mark.parametrize(
    ("data", "kept"),
    [
        (["", " ", None, "x", ""], [0, 1, 2, 3, 4]),
        ([[], [1], [1], []], [0, 1, 3]),
        (sp.csr_array([[0, 0], [0, 1], [0, 1], [0, 0]]), [0, 1, 3]),
        (["cat", "dog", "cat"], [0, 1]),
        ([":)", ":(", ":)"], [0, 1]),
        ([["a", "b"], ["b", "a"]], [0]),
        (iter(["one", "one"]), [0]),
        ([None], [0]),
        ([], []),
        (["only one"], [0]),
    ],
)
def test_small_cases(data, kept):
    assert np.flatnonzero(deduplicate(data).keep).tolist() == kept


@pytest.mark.parametrize("components", [False, True])
@pytest.mark.parametrize("changed", [0, 1])
def test_huge_buckets_leave_one_survivor(components, changed):
    """Comparing all with all would take hours."""
    ids = np.tile(np.arange(200, dtype=np.uint32), (100_000, 1))
    ids[np.arange(100_000), np.arange(100_000) % 200] += changed * 200 * np.arange(100_000, dtype=np.uint32)
    sets = Sets(np.arange(100_001) * 200, ids.ravel())
    assert deduplicate(sets, components=components).keep.sum() == 1
    assert not deduplicate(sets, against=sets, components=components).keep.any()


def test_threads_batches_and_spooling_make_no_difference(monkeypatch, host_backend):
    expected = deduplicate(TEXTS, 0.5, n_threads=1)
    monkeypatch.setattr(sequences, "BATCH_BYTES", 2000)
    monkeypatch.setattr(sequences, "BATCH_IDS", 2000)
    monkeypatch.setattr(spill, "MOST_IN_MEMORY", 10_000)
    assert np.array_equal(
        deduplicate(TEXTS, 0.5, n_threads=3, backend=host_backend).duplicate_of, expected.duplicate_of
    )


def test_links_tell_apart_keys_that_differ_only_in_low_bits(host_backend):
    parents = np.arange(7, dtype=np.int32)
    registry.load(host_backend).link(np.array([9, 11, 0, 9, 11, 0, 9], np.uint64), parents)
    assert parents.tolist() == [0, 1, 2, 0, 1, 5, 0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"threshold": 0}, "threshold"),
        ({"threshold": 80}, "threshold"),
        ({"k": 10**6}, "k must be"),
        ({"against": [[1]]}, "of one kind"),
        ({"data": OnePermutationHasher().hash([[1]])}, "estimate=True"),
        ({"data": "one text"}, "got one str"),
        ({"data": [[1]] * 5000 + [np.array([0.5])]}, "no whole number"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        deduplicate(**{"data": ["a"]} | arguments)
