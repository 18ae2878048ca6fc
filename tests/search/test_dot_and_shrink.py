"""The dot product, negative weights and shrink, against dense brute force and other libraries."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse

import gpuoph
from gpuoph import DataWarning
from gpuoph._core.sets import SetBatch
from gpuoph._search.neighbors import passes, planning, search
from gpuoph._search.neighbors.searchers import InMemory
from tests.helpers import read_csv
from tests.search.test_recall import clustered, make_passes_pay

FACTORS = {"jaccard": (1, 1), "dice": (0.5, 0.5), "containment": (1, 0)}
ASKED = [("dot", 0), ("cosine", 0), ("cosine", 2.5), ("jaccard", 3), ("dice", 1), (("tversky", 0.75, 0.25), 2)]
pytestmark = pytest.mark.filterwarnings("ignore::gpuoph.DataWarning")


def ratings(n_rows, width=12, signed=True, seed=0):
    """Return halves, whose sums round nowhere, so that brute force has the same ties."""
    random = np.random.default_rng(seed)
    cells = random.integers(-6 if signed else 1, 7, (n_rows, width)) / 2
    return np.where(random.random(cells.shape) < 0.35, cells, 0)


def brute_force(queries, rows, measure, shrink=0):
    if measure == "dot":
        return np.maximum(queries @ rows.T, 0)
    if measure == "cosine":
        shared, whole = queries @ rows.T, np.sqrt(np.outer((queries**2).sum(1), (rows**2).sum(1)))
    else:
        alpha, beta = FACTORS.get(measure) or measure[1:]
        shared = np.minimum(queries[:, None], rows).sum(2)
        whole = shared + alpha * (queries.sum(1)[:, None] - shared) + beta * (rows.sum(1) - shared)
    return np.divide(shared, whole + shrink, out=np.zeros_like(shared), where=shared > 0)


def among_themselves(rows, measure, shrink=0):
    return brute_force(rows, rows, measure, shrink) * (1 - np.eye(len(rows)))


def lists_from(values, n, threshold=0):
    values = np.where(values >= threshold, values, 0)
    order = np.argsort(-values, axis=1, kind="stable")[:, :n]
    best = np.take_along_axis(values, order, 1)
    return np.where(best > 0, order, -1), best


def pairs_from(values, threshold):
    left, right = np.nonzero(values >= threshold)
    return left, right, values[left, right]


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def assert_like_brute_force(rows, queries, measure, shrink, **more):
    asked, threshold = {"measure": measure, "shrink": shrink, **more}, 2 if measure == "dot" else 0.25
    own, across = among_themselves(rows, measure, shrink), brute_force(queries, rows, measure, shrink)
    rows, queries = map(scipy.sparse.csr_array, (rows, queries))
    assert_same(gpuoph.nearest_neighbors(rows, 7, **asked), lists_from(own, 7))
    assert_same(gpuoph.nearest_neighbors(rows, 30, queries, **asked), lists_from(across, 30))
    assert_same(gpuoph.nearest_neighbors(rows, 7, threshold=threshold, **asked), lists_from(own, 7, threshold))
    expected = pairs_from(np.triu(own) if isinstance(measure, str) else own, threshold)
    assert len(expected[0])
    assert_same(gpuoph.similar_pairs(rows, threshold, **asked), expected)
    assert_same(gpuoph.similar_pairs(queries, threshold, against=rows, **asked), pairs_from(across, threshold))


def with_copies(rows):
    """Repeat some rows, among them one with a single small weight, whose copies reach no threshold."""
    lone = np.eye(1, rows.shape[1]) / 2
    return np.vstack([rows, lone, rows[:9], lone, rows[:4], lone])


@pytest.mark.parametrize(("measure", "shrink"), ASKED)
def test_weighted_rows(host_backend, measure, shrink):
    signed = measure in ("cosine", "dot")
    rows, queries = with_copies(ratings(60, signed=signed)), with_copies(ratings(10, signed=signed, seed=1))
    assert_like_brute_force(rows, queries, measure, shrink, weighted=True, backend=host_backend)


@pytest.mark.parametrize(("measure", "shrink"), ASKED)
def test_plain_sets(backend, measure, shrink):
    rows, queries = (1.0 * (with_copies(ratings(n_rows, seed=n_rows)) != 0) for n_rows in (60, 10))
    assert_like_brute_force(rows, queries, measure, shrink, backend=backend)


@pytest.mark.parametrize(("measure", "shrink"), [("dot", 0), ("cosine", 100), ("jaccard", 100)])
def test_plain_sets_in_several_tiles(backend, measure, shrink):
    rows, queries = (1.0 * (ratings(n_rows, 30, seed=n_rows) != 0) for n_rows in (4500, 8))
    found = gpuoph.nearest_neighbors(rows, 5, queries, measure=measure, shrink=shrink, backend=backend)
    assert_same(found, lists_from(brute_force(queries, rows, measure, shrink), 5))


def test_the_ends_of_the_range_with_plain_sets(backend):
    rows = 1.0 * (ratings(40) != 0)
    for measure in ("cosine", "jaccard"):
        found = gpuoph.nearest_neighbors(rows, 3, measure=measure, shrink=9e99, backend=backend)
        assert_same(found, lists_from(among_themselves(rows, measure, 9e99), 3))
    for threshold in (1e-300, 1e300):
        found = gpuoph.nearest_neighbors(rows, 3, measure="dot", threshold=threshold, backend=backend)
        assert_same(found, lists_from(among_themselves(rows, "dot"), 3, threshold))


def test_copies_are_as_similar_as_the_measure_says(host_backend):
    rows = [[1, 2, 3]] * 40 + [[7]] * 40
    left, right, similarity = gpuoph.similar_pairs(rows, 0.6, shrink=1, backend=host_backend)
    assert (len(left), right.max(), set(similarity)) == (40 * 39 // 2, 39, {0.75})
    left, _, similarity = gpuoph.similar_pairs(rows, 0.6, measure="containment", shrink=1, backend=host_backend)
    assert (len(left), set(similarity)) == (40 * 39, {0.75})
    assert len(gpuoph.similar_pairs(rows, 4, measure="dot", backend=host_backend)[0]) == 0


def test_cosine_of_centred_rows_is_pearsons_correlation(host_backend):
    rows = np.random.default_rng(0).normal(3, size=(40, 9))
    centred = rows - rows.mean(axis=1, keepdims=True)
    found = gpuoph.nearest_neighbors(centred, 39, measure="cosine", weighted=True, backend=host_backend)
    neighbors, similarity = lists_from(np.corrcoef(rows) * (1 - np.eye(40)), 39)
    np.testing.assert_array_equal(found[0], neighbors)
    np.testing.assert_allclose(found[1], similarity, atol=1e-14)


@pytest.mark.parametrize(
    ("measure", "theirs", "more", "weighted"),
    [
        ("dot", "dot_product", {}, True),
        ("cosine", "cosine", {"shrink": 10}, True),
        ("cosine", "cosine", {"shrink": 10}, False),
        ("jaccard", "jaccard", {"shrink": 10}, False),
        ("dice", "dice", {"shrink": 10}, False),
    ],
)
def test_against_similaripy(host_backend, measure, theirs, more, weighted):
    similaripy = pytest.importorskip("similaripy")
    rows = scipy.sparse.csr_array(ratings(50))
    values = getattr(similaripy, theirs)(rows, k=50, binary=not weighted, verbose=False, num_threads=1, **more)
    _, found = gpuoph.nearest_neighbors(rows, 8, rows, measure=measure, weighted=weighted, backend=host_backend, **more)
    np.testing.assert_allclose(found, lists_from(values.toarray(), 8)[1], rtol=1e-5)


@pytest.mark.parametrize(("measure", "shrink"), [("cosine", 0), ("cosine", 1e50), ("cosine", 1e-50), ("jaccard", 1e50)])
def test_weights_of_any_scale_give_a_symmetric_result(host_backend, measure, shrink):
    sign = -1 if measure == "cosine" else 1
    rows = np.outer([1e-300, 1e-150, 1, 1e150, 1e290], [3, 4 * sign])
    asked = {"measure": measure, "shrink": shrink, "weighted": True, "backend": host_backend}
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        neighbors, similarity = gpuoph.nearest_neighbors(rows, 5, rows, **asked)
    values = np.zeros((5, 6))
    np.put_along_axis(values, neighbors, similarity, 1)
    np.testing.assert_array_equal(values[:, :5], values[:, :5].T)
    if measure == "cosine":
        assert values[0, 4] == pytest.approx(25e-10 / (25e-10 + shrink), rel=1e-12, abs=0)
    else:
        assert values[2, 2] == pytest.approx(7e-50, rel=1e-12, abs=0)


def test_weights_that_cancel_are_no_member(host_backend):
    rows = scipy.sparse.csr_array(([2, -2, 1, -1, 3, 0, -4, -1, 5], [0, 0, 1, 0, 0, 1, 2, 2, 0], [0, 2, 5, 9]))
    found = gpuoph.nearest_neighbors(rows, 2, measure="dot", weighted=True, backend=host_backend)
    assert_same(found, ([[-1, -1], [2, -1], [1, -1]], [[0, 0], [10, 0], [10, 0]]))
    empty = scipy.sparse.csr_array(([1, -1] * 3, [0] * 6, [0, 2, 4, 6]))
    for function in (gpuoph.nearest_neighbors, gpuoph.similar_pairs):
        with pytest.warns(DataWarning, match="^3 of 3 rows are empty, so they match nothing;"):
            function(empty, measure="cosine", weighted=True, backend=host_backend)


@pytest.mark.parametrize(
    ("indptr", "ids", "ordered"),
    [
        ([0, 0, 2, 2, 3, 3], [4, 5, 1], None),
        ([0, 0], [], None),
        ([0, 1, 3], [1, 2, 2], [1, 2]),
        ([0, 2], [5, 4], [4, 5]),
    ],
)
def test_only_rows_out_of_order_are_sorted(indptr, ids, ordered):
    sets = SetBatch(np.array(indptr), np.array(ids, np.int32))
    assert sets.in_order_of_id() is sets if ordered is None else sets.in_order_of_id().ids.tolist() == ordered


SIGNED = ratings(20, 6, seed=3) + np.eye(20, 6) * 8
SIGNED = SIGNED[SIGNED.any(axis=1)]
MAPPINGS = [{f"u{column}": value for column, value in enumerate(row.tolist()) if value} for row in SIGNED]
FRAME = pd.DataFrame(SIGNED, columns=list("abcdef"))
NEAREST = lists_from(among_themselves(SIGNED, "dot"), 4)


@pytest.mark.parametrize(
    "data",
    [
        SIGNED,
        SIGNED.astype(np.float16),
        SIGNED.tolist(),
        scipy.sparse.csc_matrix(SIGNED),
        scipy.sparse.coo_array(SIGNED),
        FRAME,
        FRAME.astype(pd.SparseDtype(float, 0)),
        pa.Table.from_pandas(FRAME),
        pa.array([list(row.items()) for row in MAPPINGS], pa.map_(pa.string(), pa.float64())),
        MAPPINGS,
    ],
    ids=lambda data: type(data).__name__,
)
def test_every_form_keeps_its_signs(host_backend, data):
    with warnings.catch_warnings(action="error", category=DataWarning):
        assert_same(gpuoph.nearest_neighbors(data, 4, measure="dot", weighted=True, backend=host_backend), NEAREST)


def test_whole_numbers_keep_their_signs(host_backend):
    asked, whole = {"measure": "dot", "weighted": True, "backend": host_backend}, (2 * SIGNED).astype(np.int8)
    with warnings.catch_warnings(action="error", category=DataWarning):
        for data, read_as in ((whole, None), (pd.DataFrame(whole), None), (whole.tolist(), "vector")):
            assert_same(gpuoph.nearest_neighbors(data, 4, read_as=read_as, **asked), (NEAREST[0], 4 * NEAREST[1]))
        gpuoph.nearest_neighbors([[-(2**40), 5], [7, 5]], **asked)
    for lists in ([[1, -2, 3], [2, -1, 4]], [[1, -1, 1], [-1, -1, 1]]):
        with pytest.warns(DataWarning, match="look like weights with signs; if so, pass read_as='vector'"):
            gpuoph.nearest_neighbors(lists, **asked)


@pytest.mark.cuda
def test_rows_on_a_device_keep_their_signs(cupy):
    import cupyx.scipy.sparse

    for data in (cupy.asarray(SIGNED), cupyx.scipy.sparse.csr_matrix(scipy.sparse.csr_matrix(SIGNED))):
        assert_same(gpuoph.nearest_neighbors(data, 4, measure="dot", weighted=True), NEAREST)


def write_signed(name):
    entries = scipy.sparse.coo_array(SIGNED)
    if name.endswith(".svm"):
        lines = ("-1" + "".join(f" {key[1:]}:{value}" for key, value in row.items()) for row in MAPPINGS)
        Path(name).write_text("\n".join(lines))
    elif name.endswith(".jsonl"):
        Path(name).write_text("\n".join(json.dumps({"features": row}) for row in MAPPINGS))
    elif name == "long.csv":
        pd.DataFrame({"film": entries.row, "user": entries.col, "rating": entries.data}).to_csv(name, index=False)
    else:
        writers = {
            ".csv": lambda: FRAME.to_csv(name, index=False),
            ".parquet": lambda: pq.write_table(pa.Table.from_pandas(FRAME), name),
            ".npz": lambda: scipy.sparse.save_npz(name, entries.tocsr()),
            ".mtx": lambda: scipy.io.mmwrite(name, entries),
        }
        writers[Path(name).suffix]()


@pytest.mark.parametrize("name", ["a.svm", "a.jsonl", "a.csv", "long.csv", "a.parquet", "a.npz", "a.mtx"])
def test_the_commands_keep_the_signs_in_files(cli, host_backend, name):
    write_signed(name)
    flags = [name, "--weighted", "--strict", "--backend", host_backend, "-o", "out.csv"]
    flags += ["--group-by", "film", "--column", "user", "--column", "rating"] * (name == "long.csv")
    cli("neighbors", *flags, "--measure", "dot", "-n", 4)
    assert [float(line["similarity"]) for line in read_csv("out.csv")] == NEAREST[1][NEAREST[0] >= 0].tolist()
    cli("pairs", *flags, "--measure", "cosine", "--shrink", 3, "-t", 0.2)
    expected = pairs_from(np.triu(among_themselves(SIGNED, "cosine", 3)), 0.2)[2]
    assert [float(line["similarity"]) for line in read_csv("out.csv")] == expected.tolist()


def test_the_commands_take_dot_and_shrink(cli):
    Path("a.svm").write_text("0 1:1 2:1 3:1\n0 1:1 2:1\n0 3:1\n")
    assert cli("pairs", "a.svm", "--measure", "dot", "-t", 2).out.split() == ["left,right,similarity", "0,1,2.0"]
    assert cli("pairs", "a.svm", "--measure", "dot", "-t", 0.8).out.split()[1:] == ["0,1,2.0", "0,2,1.0"]
    assert cli("neighbors", "a.svm", "--shrink", 1, "-n", 1).out.split()[1:] == ["0,1,0.5", "1,0,0.5", "2,0,0.25"]
    cli("pairs", "a.svm", "--measure", "dot", fails="no default threshold")
    cli("neighbors", "a.svm", "--shrink", "nan", fails="shrink must be")


@pytest.mark.parametrize(
    ("measure", "setting"), [("cosine", [1, 1, 1, True]), ("tversky:0.7,0.3", [7, 3, 10, False]), ("dot", "dot")]
)
def test_a_summary_has_the_measure_as_in_release_1_3_and_no_threshold_that_was_not_used(cli, measure, setting):
    Path("a.svm").write_text("0 1:1 2:1 3:1\n0 1:1 2:1\n")
    cli("neighbors", "a.svm", "--measure", measure, "--summary", "summary.json")
    settings = json.loads(Path("summary.json").read_text())["settings"]
    assert (settings["measure"], settings["threshold"]) == (setting, None)


@pytest.mark.parametrize("measure", ["cosine", "dot"])
def test_recall_with_negative_weights(monkeypatch, host_backend, measure):
    make_passes_pay(monkeypatch, 100, 50)
    outcomes = []
    monkeypatch.setattr(search, "outcome_of", outcomes.append)
    half = clustered(400).toarray() * 1.5
    rows = np.vstack([half, -half])
    _, found = gpuoph.nearest_neighbors(rows, 2, measure=measure, weighted=True, recall=0.7, backend=host_backend)
    _, true = lists_from(among_themselves(rows, measure), 2)
    assert outcomes[0].n_passes
    assert np.count_nonzero((found > 0) & (found >= true[:, -1:] * (1 - 1e-12))) >= 0.7 * np.count_nonzero(true)


def test_the_plan_does_not_depend_on_the_scale_of_dot_products(monkeypatch, host_backend):
    monkeypatch.setattr(passes, "BLOCK_ROWS", 50)
    monkeypatch.setattr(passes, "FEWEST_SAMPLED", 30)
    monkeypatch.setattr(search, "MOST_WASTED_SHARE", 100)
    worths, worth_of_exact = [], planning.worth_of_exact
    monkeypatch.setattr(planning, "worth_of_exact", lambda *given: worths.append(worth_of_exact(*given)) or worths[-1])
    for scale in (2.0**-20, 2.0**20):
        gpuoph.nearest_neighbors(
            clustered(300) * scale, 2, measure="dot", weighted=True, recall=0.7, backend=host_backend
        )
    assert worths[:2] == worths[2:]
    assert min(worths) > 0


def test_keys_tell_signs_apart(host_backend):
    """A row has the same keys whatever rows are hashed with it, and not those of its opposite."""
    ids, weights = np.tile(np.arange(5, dtype=np.int32), 3), np.outer([1, -1, -1], np.arange(1.0, 6)).ravel()
    sets = SetBatch(np.arange(0, 16, 5), ids, weights)
    row, opposite, its_copy = InMemory(sets, host_backend).keys(0)
    assert InMemory(sets[0:1], host_backend).keys(0)[0] == row != opposite == its_copy


@pytest.mark.parametrize(
    ("rows", "asked", "message"),
    [
        ([[1]], {"shrink": -1}, "shrink must be at least 0 and below 1e"),
        ([[1]], {"shrink": 1e100}, "shrink must be"),
        ([[1]], {"shrink": np.nan}, "shrink must be"),
        ([[1]], {"shrink": "1"}, "shrink must be a number"),
        ([[1]], {"shrink": True}, "shrink must be a number"),
        ([[1]], {"shrink": 1, "measure": "dot"}, "dot has none"),
        ([[1]], {"shrink": 1, "estimate": True}, "shrink cannot go with estimate"),
        ([[1]], {"measure": "dot", "estimate": True}, "cannot go with estimate"),
        ([[1]], {"measure": "dot", "threshold": 0}, "threshold must be above 0 and finite"),
        ([[1]], {"measure": "dot", "threshold": np.inf}, "threshold must be above 0 and finite"),
        ([[1]], {"measure": "cosine", "shrink": 1, "threshold": 2}, "at most 1"),
        ([{1: 1}, {4: -2}], {"weighted": True}, "id 4 in row 1 has the weight -2.0.*cosine or dot takes"),
        ([{4: -2}], {"weighted": True, "measure": "dice"}, "cosine or dot takes"),
        ([{4: -2}], {"weighted": True, "estimate": True}, "cosine or dot takes"),
        ([{1: -1, 4: -np.inf}], {"weighted": True, "measure": "cosine"}, "weight -inf, but weights must be finite$"),
        ([{1: -1, 4: np.nan}], {"weighted": True, "measure": "dot"}, "weight nan"),
        ([{1: 1}, {4: -1e151}], {"weighted": True, "measure": "dot"}, "row 1 has too large a weight for a dot"),
        (
            scipy.sparse.csr_array([[1e150, 1e150]]),
            {"weighted": True, "measure": "dot"},
            "too large a weight for a dot",
        ),
    ],
)
@pytest.mark.parametrize("function", [gpuoph.nearest_neighbors, gpuoph.similar_pairs])
def test_what_is_refused(function, rows, asked, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(rows, **{"threshold": 0.5} | asked)


def test_what_only_pairs_and_hashing_refuse():
    with pytest.raises(ValueError, match="no default threshold"):
        gpuoph.similar_pairs([[1], [1]], measure="dot")
    assert gpuoph.similar_pairs([[1], [1]], 0.8, measure="dot")[2].tolist() == [1]
    with pytest.raises(ValueError, match="shrink does not apply"):
        gpuoph.similar_pairs(["a"], identical=True, shrink=1)
    with pytest.raises(ValueError, match="shrink, or any measure"):
        gpuoph.similar_pairs([[1]], against=gpuoph.OnePermutationHasher(k=256).hash([[1]]), shrink=1)
    with pytest.raises(ValueError, match="cosine or dot takes"):
        gpuoph.WeightedHasher().hash([{1: -1}])


def test_a_shrink_of_zero_is_none():
    rows = [[1, 2, 3, 4], [1, 2, 3, 4, 5]]
    assert_same(
        gpuoph.similar_pairs(rows, 0.5, shrink=0, estimate=True), gpuoph.similar_pairs(rows, 0.5, estimate=True)
    )
    assert gpuoph.nearest_neighbors(rows, 1, measure="dot", shrink=0)[1].tolist() == [[4], [4]]


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, np.array])
@pytest.mark.parametrize(("measure", "value", "name"), [("dot", 2.5, "dot product"), ("cosine", -1.5, "cosine")])
def test_values_that_would_count_get_a_note(form, measure, value, name):
    rows = np.tril(np.ones((6, 6)))[:, [3, 0, 5, 1, 4, 2]]
    with warnings.catch_warnings(action="error", category=DataWarning):
        gpuoph.nearest_neighbors(form(rows), measure=measure)
    with pytest.warns(DataWarning, match=f"for the usual {name} of two vectors, pass weighted=True"):
        gpuoph.nearest_neighbors(form(rows * value), measure=measure)
