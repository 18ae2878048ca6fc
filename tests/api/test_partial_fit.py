"""NeighborsTransformer as it is served. The oracles are one `fit` of all the rows, and brute force."""

import gc
import itertools
import math
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from gpuoph._backends import dispatch
from gpuoph.sklearn import NeighborsTransformer
from tests.api.test_neighbors_transformer import assert_nearest, oracle, untidy
from tests.helpers import documents

EDGES = 0, 1, 230, 280, 281, 292, 294, 295, 300
NOT_NUMBERS = scipy.sparse.csr_array(np.eye(9) * np.nan)


@pytest.fixture
def small_segments(monkeypatch):
    monkeypatch.setattr("gpuoph.sklearn._segments._LEAST_COST", 0)


@pytest.fixture
def indexed(monkeypatch):
    """Note how many rows each new index holds."""
    backend, counts = dispatch.for_host("auto"), []
    build = backend.neighbor_index
    monkeypatch.setattr(backend, "neighbor_index", lambda sets, *more: counts.append(len(sets)) or build(sets, *more))
    return counts


def in_batches(transformer, rows, edges=EDGES):
    for start, end in itertools.pairwise(edges):
        assert transformer.partial_fit(rows[start:end]) is transformer
    return transformer


def answers(fitted, *queries):
    return [array.tolist() for asked in (*queries, None) for array in fitted.kneighbors(asked)]


def random_rows(n_rows, length, dtype=np.float64):
    rng = np.random.default_rng(0)
    return scipy.sparse.random_array((n_rows, 2000), density=length / 2000, format="csr", dtype=dtype, rng=rng)


@pytest.mark.usefixtures("small_segments")
@pytest.mark.parametrize(
    ("metric", "weighted", "shrink"),
    [
        ("jaccard", slice(0), 0),
        ("containment", slice(0), 3),
        ("cosine", slice(0), 0),
        ("cosine", slice(None), 0),
        ("cosine", slice(230), 0),
        ("cosine", slice(292, 295), 0),
        ("cosine", slice(230, 280), 3),
    ],
)
def test_batches_give_the_results_of_one_fit(metric, weighted, shrink):
    rows = untidy(300, 0, has_weights=False)
    rows[[240, 293, 299]], rows[[241, 294]] = rows[4], 0
    rows[weighted] *= np.random.default_rng(0).choice([1, 2, 0.3, -1.7], rows[weighted].shape)
    plain, with_weights = np.r_[rows[[4, 0]] != 0, untidy(20, 1) != 0], untidy(20, 2)
    whole = NeighborsTransformer(25, metric=metric, shrink=shrink).fit(rows)
    parts = in_batches(NeighborsTransformer(25, metric=metric, shrink=shrink), scipy.sparse.csr_array(rows))
    assert len(parts._fitted._segments) > 2
    wanted = answers(whole, plain, with_weights, plain)
    assert wanted[:2] == wanted[4:6]  # whichever index answers
    for one in (parts, pickle.loads(pickle.dumps(parts))):
        assert answers(one, plain, with_weights, plain) == wanted
        assert one.transform(plain).shape == (22, 300)
        assert one.n_samples_fit_ == len(one.get_feature_names_out()) == 300
    if not shrink:
        assert_nearest(*parts.kneighbors(with_weights), oracle(with_weights, rows, metric))


@pytest.mark.usefixtures("small_segments")
@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("kind", ["texts", "items", "items after none", "texts after none", "table"])
def test_later_rows_are_read_as_the_first_were(kind):
    dense = untidy(60, 0)
    items = [{f"c{column}" for column in np.flatnonzero(row)} for row in dense[1:]]
    rows = {
        "texts": documents(60),
        "items": [{"c1"}, *items],
        "items after none": [set(), *items],
        "texts after none": [None, *documents(59)],
        "table": pd.DataFrame(dense, columns=[f"c{column}" for column in range(60)]),
    }[kind]
    whole, parts = NeighborsTransformer().fit(rows), in_batches(NeighborsTransformer(), rows, (0, 1, 50, 58, 60))
    table = pd.DataFrame(dense[30:], columns=[f"c{column}" for column in range(60)])
    queries = [rows[40:]] if "texts" in kind else [items[:9], table]
    assert answers(parts, *queries) == answers(whole, *queries)
    assert np.array_equal(getattr(parts, "feature_names_in_", []), getattr(whole, "feature_names_in_", []))
    with pytest.raises(TypeError, match="of one kind"):
        parts.partial_fit(items if "texts" in kind else documents(3))


