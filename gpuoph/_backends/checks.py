"""Small jobs on which a back end must agree with NumPy: on a device's first use, and in `gpuoph doctor`."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuoph._backends import reference
from gpuoph._backends.contract import LINE_PADDING, Backend, Ranking
from gpuoph._base.arrays import Array, HostArray, new_signatures, offsets_from, to_device, to_host
from gpuoph._base.strings import from_tokens
from gpuoph._core.codes import VALUE_BITS, Codes
from gpuoph._core.seeds import Stream, donors, draw
from gpuoph._core.sets import SetBatch
from gpuoph._core.text_rules import Shingling
from gpuoph._core.weights import weighted
from gpuoph._hashing.plans import KPermutationPlan, OnePermutationPlan, SetPlan, WeightedPlan
from gpuoph._hashing.scheme import EMPTY, K_PERMUTATION, WEIGHTED, Scheme

Transfer = Callable[[HostArray], Array]
Check = Callable[[Backend, Transfer], Sequence[Any]]

_LENGTHS = (0, 1, 3, 31, 33, 70, 300, 0, 555)
LONG_ROW = 13_000  # beyond a head, and across two tiles


class Input(NamedTuple):
    """How a batch is stored, and where."""

    offsets: str = "int32"
    ids: str = "int32"
    values: str | None = None
    from_host: bool = False

    def __str__(self) -> str:
        kind = f"a {self.values} matrix" if self.values else "sets"
        return f"{kind} on the {'host' if self.from_host else 'device'}, {self.offsets} offsets, {self.ids} ids"

    def sets(self, to_backend: Transfer, id_bits: int) -> SetBatch:
        lengths = np.array([*_LENGTHS, LONG_ROW, 5])
        ids = draw(0, Stream.ROUNDS, int(lengths.sum()), id_bits).astype(self.ids)
        indptr = offsets_from(lengths).astype(self.offsets)
        if self.values is None:
            return SetBatch(to_backend(indptr), to_backend(ids))
        pattern = [-0.0, 1, 0, 2, 3j if "complex" in self.values else 3]
        values = np.resize(pattern, len(ids)).astype(self.values)
        return SetBatch(to_backend(indptr), to_backend(ids), to_backend(values), 2**id_bits)


def _hashed(form: Input, id_bits: int, plan: SetPlan, backend: Any, to_backend: Transfer) -> Sequence[Any]:
    sets = form.sets(np.asarray if form.from_host else to_backend, id_bits)
    limit, out = sets.largest_allowed(None), new_signatures(len(sets), plan.k, beside=sets.ids)
    if form.from_host and backend.NAME == "cuda":
        with backend.Feeder(sets, plan, out, reference.stage) as feeder:
            feeder.submit(slice(0, len(sets)))
        return out, feeder.largest_id > limit
    return out, backend.hash_sets(sets, plan, limit, out)


def _one_permutation(form: Input, id_bits: int, lookup: str, scheme: Scheme) -> Check:
    return lambda backend, to_backend: _hashed(form, id_bits, OnePermutationPlan(scheme, lookup), backend, to_backend)


def _k_permutation(form: Input, id_bits: int, k: int) -> Check:
    scheme = Scheme(kind=K_PERMUTATION, k=k, n_permutations=k)
    return lambda backend, to_backend: _hashed(form, id_bits, KPermutationPlan(scheme), backend, to_backend)


def first_use() -> Iterator[tuple[str, Check]]:
    """Yield checks of a default call, on matrices with stored zeros and a long row, both narrow and wide."""
    for from_host, (lookup, id_bits) in itertools.product((False, True), (("array", 12), ("computed", 31))):
        form = Input(values="float32", from_host=from_host)
        yield f"default call, {lookup}, {form}", _one_permutation(form, id_bits, "auto", Scheme(k=256))


def _weighted(weight_type: str, backend: Any, to_backend: Transfer) -> Sequence[Any]:
    """Hash the smallest and the largest weights, with few darts at first so that rows need several tries."""
    plan, kind = WeightedPlan(Scheme(kind=WEIGHTED, k=40)), np.finfo(weight_type)
    plan.darts, lengths = 120.0, np.array([0, 1, 2, 3, 3, 40, 70])
    weights = np.concatenate([[kind.max, 1, 3], kind.smallest_subnormal * np.arange(1, 7), 1.1 ** np.arange(110) % 7])
    sets = SetBatch(offsets_from(lengths), np.arange(len(weights)) << 33, weights.astype(weight_type))
    out, is_plain = to_backend(np.empty((len(sets), plan.k), np.uint32)), True
    if backend.NAME == "cuda":
        sets = SetBatch(to_backend(sets.indptr), to_backend(sets.ids), to_backend(weights.astype(weight_type)))
        is_plain = (repeating := backend.repeating_rows(sets)) is not None and not len(repeating.rows)
    backend.hash_weighted(sets if backend.NAME == "cuda" else weighted(sets), plan, out)
    return out, is_plain


def first_weights() -> Iterator[tuple[str, Check]]:
    yield "weighted, float64", functools.partial(_weighted, "float64")


def _hashing_checks() -> Iterator[tuple[str, Check]]:
    """Yield checks of every mode, width of id and memory for the bins, while the forms of input take turns."""
    values = itertools.cycle([None, "float64", "bool", None, "float16", "complex64", "complex128"])
    offsets, from_host = itertools.cycle(["int64", "int32", "int32"]), itertools.cycle([False] * 4 + [True])
    for ids, id_bits in (("uint32", 32), ("uint64", 63)):
        for k in (100, 5000 if ids == "uint32" else 9000):
            modes = {
                "computed": (id_bits, "computed", Scheme(k=k)),
                "computed in 2^25": (25, "computed", Scheme(k=k, universe=2**25)),
                "array": (14, "array", Scheme(k=k, universe=2**14)),
                "variable bins": (14, "computed", Scheme(k=k, universe=2**14, bins="variable")),
            }
            for mode, settings in modes.items():
                form = Input(next(offsets), ids, next(values), next(from_host))
                yield f"one_permutation, {mode}, k={k}, {form}", _one_permutation(form, *settings)
        for count, k, lookup in (
            ((3, 60, "computed"), (5, 9000, "array")) if ids == "uint32" else ((18, 72, "computed"),)
        ):
            form, scheme = Input("int32", ids, "float64"), Scheme(k=k, n_permutations=count)
            bits = 10 if lookup == "array" else id_bits
            yield f"one_permutation, {count} x {lookup}, k={k}, {form}", _one_permutation(form, bits, lookup, scheme)
        for k in (20, 50, 100, 300):
            form = Input(next(offsets), ids, next(values), next(from_host))
            yield f"k_permutation, k={k}, {form}", _k_permutation(form, id_bits, k)


def _densify_beside_a_full_list(backend: Backend, to_backend: Transfer) -> Sequence[Any]:
    """Densify rows with more filled bins than the kernel can list, each beside one whose list it needs."""
    values = np.arange(4 * 1024, dtype=np.uint32).reshape(4, -1)
    values[0::2, -1] = values[1::2, 3:] = EMPTY
    return [backend.densify(to_backend(values), donors(0, 1024))]


@functools.cache
def _signatures() -> HostArray:
    """Return more rows than a tile of the pairwise kernel holds, from empty to full, of which some match."""
    values, _ = _one_permutation(Input(), 31, "computed", Scheme(k=100))(reference, np.asarray)
    return np.tile(values[: len(_LENGTHS)], (4, 1))


def _signature_checks() -> dict[str, Check]:
    values, order = _signatures(), donors(0, 100)
    others, words = values[::-1].copy(), reference.pack(values, 5)
    zero_coded = offsets_from(reference.bin_totals(values)[0]).astype(np.int32)
    random_coded = np.arange(len(values) + 1) * 100
    return {
        "match_counts": lambda backend, to_backend: backend.match_counts(to_backend(values), to_backend(others), False),
        "pairwise_counts": lambda backend, to_backend: backend.match_counts(
            to_backend(values), to_backend(others), True
        ),
        "best_matches": lambda backend, to_backend: backend.best_matches(
            to_backend(values), to_backend(others), Ranking(100, 0, 0.0, 5, 0.0)
        ),
        "best_matches, packed": lambda backend, to_backend: backend.best_matches(
            to_backend(words), to_backend(words), Ranking(100, 5, 1 / 31, 5, 0.0, 0)
        ),
        "bin_totals": lambda backend, to_backend: backend.bin_totals(to_backend(values)),
        "densify": lambda backend, to_backend: [backend.densify(to_backend(values), order)],
        "densify, long lists": _densify_beside_a_full_list,
        "band_keys": lambda backend, to_backend: [backend.band_keys(to_backend(values), order, 14, 7, 32)],
        "pack": lambda backend, to_backend: [backend.pack(to_backend(values), 5)],
        "unpack": lambda backend, to_backend: [backend.unpack(to_backend(words), 100, 5)],
        "pack, whole words": lambda backend, to_backend: [backend.pack(to_backend(values[:, :96].copy()), 2)],
        "packed_counts": lambda backend, to_backend: backend.packed_counts(
            to_backend(words), to_backend(words[::-1].copy()), 100, 5, False
        ),
        "pairwise_counts, packed": lambda backend, to_backend: backend.packed_counts(
            to_backend(words), to_backend(words[:7]), 100, 5, True
        ),
        "expand, zero coding": lambda backend, to_backend: backend.expand(
            to_backend(values), 4, None, to_backend(zero_coded)
        ),
        "expand, random coding": lambda backend, to_backend: backend.expand(
            to_backend(values), 4, 7, to_backend(random_coded)
        ),
    }


def _signed(n_rows: int, n_columns: int, bits: int) -> HostArray:
    """Return int32 numbers of both signs, whose magnitudes are at most 2^bits."""
    return draw(0, Stream.ROUNDS, n_rows * n_columns, bits + 1).astype(np.int32).reshape(n_rows, -1) - np.int32(2**bits)


def _learning(b: int, n_classes: int, backend: Backend, to_backend: Transfer) -> Sequence[Any]:
    """Code whole and packed signatures of a group and a part of one, and compute both sums for some of the rows."""
    k, values = 19, _signatures()[: len(_LENGTHS), :19].copy()
    whole, words = to_backend(values), to_backend(reference.pack(values, b))
    codes = Codes.empty(2 * len(values), k, b, beside=whole)
    backend.fill_codes(whole, 0, codes)
    backend.fill_codes(backend.unpack(words, k, b), len(values), codes)
    rows = to_backend(np.arange(3, codes.n_rows, dtype=np.int32))
    sums = backend.row_sums(codes, rows, to_backend(_signed(k << b, n_classes, codes.weight_bits)))
    totals = backend.histogram(codes, rows, to_backend(_signed(len(rows), n_classes, VALUE_BITS)))
    return codes.codes, codes.filled, sums, totals


def first_learning() -> Iterator[tuple[str, Check]]:
    yield "learning, b=8, 1 column", functools.partial(_learning, 8, 1)


def every_check() -> Iterator[tuple[str, Check]]:
    """Yield the checks that, with those of gpu_checks.py, run every kernel under every kind of setting."""
    yield from first_use()
    yield from _hashing_checks()
    yield from first_weights()
    yield "weighted, float32", functools.partial(_weighted, "float32")
    yield from _signature_checks().items()
    yield from first_learning()
    for b, n_classes in ((2, 37), (9, 2), (10, 3)):
        yield f"learning, b={b}, {n_classes} columns", functools.partial(_learning, b, n_classes)


def _parse(line: bytes, svmlight: bool, backend: Any, to_backend: Transfer) -> Sequence[Any]:
    sets = backend.parse_lines(np.frombuffer(line * 3 + bytes(LINE_PADDING), np.uint8), svmlight, 0).sets
    return sets.indptr, sets.ids


def _shingle(backend: Any, to_backend: Transfer) -> Sequence[Any]:
    texts = from_tokens(["One, two; THREE + four", "", "Stra\u00dfe \u6587\u5b57 e\u0301"])
    shinglings = Shingling(2), Shingling(2, "char", 2), Shingling(2, "code", 2)
    tokens = backend.shingle_tokens(Input().sets(to_backend, 16), 3).ids
    normal = backend.normalise(texts, Shingling(), lambda count: np.empty(count, np.uint8)).data
    return [
        *(backend.shingle(texts, shingling).ids for shingling in shinglings),
        tokens,
        normal,
        backend.symbol_digests(texts),
    ]


def _stage(backend: Any, to_backend: Transfer) -> Sequence[Any]:
    sets = Input(values="float64").sets(to_backend, 31)
    staged = np.empty(len(sets.ids), np.uint32)
    return backend.stage(sets, staged), staged


def host_checks() -> Iterator[tuple[str, Check]]:
    yield "svmlight", functools.partial(_parse, b"-1 qid:2 3:1 123456789:0.5 7:0 8:1e3\n", True)
    yield "sets", functools.partial(_parse, b"3 1 4\n", False)
    yield "shingles", _shingle
    yield "staging", _stage


def agrees(backend: Any, check: Check) -> bool:
    results = check(backend, to_device if backend.NAME == "cuda" else np.asarray)
    expected = check(reference, np.asarray)
    return all(np.array_equal(to_host(ours), theirs) for ours, theirs in zip(results, expected, strict=True))
