"""Every kernel on the last of over 2^32 rows, or at such offsets. Memory is sparse, and only the last blocks run."""

import numpy as np
import pytest

from gpuoph import EMPTY, KPermutationHasher, OnePermutationHasher, Sets, WeightedHasher
from gpuoph._backends import reference
from gpuoph._backends.contract import Ranking, Sequences
from gpuoph._base.arrays import offsets_from
from gpuoph._base.strings import from_tokens
from gpuoph._core.seeds import donors
from gpuoph._core.sets import SetBatch
from gpuoph._core.text_rules import Shingling
from tests.backends.cuda.inputs import roots, same, signatures

pytestmark = pytest.mark.emulated
FAR = 3 * (2**31 - 1)  # wrong in 32 bits, with a sign or without. It is three turns of the largest grid
K = 3
A, B = signatures(9, K), signatures(9, K, 1)
LENGTHS = np.array([3, 0, 40, 300, 1])
IDS, OFFSETS = np.arange(LENGTHS.sum(), dtype=np.uint32) * 977, offsets_from(LENGTHS)


@pytest.fixture(autouse=True)
def _a_warp_for_each_row(device, cupy, monkeypatch):
    monkeypatch.setattr("gpuoph._backends.cuda.kernels._most_blocks", lambda number: 2**31 - 1)
    monkeypatch.setattr("gpuoph._backends.cuda.spans._WORK_PER_WARP", 1)
    monkeypatch.setattr("gpuoph._backends.cuda.spans.HEAD", 64)
    monkeypatch.setattr("gpuoph._backends.cuda.spans.TILE", 32)
    monkeypatch.setattr(device, "last_blocks", 8)
    monkeypatch.setattr(device.device.memory, "capacity", 2**46)
    with cupy.cuda.using_allocator(None):
        yield


def ending_in(array, length=FAR):
    """On the device, after zeros."""
    import cupy

    whole = cupy.empty((length, *array.shape[1:]), array.dtype)
    whole[length - len(array) :].set(np.ascontiguousarray(array))
    return whole


def offsets_ending_in(offsets, n_rows=FAR):
    """The other rows of the last blocks are empty."""
    return ending_in(np.concatenate([offsets[:1].repeat(min(100, n_rows - len(offsets))), offsets]), n_rows + 1)


def ends_as(ours, theirs):
    ours, theirs = (one if isinstance(one, tuple) else (one,) for one in (ours, theirs))
    same(tuple(one[len(one) - len(end) :] for one, end in zip(ours, theirs, strict=True)), theirs)


def run(name, n_warps, *arguments, shape=None, **defines):
    """For a kernel whose results its caller would download whole. Python's ints are 64 bits wide."""
    from gpuoph._backends.cuda import kernels

    kernels.launch(kernels.kernel(name, **defines), n_warps, *arguments, **shape or {})


@pytest.mark.parametrize("kind", [OnePermutationHasher, KPermutationHasher])
@pytest.mark.parametrize(("n_rows", "start"), [(FAR, 32 * FAR), (6, FAR), (6, 2**32 - 50)])
def test_sets(cupy, cuda, kind, n_rows, start):
    values, hasher = np.resize(np.array([1, 0, 2], np.float32), len(IDS)), kind(K, backend="numpy")
    indptr = offsets_ending_in(OFFSETS + start, n_rows)
    indptr[:1].set(np.zeros(1, np.int64))
    sets = SetBatch(indptr, *(ending_in(one, start + len(IDS)) for one in (IDS, values)))
    expected, plan = hasher.hash(SetBatch(OFFSETS, IDS, values)).values, hasher._hashing.plan
    out = cuda.new_signatures(n_rows, K)
    assert not cuda.hash_sets(sets, plan, 2**32 - 1, out)
    ends_as(out, expected)
    cuda.hash_unchecked(sets, plan, 2**32 - 1, out := cuda.new_signatures(n_rows, K))
    ends_as(out, expected)


def test_unchecked_and_not_spread_a_row_of_2_to_the_31_ids_comes_out_empty(cupy, monkeypatch):
    monkeypatch.setattr("gpuoph._backends.cuda.spans.HUGE_HEADS", 2**40)
    rows = SetBatch(cupy.asarray([0, 2**31, 2**31 + 2**32 + 5]), cupy.empty(2**31 + 2**32 + 5, np.uint32))
    assert (OnePermutationHasher(K).hash(rows, check=False).values.get() == EMPTY).all()


