"""The device against NumPy where a bin's number, a length or a count no longer fits in 16 bits."""

import numpy as np
import pytest

from gpuoph import EMPTY, KPermutationHasher, OnePermutationHasher, Sets, WeightedHasher
from gpuoph._backends import reference
from gpuoph._backends.contract import Ranking, Taken
from gpuoph._base.arrays import offsets_from
from gpuoph._base.strings import from_tokens
from gpuoph._core.seeds import donors
from gpuoph._core.sets import DeviceSets, DeviceTexts, SetBatch
from gpuoph._core.text_rules import Shingling
from tests.backends.cuda.inputs import roots, same
from tests.helpers import on_gpu, random_matrix

pytestmark = [pytest.mark.cuda, pytest.mark.usefixtures("exposed")]
MANY = 2**16 + 2**15 + 77
FULL = np.random.default_rng(0).integers(EMPTY, size=(2, MANY), dtype=np.uint32)
FULL[1, 9000:] = FULL[0, 9000:]
FULL[1, ::11] = EMPTY


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (OnePermutationHasher, {"k": MANY}),
        (OnePermutationHasher, {"k": MANY, "bins": "variable"}),
        (OnePermutationHasher, {"k": 9 * 8192, "n_permutations": 9}),
        (OnePermutationHasher, {"k": 2**16 + 32, "n_permutations": 2049}),
        (KPermutationHasher, {"k": 2**16 + 300}),
    ],
)
def test_many_bins(kind, settings):
    host, ours, theirs = (
        random_matrix([5, 3], 2**30),
        kind(**settings, backend="cuda"),
        kind(**settings, backend="numpy"),
    )
    same(ours.hash_text(["a b c", "d"], 1), theirs.hash_text(["a b c", "d"], 1))
    if settings.get("n_permutations", 1) < 10:
        same(ours.hash(on_gpu(host)), theirs.hash(host))


def test_many_bins_are_emptied_for_a_bad_row(cupy):
    rows = Sets(cupy.asarray([0, 300]), cupy.asarray(np.arange(300) * 2**12))
    assert (OnePermutationHasher(MANY, n_features=2**20).hash(rows, check=False).values.get() == EMPTY).all()


def test_many_weighted_bins(cupy):
    host = abs(random_matrix([2, 0], 2**30))
    same(WeightedHasher(2**16 + 9).hash(on_gpu(host)), WeightedHasher(2**16 + 9, backend="cpu").hash(host))


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (OnePermutationHasher, {"k": 1024}),
        (OnePermutationHasher, {"k": 64, "lookup": "array"}),
        (KPermutationHasher, {"k": 8}),
    ],
)
def test_a_long_row(kind, settings):
    host = random_matrix([MANY, 3], 2**17, "float32")
    expected = kind(**settings, backend="numpy").hash(host)
    same(tuple(kind(**settings).hash(on_gpu(host), check=check) for check in (True, False)), (expected,) * 2)


@pytest.mark.parametrize("unit", ["word", "token"])
def test_a_text_of_many_tokens_after_a_long_token(cupy, cuda, unit):
    shingling, texts = (
        Shingling(2, unit),
        [" " * MANY + "y" * MANY + " z ", " ".join(map(str, np.arange(MANY) % 97)), "é a"],
    )
    stored = from_tokens(texts)
    if unit == "token":
        stored = SetBatch(np.array([0, MANY, MANY + 600]), np.arange(MANY + 600, dtype=np.uint64))
        rows, expected = DeviceSets(stored.indptr, cupy.asarray(stored.ids)), reference.shingle_tokens(stored, 2)
    else:
        rows, expected = DeviceTexts(stored.offsets, cupy.asarray(stored.data)), reference.shingle(stored, shingling)
    prepared = cuda.prepared(rows, shingling, reference)
    ours, hasher = cuda.shingled(prepared, reference), OnePermutationHasher(512, backend="numpy")
    same((ours.indptr, ours.ids), (expected.indptr, expected.ids))
    same(cuda.hash_sequences(prepared, hasher._hashing.plan, reference), hasher.hash(expected))


def test_a_long_text_from_the_host():
    texts = ["." * MANY, "a b " * 9000, "c d"]
    same(*(OnePermutationHasher(backend=name).hash_text(texts) for name in ("cuda", "numpy")))


def _sparse():
    rows = np.full((2, 2**17), EMPTY, np.uint32)
    rows[0, [5, 70_000, 2**17 - 1]], rows[1, ::2] = (1, 2, 3), np.arange(2**16)
    return rows


