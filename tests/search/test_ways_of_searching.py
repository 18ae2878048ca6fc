"""Whichever way the CPU's exact search goes, its results are the reference's, bit for bit.

It chooses between planes and lists, and whether to use symmetry, by their costs. Each test here forces every choice.
"""

import functools
import itertools

import numpy as np
import pytest
import scipy.sparse

import gpuoph
from gpuoph._backends import cpu
from gpuoph._backends.contract import Goal, Lists
from gpuoph._backends.cpu.native import library
from gpuoph._core import costs, measures
from gpuoph._core.sets import SetBatch
from tests.native.cases import tied_rows

pytestmark = pytest.mark.filterwarnings("ignore::gpuoph.DataWarning")
N_ROWS, N_JUDGED = 4500, 24  # rows of two tiles, and those whose lists the reference makes
PLANES = {"WEIGHT_POSTING_NS": 1e6, "COUNTED_POSTING_NS": 1e6}
LISTS = {"WEIGHT_PAIR_NS": 1e9, "TILE_PAIR_NS": 1e9}
ONCE = {"REVERSE_INSERT_NS": 0, "MOST_SYMMETRIC_SHARE": np.inf, "MOST_SYMMETRIC_SIMILARITY": np.inf}
TWICE = {"REVERSE_INSERT_NS": 1e18}
WAYS = [PLANES | ONCE, PLANES | TWICE, LISTS | ONCE, LISTS | TWICE]


def each_way(monkeypatch, ways=WAYS):
    for way in ways:
        with monkeypatch.context() as patch:
            for name, value in way.items():
                patch.setattr(costs, name, value)
            yield way