@pytest.mark.parametrize("unit", ["word", "token"])
def test_texts_and_tokens(cupy, unit):
    from gpuoph._backends.cuda import spans, text

    texts, hasher = ["one two", "", "é 文 " * 20 + "a b c " * 50, ":)"], OnePermutationHasher(4, backend="numpy")
    stored = from_tokens(texts)
    offsets, items = (stored.offsets, stored.data) if unit == "word" else (OFFSETS, IDS.astype(np.uint64))
    expected = hasher.hash_text(texts if unit == "word" else Sets(offsets, items), 2, unit)
    size = text._MOST_ITEMS
    padded = ending_in(np.concatenate([items, np.zeros(text.PADDING, items.dtype)]), size + text.PADDING)
    rows = Sequences(offsets_ending_in((offsets + size - len(items)).astype("u4")), padded[:size], Shingling(2, unit))
    batch = spans.Spans(rows, 2**64 - 1, cupy.zeros(3, np.uint32))
    ends_as(text.hash_spans(batch, rows.shingling, hasher._hashing.plan), expected.values)
    text.require_room(2**31 - 2**16)
    with pytest.raises(MemoryError, match="too long for a GPU"):
        text.require_room(2**31 - 2**16 + 1)


def test_weights(cupy, cuda, monkeypatch):
    from gpuoph._backends.cuda import device, weighted

    monkeypatch.setattr(device, "limits", lambda number: device.Limits(1, 32 * FAR, 0))
    monkeypatch.setattr(weighted, "_MOST_RANKS", K * FAR)
    weights, hasher = np.arange(len(IDS)) % 5 / 3, WeightedHasher(K, backend="numpy")
    stored = (ending_in(one, FAR + len(IDS)) for one in (IDS, weights))
    sets = SetBatch(offsets_ending_in(OFFSETS + FAR), *stored)
    for hash_weighted in (cuda.hash_weighted, cuda.hash_weighted_unchecked):
        hash_weighted(sets, hasher._hashing.plan, out := cuda.new_signatures(FAR, K))
        ends_as(out, hasher.hash(SetBatch(OFFSETS, IDS, weights)).values)
    assert cuda.repeating_rows(sets) is not None
    for array, value in ((sets.values, -1), (sets.ids, 0)):
        before = array[-2:-1].get()
        array[-2:-1].set(np.array([value], array.dtype))
        assert (cuda.repeating_rows(sets) is None) == (value < 0)
        array[-2:-1].set(before)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("bin_totals", [A]),
        ("densify", [A, donors(0, K)]),
        ("pack", [A, 16]),
        ("unpack", [reference.pack(A, 16), K, 16]),
        ("match_counts", [A, B, False]),
        ("packed_counts", [reference.pack(A, 16), reference.pack(B, 16), K, 16, False]),
    ],
)
def test_row_by_row(cuda, name, arguments):
    placed = (ending_in(one) if isinstance(one, np.ndarray) else one for one in arguments)
    ends_as(getattr(cuda, name)(*placed), getattr(reference, name)(*arguments))


@pytest.mark.parametrize(("n_a", "n_b"), [(FAR, 2), (2, FAR), (32 * FAR, 1), (1, 32 * FAR)])
def test_all_against_all(cuda, n_a, n_b):
    a, b = A[-min(n_a, 3) :], B[-min(n_b, 3) :]
    ours, theirs = cuda.match_counts(ending_in(a, n_a), ending_in(b, n_b), True), reference.match_counts(a, b, True)
    same(tuple(one[-1, -len(b) :] for one in ours), tuple(one[-1] for one in theirs))


@pytest.mark.parametrize(("n_a", "n_b"), [(FAR, 2), (2, FAR)])
def test_all_against_all_packed(cuda, n_a, n_b):
    a, b = reference.pack(A[-min(n_a, 3) :], 16), reference.pack(B[-min(n_b, 3) :], 16)
    ours = cuda.packed_counts(ending_in(a, n_a), ending_in(b, n_b), K, 16, True)
    same(
        tuple(one[-1, -len(b) :] for one in ours), tuple(one[-1] for one in reference.packed_counts(a, b, K, 16, True))
    )


def test_band_keys(cuda, monkeypatch):
    monkeypatch.setattr("gpuoph._backends.cuda.signatures.BINS_AT_ONCE", K * FAR)
    keys = cuda.band_keys(ending_in(A, 2 * FAR), donors(0, K), 2, 1, 32)
    ends_as(tuple(keys), tuple(reference.band_keys(A, donors(0, K), 2, 1, 32)))


@pytest.mark.parametrize("coding_key", [None, 2**62 + 2**31])
def test_features(cuda, coding_key):
    rows = np.concatenate([np.zeros((40, K), np.uint32), A])
    indptr = offsets_from(reference.bin_totals(rows)[0] if coding_key is None else np.full(len(rows), K))
    ours = cuda.expand(ending_in(rows), 4, coding_key, ending_in(indptr + FAR, FAR + 1))
    ends_as(ours, tuple(one[-20:] for one in reference.expand(rows, 4, coding_key, indptr)))