OPERATIONS = {
    "bin_totals": lambda: [FULL],
    "densify": lambda: [_sparse(), donors(0, 2**17)],
    "band_keys": lambda: [FULL, donors(0, MANY), MANY, 1, 32],
    "band_keys, of a long band": lambda: [FULL, donors(0, MANY), 1, MANY, 32],
    "pack": lambda: [FULL, 1],
    "unpack": lambda: [reference.pack(FULL, 2), MANY, 2],
    "match_counts": lambda: [FULL, FULL[::-1].copy(), False],
    "match_counts, all against all": lambda: [FULL[:, -66_000:].copy(), FULL[:1, -66_000:].copy(), True],
    "packed_counts": lambda: [reference.pack(FULL, 2), reference.pack(FULL, 2), MANY, 2, True],
    "expand": lambda: [FULL, 16, None, offsets_from(reference.bin_totals(FULL)[0])],
    "expand, at random": lambda: [FULL, 16, 5, np.arange(3) * MANY],
    "best_matches": lambda: [*[reference.pack(FULL, 1)] * 2, Ranking(MANY, 1, 1.0, 2, 0.0)],
}


@pytest.mark.parametrize("title", OPERATIONS)
def test_wide_signatures(cupy, cuda, title):
    name, arguments = title.partition(",")[0], OPERATIONS[title]()
    placed = (cupy.asarray(one) if isinstance(one, np.ndarray) else one for one in arguments)
    same(getattr(cuda, name)(*placed), getattr(reference, name)(*arguments))


def test_many_packed_words(cupy, cuda):
    k = 2**17 + 5
    values = np.random.default_rng(0).integers(2**16, size=(2, k), dtype=np.uint32)
    values[:, ::3], values[1, ::2] = EMPTY, values[0, ::2]
    words = cupy.asarray(packed := reference.pack(values, 16))
    same(cuda.pack(cupy.asarray(values[:1]), 16), packed[:1])
    same(cuda.unpack(words[:1], k, 16), values[:1])
    same(cuda.packed_counts(words, words, k, 16, True), reference.packed_counts(packed, packed, k, 16, True))


@pytest.mark.parametrize(("bits", "n"), [(0, 2), (3, 2**16 + 2)])
def test_long_lists_of_neighbours_among_rows_that_lie_far_apart(cupy, cuda, bits, n):
    rows, ranking = FULL[:, 8990:9030][[0, 1, 1, 0]], Ranking(40, bits, 0.0, n, 0.0)
    rows = reference.pack(rows, bits) if bits else np.ascontiguousarray(rows)
    apart = cupy.asarray(np.pad(rows, [(0, 0), (0, 2**16 + 1 - rows.shape[1])]))
    same(cuda.best_matches(apart[1:2], apart, ranking), reference.best_matches(rows[1:2], rows, ranking))


def test_linking_many_rows(cuda):
    keys = np.random.default_rng(0).integers(1, 2 * MANY, size=(1, MANY), dtype=np.uint64)
    ours, theirs = np.arange(MANY, dtype=np.int32), np.arange(MANY, dtype=np.int32)
    cuda.link_bands([keys], ours, lambda: None), reference.link(keys[0], theirs)
    same(roots(ours), roots(theirs))


def test_overlaps_of_long_rows(cupy, cuda):
    offsets, ids = np.array([0, MANY, 2 * MANY + 9]), np.concatenate([np.arange(MANY), np.arange(MANY + 9) + 100])
    parts = [Taken(DeviceSets(offsets, cupy.asarray(ids)), np.array([0])), SetBatch(offsets, ids)[1:2]]
    same(cuda.similarities(parts, np.array([[0, 1]]), 0.9, False, reference), [(MANY - 100) / (MANY + 109)])
    matched, empty = reference.match_counts(FULL[:1], FULL[1:], False)
    parts = [SetBatch(np.arange(3) * MANY, FULL.reshape(-1))]
    same(cuda.similarities(parts, np.array([[0, 1]]), 0.0, True, reference), matched / (MANY - empty))


def test_overlaps_among_many_rows(cuda):
    parts = [SetBatch(np.array([0] * MANY + [2, 5]), np.array([1, 2, 1, 2, 3]))]
    same(cuda.similarities(parts, np.array([[MANY - 1, MANY]]), 0.0, True, reference), [1.0])