def test_a_refused_batch_changes_nothing():
    table = pd.DataFrame(untidy(30, 0)).add_prefix("c")
    fitted = NeighborsTransformer(metric="cosine").fit(table)
    before, wanted = dict(vars(fitted)), answers(fitted, table)
    for call, rows, cause in (
        (fitted.partial_fit, table.iloc[:, ::-1], "same order"),
        (fitted.partial_fit, table.replace(4, np.inf), "inf"),
        (fitted.fit, NOT_NUMBERS, "weight nan"),
        (fitted.fit_transform, np.eye(3), "n_neighbors"),
    ):
        with pytest.raises(ValueError, match=cause):
            call(rows)
        assert vars(fitted).keys() == before.keys()
        assert all(value is before[name] for name, value in vars(fitted).items())
    for change in ({"metric": "jaccard"}, {"metric": "cosine", "shrink": 1}):
        with pytest.raises(ValueError, match="fitted with metric='cosine' and shrink=0"):
            fitted.set_params(**change).partial_fit(table)
    assert answers(fitted, table) == wanted
    with pytest.raises(ValueError, match="weight nan"):
        (unfitted := NeighborsTransformer(metric="cosine")).partial_fit(NOT_NUMBERS)
    assert vars(unfitted) == vars(NeighborsTransformer(metric="cosine"))


def test_a_batch_may_change_after_it_is_added():
    rows = random_rows(50, 9)
    fitted = NeighborsTransformer(metric="cosine")
    fitted.fit_transform(first := rows[:45])
    fitted.partial_fit(second := rows[45:])
    first.data[:] = second.data[:] = 1
    assert_nearest(*fitted.kneighbors(rows), oracle(rows, rows, "cosine"))


@pytest.mark.usefixtures("small_segments")
def test_the_cost_follows_the_rows_that_are_added(indexed):
    rows, n_added = random_rows(5500, 10), 500
    fitted = NeighborsTransformer(metric="cosine").fit(rows[:5000])
    for row in range(5000, 5500):
        fitted.partial_fit(rows[row : row + 1])
        assert len(fitted._fitted._segments) <= 2 + math.log(n_added * 11, 4)
    assert indexed[0] == 5000
    assert max(indexed[1:]) <= n_added
    assert sum(indexed[1:]) <= 2 * n_added * math.log2(n_added)


def test_adding_a_row_copies_nothing_of_many_earlier_ones():
    rows = random_rows(100_000, 2)
    fitted, row = NeighborsTransformer().fit(rows), rows[:1]
    NeighborsTransformer().fit(row).partial_fit(row)  # for the imports
    tracemalloc.start()
    fitted.partial_fit(row)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000


def test_an_index_is_built_only_once_it_is_needed(indexed):
    rows = untidy(40, 0)
    fitted = NeighborsTransformer(metric="cosine")
    fitted.fit_transform(rows != 0)
    assert not indexed
    for queries, n_built in ((rows != 0, 1), (rows, 2), (rows != 0, 2), (rows, 2)):
        fitted.kneighbors(queries)
        assert len(indexed) == n_built


@pytest.mark.usefixtures("small_segments")
def test_other_threads_meet_whole_batches():
    rows = scipy.sparse.csr_array(np.ones((10, 3)))
    fitted = NeighborsTransformer(8, metric="cosine", n_jobs=1).fit(rows)

    def add():
        for _ in range(15):
            fitted.partial_fit(rows)

    with ThreadPoolExecutor(2) as pool:
        adding = [pool.submit(add) for _ in range(2)]
        for _ in range(100):
            graph = fitted.transform(2 * rows[:1])
            assert (graph.shape[1] % 10, graph.indices.tolist()) == (0, list(range(9)))
    assert [future.result() for future in adding] == [None, None]
    assert sorted(fitted.kneighbors(rows[:1], 310, False)[0]) == list(range(310))


@pytest.mark.parametrize("way", ["fit", "fit_transform", "partial_fit", "ones"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_fitted_search_holds_at_most_twice_its_matrix(dtype, way):
    matrix = random_rows(3000, 60, dtype)
    rows = matrix.sign() if way == "ones" else matrix

    def served(rows):
        fitted = NeighborsTransformer(metric="cosine", n_jobs=1)
        if way == "partial_fit":
            in_batches(fitted, rows, [rows.shape[0] * percent // 100 for percent in (0, 40, 80, 98, 100)])
        else:
            (fitted.fit_transform if way == "fit_transform" else fitted.fit)(rows)
        for queries in (rows[:1], matrix[:9]):
            fitted.kneighbors(queries)
        return fitted

    served(rows[:100])  # for the imports
    tracemalloc.start()
    fitted = served(rows)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert fitted.n_samples_fit_ == 3000
    assert held <= 2 * (matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes)