def test_the_whole_permutation_array(cupy):
    hasher = OnePermutationHasher(K, lookup="array")
    rows = Sets(cupy.asarray([0, 9]), cupy.asarray(np.arange(2**32 - 9, 2**32, dtype=np.uint32)))
    same(hasher.hash(rows), OnePermutationHasher(K, backend="numpy").hash([np.arange(2**32 - 9, 2**32)]))


@pytest.mark.parametrize("has_cells", [False, True])
def test_linking(cupy, has_cells):
    from gpuoph._backends.cuda import linking

    keys, expected = np.array([5, 7, 5, 0, 9, 7, 5], np.uint64), np.arange(7, dtype=np.int32)
    reference.link(keys, expected)
    n_rows = 2**31 - 1
    parents = ending_in(np.arange(n_rows - 7, n_rows, dtype=np.int32), n_rows)
    cells = cupy.asarray(np.arange(-7, 0) + FAR // 2 * n_rows) if has_cells else None
    linking._link(cupy.asarray(keys) if has_cells else ending_in(keys, 2 * n_rows), cells, parents)
    same(roots(parents[-7:].get() - (n_rows - 7)), roots(expected))


def test_copying_and_measuring_texts(cupy):
    texts = from_tokens([" ab ", "", "é"])
    items, measures = ending_in(texts.data, FAR + len(texts.data)), cupy.empty((3, FAR), np.uint32)
    run("measure_texts", FAR, offsets_ending_in(texts.offsets + FAR), items, FAR, *measures)
    ends_as(tuple(measures), ([1, 0, 0], [3, 0, 2], [1, 1, 0]))
    runs, target = ending_in(np.array([[FAR + 1, FAR - 2, 2]])), cupy.empty(FAR, np.uint8)
    run("copy_runs", FAR, items, runs, FAR, target, ITEM="u8", LOWERS=0)
    ends_as(target, list(b"ab"))


def test_taking_rows(cupy):
    from gpuoph._backends.cuda import spans

    sets = SetBatch(offsets_ending_in(OFFSETS + FAR), ending_in(IDS, FAR + len(IDS)))
    members, n_members = cupy.empty(FAR + 40, np.uint64), cupy.empty(FAR, np.uint32)
    wanted = ending_in(np.array([FAR - 3])), FAR, ending_in(np.array([FAR]))
    run("take_rows", FAR, sets.indptr, sets.ids, None, 0, *wanted, members, n_members, **spans.defines_for(sets))
    ends_as((members, n_members), (IDS[3:43], [40]))


def test_overlaps(cupy):
    from gpuoph._backends.cuda import device

    n_rows, ids = 2**32 - 1, np.array([1, 2, 3, 3, 2, 3, 4, 5], np.uint64)
    members = (
        ending_in(np.array([FAR, FAR + 4]), n_rows),
        ending_in(np.full(2, 4, "u4"), n_rows),
        ending_in(ids, FAR + 8),
    )
    slots, sizes, sketches = device.all_ones(2 * FAR + 16), cupy.empty(n_rows, "u4"), cupy.empty(256 * n_rows, "u4")
    run("fill_tables", n_rows, *members, n_rows, slots, sizes, sketches)
    pairs, found = ending_in(np.tile(np.array([n_rows - 2, n_rows - 1], "u4"), (40, 1))), cupy.empty(FAR)
    run("overlaps", FAR, *members, slots, sizes, sketches, pairs, FAR, 0.0, found, ESTIMATE=0)
    ends_as((sizes, found), ([3, 4], [2 / 5]))


@pytest.mark.parametrize(("n_queries", "n_rows"), [(FAR + 12, 9), (9, FAR + 9), (32 * FAR, 9)])
def test_neighbours(cupy, device, n_queries, n_rows):
    """The last tile of queries against the last slice of rows."""
    device.last_blocks, before = 1, n_rows - 9
    first_self = before - (n_queries - 9)
    best = (cupy.empty((1 + bool(before), n_queries, 2), kind) for kind in (np.int64, np.float64))
    sides = ending_in(A, n_queries), n_queries, ending_in(B, n_rows), n_rows, ending_in(np.ones(9, bool), n_rows)
    n_slices = 1 + bool(before)
    settings = first_self, n_slices, before or 9, np.uint32(K), np.uint32(K), 0.0, 0.0, np.uint32(2)
    form = {"shape": {"warps": 1}, "QUERIES": 16, "BITS": 0, "GROUPS": 1}
    run("best_matches", -(-n_queries // 16) * n_slices, *sides, *settings, *(best := tuple(best)), **form)
    rows, similarities = reference.best_matches(A, B, Ranking(K, 0, 0.0, 2, 0.0, 0 if first_self >= 0 else -1))
    ends_as(tuple(one[-1] for one in best), (np.where(rows < 0, -1, rows + before), similarities))
