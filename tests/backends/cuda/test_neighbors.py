"""Exact and approximate neighbours on the device are those of the CPU, and of the NumPy reference."""

import numpy as np
import pytest
import scipy.sparse

import gpuoph
from gpuoph._backends.contract import Goal, Lists, SearchBlock
from gpuoph._backends.offloading import uploaded
from gpuoph._core.sets import SetBatch
from gpuoph._search.neighbors import passes
from gpuoph._search.neighbors.searchers import InMemory
from tests.helpers import documents, on_gpu
from tests.native.cases import tied_rows
from tests.search.test_neighbors import MEASURES, skewed
from tests.search.test_recall import clustered, make_passes_pay

pytestmark = [pytest.mark.cuda, pytest.mark.filterwarnings("ignore::gpuoph.DataWarning")]
SHRUNK = [{"measure": "cosine", "shrink": 2.5}, {"measure": ("tversky", 0.3, 0.9), "shrink": 4}]
GOALS = [*({"measure": measure} for measure in (*MEASURES, "dot")), *SHRUNK]
CUDA = "gpuoph._backends.cuda"


def assert_same(host, n=3, queries=None, **asked):
    found = gpuoph.nearest_neighbors(on_gpu(host), n, None if queries is None else on_gpu(queries), **asked)
    assert np.array_equal(found, gpuoph.nearest_neighbors(host, n, queries, backend="cpu", **asked))


def assert_uploaded_same(rows, n, queries=None, **asked):
    found, expected = (gpuoph.nearest_neighbors(rows, n, queries, backend=name, **asked) for name in ("cuda", "numpy"))
    assert np.array_equal(found, expected)


def weighted_rows(n_rows, is_signed=False, seed=0):
    matrix = skewed(n_rows, seed)
    matrix.sum_duplicates()
    matrix.data -= 0.8 * is_signed
    return matrix


def kernels_in(device):
    return {launch.program.name for launch, _ in device.launches}


@pytest.fixture
def small_tiles(cupy, exposed, monkeypatch):
    limits = {"tiles.TILE_IDS": 500, "tiles.INDEX_IDS": 2100, "neighbors.QUERIES_AT_ONCE": 9}
    for name, value in (limits | {"neighbors.PAIRS_AT_ONCE": 50, "preparing._IDS_AT_ONCE": 1000}).items():
        monkeypatch.setattr(f"{CUDA}.{name}", value)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("goal", GOALS, ids=str)
@pytest.mark.parametrize("weighted", [False, True])
def test_several_tiles_and_indexes(goal, weighted):
    matrix = weighted_rows(420, is_signed=weighted and goal["measure"] in ("cosine", "dot"))
    matrix.data[::5] *= weighted
    assert_same(matrix, 5, matrix[::35], weighted=weighted, threshold=0.1, **goal)


@pytest.mark.parametrize(("n_rows", "weighted"), [(4200, False), (1100, True)])
def test_a_full_tile_and_a_few_rows_more(n_rows, weighted):
    random = np.random.default_rng(0)
    rows = [dict.fromkeys(random.integers(60, size=1 + row % 3).tolist(), 1 + row % 4) for row in range(n_rows)]
    assert_uploaded_same(rows, 70, [*rows[-3:], dict.fromkeys(range(60), 2)], weighted=weighted)


@pytest.mark.parametrize(("measure", "spread"), [("cosine", 1e-15), ("jaccard", 0), ("containment", 1e-6)])
def test_rows_that_nearly_all_tie(measure, spread):
    """Each lane then compares a row of its own, which may be shorter or longer than the query."""
    matrix = tied_rows(spread, 100, signed=measure == "cosine")
    queries = matrix[[0, 50, 99]].toarray()
    queries[0, 1:6], queries[1, 11::3] = 0, 1e-9
    assert_uploaded_same(matrix, 40, scipy.sparse.csr_array(queries), measure=measure, weighted=True)


@pytest.mark.parametrize("n", [1, 31, 32, 33, 64, 150, 400])
def test_long_lists(n):
    matrix = weighted_rows(300)
    assert_uploaded_same(matrix, n, matrix[:6], measure="cosine")


@pytest.mark.usefixtures("exposed")
@pytest.mark.parametrize("longest", [15, 16, 63, 64, 255, 256, 4095, 4096])
def test_counts_at_the_edge_of_their_levels(longest):
    rows = [range(longest), range(longest), range(1, longest), [], [2**64 - 1, 3], [2**64 - 1] * 2]
    assert_uploaded_same(rows, 4)