@functools.cache
def rows_like(kind, n_rows=N_ROWS):
    """A few frequent ids and many rare ones, in rows of very different lengths, of which some are empty or copies."""
    rng = np.random.default_rng(len(kind))
    lengths = rng.geometric(1 / 7, n_rows) - 1
    lengths[:: n_rows // 3] = 900
    owners = np.repeat(np.arange(n_rows), lengths)
    ids = (3000 ** rng.random(len(owners))).astype(int)
    matrix = scipy.sparse.csr_array((np.ones(len(ids)), (owners, ids)), (n_rows, 3000))
    originals = np.where(rng.random(n_rows) < 0.1, rng.integers(40, size=n_rows), np.arange(n_rows))
    if kind == "near copies":
        matrix = matrix[np.where(np.arange(n_rows) % 3, np.arange(n_rows), np.flatnonzero(lengths == 20)[0])]
    count = matrix.nnz
    matrix.data = {
        "real": rng.lognormal(size=count),
        "ratings": rng.integers(1, 4, count).astype(float),
        "centred": rng.choice([-2.0, -1.0, 1.0, 2.0], count) / 10,
        "near copies": 1 + 1e-7 * rng.random(count),
        "wide": 10.0 ** rng.uniform(-25, 25, count),
        "scaled": rng.random(count) * np.repeat(10.0 ** rng.uniform(-140, 140, n_rows), np.diff(matrix.indptr)),
    }[kind]
    return matrix[originals]


def assert_each_way_is_the_reference(monkeypatch, matrix, n, **asked):
    """All ways give the same lists, and those of some rows are the reference's. So are those of other queries."""
    judged = np.r_[0, 1, 2, np.linspace(3, matrix.shape[0] - 1, N_JUDGED).astype(int)]
    with_self = gpuoph.nearest_neighbors(matrix, n + 1, matrix[judged], backend="numpy", **asked)
    others = np.argsort(with_self[0] == judged[:, None], axis=1, kind="stable")[:, :n]
    results = []
    for number, _ in enumerate(each_way(monkeypatch)):
        results.append(gpuoph.nearest_neighbors(matrix, n, backend="cpu", n_threads=1 + number % 3, **asked))
        for found, expected, first in zip(results[-1], with_self, results[0], strict=True):
            np.testing.assert_array_equal(found[judged], np.take_along_axis(expected, others, 1))
            np.testing.assert_array_equal(found, first)
        for count in (3, len(judged)):  # so few are compared with every row
            found = gpuoph.nearest_neighbors(matrix, n + 1, matrix[judged[:count]], backend="cpu", **asked)
            np.testing.assert_array_equal(found, [expected[:count] for expected in with_self])
    assert (results[0][0][:, 0] >= 0).sum() > 20


@pytest.mark.parametrize(
    ("kind", "n", "asked"),
    [
        ("real", 10, {"measure": "cosine"}),
        ("real", 60, {"measure": "cosine", "shrink": 30}),
        ("real", 5, {"measure": "cosine", "threshold": 0.7}),
        ("real", 3, {"measure": "dot", "threshold": 4.0}),
        ("real", 4, {"measure": "containment"}),
        ("ratings", 40, {"measure": "jaccard"}),
        ("ratings", 7, {"measure": "dice", "shrink": 2.5, "threshold": 0.45}),
        ("ratings", 10, {"measure": "dot"}),
        ("centred", 30, {"measure": "cosine"}),
        ("centred", 5, {"measure": "dot"}),
        ("near copies", 10, {"measure": "cosine"}),
        ("near copies", 2, {"measure": "jaccard"}),
        ("wide", 8, {"measure": "cosine"}),
        ("wide", 8, {"measure": ("tversky", 0.01, 0.01)}),
        ("scaled", 6, {"measure": "cosine", "shrink": 1e-3}),
        ("scaled", 3, {"measure": "dot"}),
        ("scaled", 3, {"measure": "jaccard"}),
    ],
)
def test_weighted_lists(monkeypatch, kind, n, asked):
    n_rows = N_ROWS if kind in ("real", "ratings", "centred") else 700
    assert_each_way_is_the_reference(monkeypatch, rows_like(kind, n_rows), n, weighted=True, **asked)


@pytest.mark.parametrize(
    ("n", "asked"),
    [
        (10, {}),
        (100, {"measure": "cosine"}),
        (30, {"measure": "dot"}),
        (5, {"measure": "containment"}),
        (3, {"measure": ("tversky", 0, 2), "shrink": 1}),
        (1, {"measure": "cosine", "shrink": 1e20}),
        (40, {"measure": "dice", "shrink": 3, "threshold": 0.2}),
    ],
)
def test_plain_lists(monkeypatch, n, asked):
    assert_each_way_is_the_reference(monkeypatch, rows_like("ratings").astype(bool), n, **asked)


@pytest.mark.parametrize(("shortest", "longest", "width"), [(2, 5, 12), (14, 17, 90), (30, 70, 300), (250, 262, 900)])
@pytest.mark.parametrize("measure", ["jaccard", "cosine", "dot"])
def test_plain_rows_of_frequent_ids_that_are_alike_or_tie(monkeypatch, shortest, longest, width, measure):
    """Such rows are filtered by their rarest planes. Their sizes lie around those at which counts get another bit."""
    rng = np.random.default_rng(width)
    n_rows = N_ROWS if longest < 100 else 1000
    keys = rng.random((150, width))[rng.integers(150, size=n_rows)] + 0.1 * rng.random((n_rows, width))
    members = (keys * np.linspace(0.3, 1, width)).argsort().argsort() < rng.integers(shortest, longest, (n_rows, 1))
    assert_each_way_is_the_reference(monkeypatch, scipy.sparse.csr_array(members), 4, measure=measure)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("n", [25, 299, 1000])
def test_lists_that_hold_most_of_the_rows(monkeypatch, weighted, n):
    matrix = rows_like("ratings", 600)
    assert_each_way_is_the_reference(monkeypatch, matrix, n, measure="cosine", weighted=weighted)


@pytest.mark.parametrize("n_rows", [25, 32, 33, 100, 512, 513, 3000])
@pytest.mark.parametrize("spread", [0, 1e-15, 1e-9, 1, 1e100])
def test_long_lists_are_sorted_by_every_bit_of_the_similarity_and_then_by_row(n_rows, spread):
    rng = np.random.default_rng(n_rows)
    values = rng.choice([1e-3, 1.0, 7.0], n_rows) * (1 + spread * rng.integers(n_rows, size=n_rows))
    found, dots = gpuoph.nearest_neighbors(values[:, None], n_rows, np.ones((1, 1)), measure="dot", weighted=True)
    order = np.argsort(-values, kind="stable")
    np.testing.assert_array_equal(found[0], order)
    np.testing.assert_array_equal(dots[0], values[order])


@pytest.mark.parametrize(
    ("spread", "n", "asked"),
    [
        (0, 3, {"measure": "cosine"}),
        (0, 30, {"measure": "jaccard"}),
        (1e-15, 5, {"measure": ("tversky", 0.3, 0.3)}),
        (1e-7, 2, {"measure": "cosine", "shrink": 3}),
        (1e-7, 4, {"measure": "containment"}),
        (1e-5, 30, {"measure": "dot"}),
        (1e-3, 10, {"measure": "cosine", "threshold": 0.5}),
    ],
)
def test_lists_of_rows_that_nearly_all_tie(monkeypatch, spread, n, asked):
    """Rounded sums rule none of these out, so whole blocks are compared."""
    matrix = tied_rows(spread, signed=asked["measure"] in ("cosine", "dot"))
    find = functools.partial(gpuoph.nearest_neighbors, matrix, n, weighted=True, **asked)
    expected, of_others = find(backend="numpy"), find(matrix[::9] * 1.5, backend="numpy")
    assert (expected[0] >= 0).all()
    for _ in each_way(monkeypatch, [PLANES | ONCE, PLANES | TWICE]):
        for n_threads in (1, 2):
            np.testing.assert_array_equal(find(backend="cpu", n_threads=n_threads), expected)
        np.testing.assert_array_equal(find(matrix[::9] * 1.5, backend="cpu"), of_others)


@pytest.mark.parametrize(
    ("measure", "spread"), [("cosine", 2e-5), ("containment", 2e-5), (("tversky", 0.3, 0.3), 1e-14)]
)
def test_pairs_of_rows_that_nearly_all_tie_at_the_threshold(monkeypatch, measure, spread):
    find = functools.partial(gpuoph.similar_pairs, tied_rows(spread), measure=measure, weighted=True)
    every = find(0.5, backend="numpy")[2]
    threshold = np.median(every[every < 0.999]) / (1 - measures.TOLERANCE)
    expected = find(threshold, backend="numpy")
    assert len(every) / 20 < len(expected[0]) < len(every) * 0.9
    for _ in each_way(monkeypatch, [PLANES]):
        np.testing.assert_array_equal(find(threshold, backend="cpu"), expected)


@pytest.mark.parametrize("measure", ["cosine", "jaccard"])
def test_weighted_rows_with_more_planes_than_the_cache_holds(monkeypatch, measure):
    matrix = scipy.sparse.random_array((300, 5000), density=0.3, format="csr", rng=0)
    assert_each_way_is_the_reference(monkeypatch, matrix, 3, measure=measure, weighted=True)


@pytest.mark.parametrize(
    ("kind", "measure", "threshold"),
    [("real", "cosine", 0.9), ("centred", "cosine", 0.3), ("real", "dice", 0.6), ("ratings", "containment", 0.9)],
)
def test_weighted_pairs(monkeypatch, kind, measure, threshold):
    find = functools.partial(gpuoph.similar_pairs, rows_like(kind, 900), threshold, measure=measure, weighted=True)
    expected = find(backend="numpy")
    assert len(expected[0]) > 50
    for _ in each_way(monkeypatch, [PLANES, LISTS]):
        np.testing.assert_array_equal(find(backend="cpu"), expected)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("n", [5, 80])
def test_a_kept_index_gives_its_rows_back_and_improves_lists_that_it_has_filled(monkeypatch, weighted, n):
    matrix = rows_like("real")
    sets = SetBatch(matrix.indptr, matrix.indices, matrix.data if weighted else None)
    expected = gpuoph.nearest_neighbors(matrix, n, matrix[:300], measure="cosine", weighted=weighted)
    for _ in each_way(monkeypatch, [PLANES, LISTS]):
        lists, halves = Lists.empty(300, n), [0, 200, N_ROWS]
        for start, end in itertools.pairwise(halves):
            index = cpu.neighbor_index(sets[start:end], start, Goal(measures.COSINE), n)
            for name in ("indptr", "ids", "values"):
                np.testing.assert_array_equal(getattr(index.sets(), name), getattr(sets[start:end], name))
            index.improve(sets[0:300], lists)
            index.improve(sets[0:300], lists)
        np.testing.assert_array_equal(lists, expected)


@pytest.mark.parametrize(("weighted", "end_wave"), [(False, "end_wave"), (True, "end_weighted_wave")])
def test_the_ways_are_really_forced(monkeypatch, weighted, end_wave):
    """Otherwise the tests above would try one way four times."""
    built, waves, seen = [], [], []
    monkeypatch.setattr(
        library, "choose_homes", lambda *own, call=library.choose_homes: built.append(own[2]) or call(*own)
    )
    end = getattr(library, end_wave)
    monkeypatch.setattr(library, end_wave, lambda *own: waves.append(end(*own)))
    for _ in each_way(monkeypatch):
        waves.clear()
        gpuoph.nearest_neighbors(rows_like("real", 700), measure="cosine", weighted=weighted)
        seen.append((built[-1] > 1, bool(waves)))
    assert seen == [(True, True), (True, False), (False, True), (False, False)]


def test_ids_that_collide_in_the_table_of_a_lone_query_go_to_an_index():
    rows = [[1 << 40, 2 << 40, 5], [2 << 40, 7], [3 << 40, 5, 5, 1 << 40]]
    found, similarity = gpuoph.nearest_neighbors(rows, 3, [[1 << 40, 2 << 40], [5, 7]])
    assert found.tolist() == [[0, 1, 2], [1, 0, 2]]
    assert similarity.tolist() == [[2 / 3, 1 / 3, 1 / 4], [1 / 3, 1 / 4, 1 / 4]]
