"""The oracle is scikit-learn's own KNeighborsTransformer, which takes these metrics on dense rows."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from sklearn.cluster import DBSCAN
from sklearn.datasets import load_svmlight_file
from sklearn.exceptions import NotFittedError
from sklearn.manifold import TSNE
from sklearn.metrics import pairwise_distances
from sklearn.neighbors import KNeighborsClassifier, KNeighborsTransformer, NearestNeighbors
from sklearn.pipeline import make_pipeline

import gpuoph
from gpuoph.sklearn import NeighborsTransformer
from tests.helpers import ROOT
from tests.search.test_recall import make_passes_pay

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.EfficiencyWarning")
BASKETS, LABELS = load_svmlight_file(ROOT / "examples" / "baskets.svm", zero_based=True)


def untidy(n_rows, seed, metric="jaccard", has_weights=True):
    """With copies, rows that share nothing, and empty ones where SciPy gives their distance."""
    rng = np.random.default_rng(seed)
    rows = (rng.random((n_rows, 60)) < 0.04) * rng.integers(1, 5 if has_weights else 2, (n_rows, 60)).astype(float)
    rows[5:14] = rows[4]
    rows[[0, 17, 18]] = 0
    rows[~rows.any(axis=1), 59] = metric == "dice"
    return rows


def oracle(queries, rows, metric):
    given = (queries, rows) if metric == "cosine" else (queries != 0, rows != 0)
    return pairwise_distances(given[0].copy(), given[1], metric=metric)


def assert_nearest(distances, neighbors, wanted):
    assert distances == pytest.approx(np.sort(wanted, axis=1)[:, : distances.shape[1]], abs=1e-12)
    assert distances == pytest.approx(np.take_along_axis(wanted, neighbors, axis=1), abs=1e-12)
    assert all(len(set(row)) == len(row) for row in neighbors.tolist())


@pytest.mark.parametrize("n", [1, 6, 39])
@pytest.mark.parametrize("weights", [(True, True), (True, False), (False, True), (False, False)])
@pytest.mark.parametrize("metric", ["jaccard", "dice", "cosine"])
def test_lists_are_full_and_sorted(metric, weights, n):
    rows, queries = untidy(40, 0, metric, weights[0]), untidy(25, 1, metric, weights[1])
    fitted = NeighborsTransformer(n, metric=metric).fit(scipy.sparse.csr_matrix(rows))
    for given in (queries, scipy.sparse.csr_array(queries), scipy.sparse.coo_matrix(queries)):
        assert_nearest(*fitted.kneighbors(given, n + 1), oracle(queries, rows, metric))
    assert_nearest(*fitted.kneighbors(scipy.sparse.csr_matrix(queries[3:4])), oracle(queries[3:4], rows, metric))
    assert_nearest(*fitted.kneighbors(), oracle(rows, rows, metric) + 9 * np.eye(40))


def signed(n_rows, seed, density, share):
    """With copies and empty rows, and so large a share of negative values. Whole numbers may cancel exactly."""
    rng = np.random.default_rng(seed)
    rows = (rng.random((n_rows, 12)) < density) * rng.integers(1, 4, (n_rows, 12)).astype(float)
    rows[rng.random(rows.shape) < share] *= -1
    rows[5:9], rows[[0, 17]] = rows[4], 0
    return rows


@pytest.mark.parametrize("n", [1, 3, 59])
@pytest.mark.parametrize("density", [0.1, 0.9])
@pytest.mark.parametrize("shares", [(0.5, 0.5), (0, 1), (1, 0), (0.97, 0.03)])
def test_negative_cosines_come_after_the_rows_that_share_nothing(shares, density, n, monkeypatch):
    monkeypatch.setattr("gpuoph.sklearn._fitted._LISTED_AT_ONCE", 100)
    rows, queries = signed(60, 0, density, shares[0]), signed(20, 1, density, shares[1])
    for rows_, queries_ in ((rows, queries), (np.sign(rows), np.sign(queries))):
        fitted = NeighborsTransformer(n, metric="cosine", recall=0.9).fit(scipy.sparse.csr_matrix(rows_))
        theirs = NearestNeighbors(n_neighbors=n, metric="cosine", algorithm="brute").fit(rows_)
        for asked in (queries_, None):
            distances, neighbors = fitted.kneighbors(asked)
            assert distances == pytest.approx(theirs.kneighbors(asked)[0], abs=1e-12)
            wanted = oracle(rows_ if asked is None else asked, rows_, "cosine") + (asked is None and 9 * np.eye(60))
            assert_nearest(distances, neighbors, wanted)
            are_tied = (np.diff(distances) == 0) & (distances[:, 1:] == 1)
            assert (np.diff(neighbors)[are_tied] > 0).all()


def test_the_earliest_of_opposed_rows_are_listed():
    distances, neighbors = NeighborsTransformer(2, metric="cosine").fit(np.ones((99, 1))).kneighbors([[-3.0]])
    assert (distances.tolist(), neighbors.tolist()) == ([[2, 2]], [[0, 1]])


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize("case", ["jaccard", "cosine", "cosine of ones", "cosine with signs"])
def test_shrink_is_added_to_the_denominator(case, mode):
    rows = signed(30, 0, 0.3, 0.5 * (case == "cosine with signs"))
    rows = 1.0 * (rows != 0) if case in ("jaccard", "cosine of ones") else rows
    shared, sizes = rows @ rows.T, (rows**2).sum(axis=1)
    whole = sizes[:, None] + sizes - shared if case == "jaccard" else np.sqrt(sizes[:, None] * sizes)
    wanted = 1 - shared / (whole + 2.5)
    transformer = NeighborsTransformer(20, mode, case.split()[0], shrink=2.5)
    graph = transformer.fit_transform(rows)
    assert_nearest(*transformer.kneighbors(), wanted + 9 * np.eye(30))
    for fitted in (
        pickle.loads(pickle.dumps(transformer.set_params(shrink=0))),
        transformer.set_params(shrink=2.5).fit(rows),
    ):
        assert_nearest(*fitted.kneighbors(rows), wanted)
        again = fitted.transform(rows)
        assert (again.indices.tolist(), again.data.tolist()) == (graph.indices.tolist(), graph.data.tolist())


def test_a_pickle_of_release_1_3_has_no_shrink_and_takes_more_rows():
    fitted = pickle.loads((ROOT / "tests/stored/pickles-1.3/neighbors.pickle").read_bytes())
    assert fitted.get_params()["shrink"] == 0
    assert fitted.partial_fit(np.ones((1, 10))).kneighbors(np.ones((1, 10)), 1, False).tolist() == [[8]]


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_graphs_follow_scikit_learns_conventions(mode):
    rows, queries = untidy(40, 0) != 0, untidy(25, 1) != 0
    ours, theirs = NeighborsTransformer(4, mode), KNeighborsTransformer(n_neighbors=4, mode=mode, metric="jaccard")
    for call in (
        lambda one: one.fit_transform(rows),
        lambda one: one.transform(queries),
        lambda one: one.kneighbors_graph(),
    ):
        graph, wanted = call(ours), call(theirs)
        assert (graph.format, graph.shape, graph.indptr.tolist()) == ("csr", wanted.shape, wanted.indptr.tolist())
        assert graph.data == pytest.approx(wanted.data)
    assert ours.get_feature_names_out()[-1] == "neighborstransformer39"


def test_a_row_is_first_in_its_own_list_unless_earlier_copies_fill_it():
    rows = np.repeat([[1, 1, 0], [0, 1, 0], [0, 0, 1]], [5, 2, 1], axis=0)
    graph = NeighborsTransformer(2).fit_transform(rows)
    assert graph.indices[::3].tolist() == [0, 1, 2, 0, 0, 5, 6, 7]
    assert not graph.data[::3].any()


@pytest.mark.parametrize(("metric", "signs"), [("jaccard", [1]), ("cosine", [1]), ("cosine", [1, -1])])
def test_with_a_recall_every_distance_is_true(metric, signs, monkeypatch, caplog):
    make_passes_pay(monkeypatch, 64, 1000)
    rng = np.random.default_rng(0)
    rows = np.repeat(rng.random((200, 400)) < 0.05, 8, axis=0) & (rng.random((1600, 400)) < 0.9)
    rows = np.c_[rows, np.zeros((1600, 50))] * rng.integers(2, 4, (1600, 450))
    rows[:100] = np.repeat(np.eye(450)[400:], 2, axis=0)  # too few neighbours to fill a list
    rows[100:103] = 0
    rows *= rng.choice(signs, (1600, 1))
    fitted, wanted = NeighborsTransformer(5, metric=metric, recall=0.8).fit(rows), oracle(rows, rows, metric)
    for queries, truth in ((None, wanted + 9 * np.eye(1600)), (rows[:1500], wanted[:1500])):
        caplog.clear()
        with caplog.at_level("INFO", "gpuoph"):
            distances, neighbors = fitted.kneighbors(queries)
        assert "on a sample" in caplog.text
        assert distances == pytest.approx(np.take_along_axis(truth, neighbors, axis=1), abs=1e-12)
        assert (distances <= np.sort(truth, axis=1)[:, 4:5] + 1e-12).mean() >= 0.8


def test_sets_and_pickles_and_a_matrix_that_changes_later():
    matrix = scipy.sparse.csr_matrix(untidy(40, 0))
    sets = [set(row.indices.tolist()) for row in matrix]
    fitted = NeighborsTransformer().fit(matrix)
    wanted = fitted.transform(matrix)
    others = [NeighborsTransformer(n_jobs=-1).fit(rows) for rows in (sets, gpuoph.Sets(matrix.indptr, matrix.indices))]
    matrix.indices[:] = 0
    for one in (fitted, pickle.loads(pickle.dumps(fitted)), *others):
        graph = one.transform(sets)
        assert (graph.indices.tolist(), graph.data.tolist()) == (wanted.indices.tolist(), wanted.data.tolist())


def test_errors_name_the_cause():
    fitted = NeighborsTransformer(2, metric="cosine").fit(np.eye(3))
    for call, cause in (
        (lambda: fitted.kneighbors(n_neighbors=3), "n_neighbors < n_samples_fit, but n_neighbors = 3"),
        (lambda: fitted.kneighbors(np.eye(3), 4), "n_neighbors <= n_samples_fit"),
        (lambda: fitted.transform(scipy.sparse.csr_matrix(np.eye(4))), "4 features"),
        (lambda: NeighborsTransformer(metric="dot").fit(np.eye(9)), "no distance .*nearest_neighbors"),
        (lambda: NeighborsTransformer(shrink=-1).fit(np.eye(9)), "shrink"),
        (lambda: NeighborsTransformer(shrink=np.nan).fit(np.eye(9)), "shrink"),
        (lambda: fitted.transform(scipy.sparse.csr_matrix(np.eye(3) * np.nan)), "weight nan"),
        (lambda: NeighborsTransformer(metric="euclidean").fit(np.eye(9)), "metric must be 'jaccard'"),
        (lambda: fitted.transform([[1, 2], [3]]), "give rows of items as sets"),
        (lambda: NeighborsTransformer(recall=95).fit(np.eye(9)), "recall"),
        (lambda: NeighborsTransformer(n_jobs=0).fit(np.eye(9)), "n_jobs"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()
    with pytest.raises(NotFittedError):
        NeighborsTransformer().kneighbors()


def test_dense_vectors_are_told_of_the_metric_that_uses_their_values():
    with pytest.warns(UserWarning, match="pass metric='cosine'$"):
        NeighborsTransformer().fit(np.random.default_rng(0).random((30, 8)))


def test_dbscan():
    dense = BASKETS.toarray() != 0
    eps = np.quantile(np.sort(pairwise_distances(dense, metric="jaccard"), axis=1)[:, 3], 0.3) + 1e-9
    wanted = DBSCAN(eps, min_samples=4, metric="jaccard").fit_predict(dense)
    assert len(set(wanted)) > 2
    model = make_pipeline(NeighborsTransformer(60), DBSCAN(eps, min_samples=4, metric="precomputed"))
    assert model.fit_predict(BASKETS).tolist() == wanted.tolist()


def test_a_classifier():
    model = make_pipeline(NeighborsTransformer(5, metric="cosine"), KNeighborsClassifier(5, metric="precomputed"))
    values = BASKETS.copy()
    values.data = np.random.default_rng(0).random(values.nnz) + 0.5  # so that there are no ties
    wanted = KNeighborsClassifier(5, metric="cosine").fit(values[:150], LABELS[:150]).predict_proba(values[150:])
    assert np.array_equal(model.fit(values[:150], LABELS[:150]).predict_proba(values[150:]), wanted)


def test_t_sne_keeps_the_classes_apart():
    embedding = TSNE(perplexity=5, metric="precomputed", init="random", random_state=0, max_iter=300)
    points = make_pipeline(NeighborsTransformer(17), embedding).fit_transform(BASKETS)
    assert KNeighborsClassifier(3).fit(points[:150], LABELS[:150]).score(points[150:], LABELS[150:]) > 0.9