def test_the_widest_counters(monkeypatch):
    monkeypatch.setattr(f"{CUDA}.neighbors._LEVELS", (30,))
    assert_uploaded_same(weighted_rows(30), 3)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("rows", [[], [[]], [[], [5], []], [[1], [2]]], ids=str)
def test_rows_with_nothing_to_find(rows, weighted):
    matrix = scipy.sparse.csr_array([[float(column in row) for column in range(6)] for row in rows] or (0, 6))
    assert_uploaded_same(matrix, 2, weighted=weighted)
    assert_same(matrix, 2, weighted=weighted)
    assert not len(gpuoph.similar_pairs(matrix, measure="cosine", weighted=weighted, backend="cuda")[0])


@pytest.mark.emulated
@pytest.mark.parametrize("sanitizer", ["address", "thread"])
@pytest.mark.parametrize("weighted", [False, True])
def test_long_lists_and_several_tiles_under_the_sanitizers(device, monkeypatch, sanitizer, weighted):
    monkeypatch.setattr(f"{CUDA}.tiles.TILE_IDS", 400)
    matrix = weighted_rows(100)
    assert_uploaded_same(matrix[:2], 1, weighted=weighted)
    device.sanitizer = sanitizer
    assert_uploaded_same(matrix, 70, matrix[:2], weighted=weighted)


@pytest.mark.parametrize("n_copies", [7, 8])
def test_planes_and_lists_add_up(n_copies):
    """An id of eight rows has a plane. Planes wait in a queue from one round of lookups to the next."""
    rows = [[*range(100), 2**64 - 1]] * n_copies + [range(0, 200, 3), range(90, 130)]
    assert_uploaded_same(rows, 20, [rows[0], range(7), range(95, 131), range(0, 200, 3), [500]], measure="dot")


@pytest.mark.parametrize("measure", ["jaccard", "dot", "containment"])
def test_ties_go_to_the_earlier_row_whatever_its_size(measure):
    rows = [[1, 2, *range(100 * row, 100 * row + (70 - row) // 9)] for row in range(1, 71)] + [[1]] * 3
    assert_uploaded_same(rows, 4, [[1, 2], [1], [2, 101]], measure=measure)
    assert_uploaded_same(rows[::2], 2, measure=measure)


def test_texts():
    assert_uploaded_same(documents(40), 40)


@pytest.mark.parametrize("goal", [*GOALS[:2], GOALS[3], *GOALS[-3:]], ids=str)
def test_weights_of_any_magnitude(goal):
    random, rows = np.random.default_rng(1), []
    for scale in (5e-324, 1e-310, 1e-160, 1e-40, 1e-16, 1e-14, 1, 1e14, 1e16, 1e39, 1e140):
        for _ in range(2):
            weights = scale * random.integers(1, 9, 4) * [1, 1, 1, 1e-30 if scale > 1e-200 else 1]
            rows.append(dict(zip(random.permutation(7).tolist(), weights.tolist(), strict=False)))
    assert_uploaded_same(rows, 3, weighted=True, **goal)
    assert_uploaded_same(rows, 22, rows[::3], weighted=True, **goal)


@pytest.mark.parametrize("measure", ["cosine", "dot", "jaccard"])
def test_rows_that_differ_by_less_than_the_bounds_can_tell(measure):
    random = np.random.default_rng(2)
    signs = np.resize([1, 1 if measure == "jaccard" else -1], 40)
    base = np.repeat(random.lognormal(size=20), 2)
    matrix = scipy.sparse.csr_array(base * signs * (1 + 1e-7 * random.normal(size=(70, 40))))
    queries = scipy.sparse.csr_array([base, base * signs])  # with signs, the first is all but orthogonal to every row
    assert_uploaded_same(matrix, 2, queries, weighted=True, measure=measure)


def test_device_weights_in_any_order_and_form():
    matrix = weighted_rows(40)
    backwards = scipy.sparse.csr_array((matrix.data[::-1], matrix.indices[::-1], matrix.nnz - matrix.indptr[::-1]))
    with_zeros = matrix.astype(np.float32)
    with_zeros.data[::4], with_zeros.data[1] = 0, 1e-42
    for host in (backwards.copy(), skewed(40), with_zeros):
        assert_same(host, weighted=True, measure="cosine")
    expected = gpuoph.nearest_neighbors(matrix, 3, matrix[:9], weighted=True, backend="cpu")
    for rows, queries in ((matrix, on_gpu(matrix[:9])), (on_gpu(matrix), matrix[:9])):
        assert np.array_equal(gpuoph.nearest_neighbors(rows, 3, queries, weighted=True), expected)


@pytest.mark.parametrize(
    ("weight", "measure", "cause"),
    [
        (np.nan, "cosine", "finite"),
        (-np.inf, "dot", "finite"),
        (-1, "jaccard", "negative"),
        (1e200, "dot", "large"),
    ],
)
def test_a_bad_weight_on_the_device_is_named(weight, measure, cause):
    matrix = weighted_rows(9)
    matrix.data[matrix.indptr[4]] = weight
    with pytest.raises(ValueError, match=f"in row 4 .*{cause}"):
        gpuoph.nearest_neighbors(on_gpu(matrix), weighted=True, measure=measure)


def test_a_row_that_is_too_long_is_refused(monkeypatch):
    monkeypatch.setattr(f"{CUDA}.tiles.MOST_ROW_IDS", 50)
    assert_uploaded_same([range(50), [1]], 1)
    with pytest.raises(ValueError, match="up to 50 ids, and one has 51"):
        gpuoph.nearest_neighbors([[1]], 1, [range(51)], backend="cuda")


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("goal", [*GOALS[:4], *GOALS[-3:]], ids=str)
@pytest.mark.parametrize("weighted", [False, True])
def test_pairs(goal, weighted):
    matrix = weighted_rows(36, is_signed=weighted and goal["measure"] in ("cosine", "dot"))
    matrix = matrix[np.r_[:36, 3, 20, 3]]
    asked = {"threshold": 2 if goal["measure"] == "dot" else 0.2, "weighted": weighted, "exhaustive": True, **goal}
    for rows, against in ((matrix, None), (matrix[30:], matrix[:30])):
        expected = gpuoph.similar_pairs(rows, against=against, backend="cpu", **asked)
        assert len(expected[0])
        assert np.array_equal(gpuoph.similar_pairs(on_gpu(rows), against=against, **asked), expected)


def test_one_query_with_more_pairs_than_a_launch_has_room_for(monkeypatch):
    monkeypatch.setattr(f"{CUDA}.neighbors.PAIRS_AT_ONCE", 4)
    rows = [[0, row] for row in range(1, 10)]
    left, right, similarity = gpuoph.similar_pairs(rows, 0.5, measure="cosine", backend="cuda")
    assert np.array_equal([left, right], np.triu_indices(9, 1))
    assert (similarity == 0.5).all()


@pytest.mark.emulated
def test_tiles_shrink_when_memory_is_short(device, monkeypatch):
    rows = [range(row, row + 10) for row in range(40)]
    assert_uploaded_same(rows[:2], 1)
    monkeypatch.setattr(f"{CUDA}.device.free_bytes", lambda: 20_000)
    device.clear()
    assert_uploaded_same(rows, 2)
    assert sum(launch.program.name == "fill_postings" for launch, _ in device.launches) == 4


@pytest.mark.parametrize("measure", ["jaccard", "containment"])
def test_pairs_within_classes(tmp_path, measure):
    path = tmp_path / "texts.csv"
    path.write_text("text,kind\n" + "".join(f"{text},{row % 3}\n" for row, text in enumerate(documents(45))))
    asked = {"measure": measure, "column": "text", "within": "kind", "shingle": 1, "exhaustive": True}
    found, expected = (gpuoph.similar_pairs(path, 0.3, backend=name, **asked) for name in ("cuda", "numpy"))
    assert len(expected[0])
    assert np.array_equal(found, expected)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("has_queries", [False, True])
def test_passes(monkeypatch, has_queries, weighted):
    make_passes_pay(monkeypatch, 20, 20)
    monkeypatch.setattr("gpuoph._search.neighbors.passes._SAMPLED_MISSES", 1)
    matrix = clustered(120, 6)
    matrix.data[:] = matrix.indices % 7 - 2.5
    asked = {"weighted": weighted, "measure": "cosine", "recall": 0.5}
    assert_same(matrix, 3, matrix[::2] if has_queries else None, **asked)


@pytest.mark.parametrize("queries", [None, np.arange(150, 200), np.array([199])])
def test_a_pass_has_the_blocks_that_it_has_on_the_host(monkeypatch, queries):
    monkeypatch.setattr(passes, "BLOCK_ROWS", 16)
    monkeypatch.setattr(f"{CUDA}.tiles.TILE_IDS", 50)
    monkeypatch.setattr(f"{CUDA}.tiles.INDEX_IDS_OF_SMALL_BLOCKS", 1700)  # so that an index ends inside a block
    matrix, found = clustered(200, 5), []
    sets, rows = SetBatch(matrix.indptr, matrix.indices), np.flatnonzero(np.arange(150) % 7)
    whole = SearchBlock(rows) if queries is None else SearchBlock(rows, queries, queries - 150)
    for searcher in (InMemory(sets, "numpy"), InMemory(uploaded(sets), "cuda")):
        passes.Passes(searcher, whole).run(5, Goal(), lists := searcher.new_lists(150, 16))
        found.append(Lists(*(array if isinstance(array, np.ndarray) else array.get() for array in lists)))
    assert np.array_equal(*found)


@pytest.mark.emulated
def test_a_pass_copies_nothing_for_each_row(device):
    def copied(n_rows):
        matrix = clustered(n_rows, 3, 10**6)
        searcher = InMemory(uploaded(SetBatch(matrix.indptr, matrix.indices)), "cuda")
        runner, lists = passes.Passes(searcher, SearchBlock(np.arange(n_rows))), searcher.new_lists(n_rows, 1)
        for seed in (n_rows, n_rows + 1):  # only the first pass uploads the rows' numbers
            device.clear()
            runner.run(seed, Goal(floor=0.9), lists)
        return sum(device.copied.values())

    assert 0 < copied(20) == copied(200) < 2000


@pytest.mark.emulated
@pytest.mark.parametrize(("recall", "weighted"), [(None, False), (0.5, False), (None, True)])
def test_a_matrix_stays_on_the_device(monkeypatch, device, recall, weighted):
    make_passes_pay(monkeypatch, 10, 10)
    monkeypatch.setattr("gpuoph._search.neighbors.passes._SAMPLED_MISSES", 1)
    # Planning downloads a few thousand rows at most, which here would be all of them.
    monkeypatch.setattr("gpuoph._search.neighbors.planning._PROFILED_ROWS", 2)
    monkeypatch.setattr("gpuoph._search.neighbors.planning.passes_needed", lambda *_: 1)
    monkeypatch.setattr("gpuoph._readers.memory.samples.MOST_ROWS", 2)
    matrix = on_gpu(clustered(60, 600, 10**6))
    for _ in range(2):  # the first call's checks copy their own rows
        device.clear()
        gpuoph.nearest_neighbors(matrix, 2, recall=recall, weighted=weighted, threshold=0.7)
    assert sum(device.copied.values()) < matrix.indices.nbytes / 5


@pytest.mark.emulated
@pytest.mark.parametrize("search", [gpuoph.nearest_neighbors, gpuoph.similar_pairs])
def test_where_host_rows_are_searched(monkeypatch, device, search):
    matrix, asked = weighted_rows(30), {"measure": "cosine", "weighted": True, "threshold": 0.3}
    expected = search(matrix, backend="cpu", **asked)

    def runs_on_gpu(rows, backend):
        device.clear()
        assert np.array_equal(search(rows, backend=backend, **asked), expected)
        return "nearest_weighted" in kernels_in(device)

    assert runs_on_gpu(matrix, "cuda")
    assert runs_on_gpu(on_gpu(matrix), "auto")
    assert not runs_on_gpu(on_gpu(matrix), "cpu")
    assert not runs_on_gpu(matrix, "auto")
    monkeypatch.setattr("gpuoph._backends.offloading.WEIGHT_PAIR_NS", 10**9)
    assert runs_on_gpu(matrix, "auto")
    assert not runs_on_gpu(matrix, "cpu")

    def fail(*arguments):
        raise MemoryError("out of memory")

    monkeypatch.setattr("gpuoph._backends.dispatch._failed_at", {})
    monkeypatch.setattr(f"{CUDA}.tiles.Tiles.index", fail)
    with pytest.warns(RuntimeWarning, match="the GPU failed"):
        assert not runs_on_gpu(matrix, "auto")
