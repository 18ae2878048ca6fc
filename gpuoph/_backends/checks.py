"""Small jobs on which a back end must agree with NumPy: on a device's first use, and in `gpuoph doctor`."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gpuoph._arrays import Array, HostArray, offsets_from, to_host
from gpuoph._backends import Backend, reference, upload
from gpuoph._backends.contract import LINE_PADDING
from gpuoph._plans import KPermutationPlan, OnePermutationPlan
from gpuoph._scheme import K_PERMUTATION, Scheme
from gpuoph._seeding import Stream, donors, draw
from gpuoph._sets import Sets
from gpuoph._text.strings import from_tokens

Place = Callable[[HostArray], Array]
Check = Callable[[Backend, Place], Sequence[Any]]

_LENGTHS = (0, 1, 3, 31, 33, 70, 300, 0, 555)
_LONG_ROW = 13_000  # beyond a head, and across two tiles


def _sets(place: Place, id_bits: int, lengths: Sequence[int] = _LENGTHS) -> Sets:
    ids = draw(0, Stream.ROUNDS, sum(lengths), id_bits).astype(np.uint64 if id_bits > 32 else np.uint32)
    return Sets._unchecked(place(offsets_from(np.array(lengths))), place(ids))


def first_use(backend: Backend, place: Place) -> Sequence[Any]:
    return backend.one_permutation(_sets(place, 32), OnePermutationPlan(Scheme(k=100)), 2**32 - 1)


def _one_permutation(id_type: str, lookup: str, scheme: Scheme, backend: Backend, place: Place) -> Sequence[Any]:
    wide = id_type == "u8" and scheme.universe == 2**32
    sets = _sets(np.asarray, 64 if wide else scheme.universe.bit_length() - 1, (*_LENGTHS, _LONG_ROW, 5))
    sets = Sets._unchecked(place(sets.indptr), place(sets.ids.astype(id_type)))
    return backend.one_permutation(sets, OnePermutationPlan(scheme, lookup), sets._largest_allowed(None))


def _k_permutation(id_bits: int, k: int, backend: Backend, place: Place) -> Sequence[Any]:
    plan = KPermutationPlan(Scheme(kind=K_PERMUTATION, k=k, n_permutations=k))
    return backend.k_permutation(_sets(place, id_bits, (*_LENGTHS, _LONG_ROW)), plan, 2**id_bits - 1)


@functools.cache
def _signatures() -> HostArray:
    """More rows than one tile of the pairwise kernel, from empty to full, and with repeats so that some match."""
    values, _ = first_use(reference, np.asarray)
    return np.tile(values, (4, 1))


def _signature_checks() -> dict[str, Check]:
    values, order = _signatures(), donors(0, 100)
    others, words = values[::-1].copy(), reference.pack(values, 5)
    zero_coded = offsets_from(reference.bin_totals(values)[0]).astype(np.int32)
    random_coded = np.arange(len(values) + 1) * 100
    return {
        "match_counts": lambda backend, place: backend.match_counts(place(values), place(others), False),
        "pairwise_counts": lambda backend, place: backend.match_counts(place(values), place(others), True),
        "bin_totals": lambda backend, place: backend.bin_totals(place(values)),
        "densify": lambda backend, place: [backend.densify(place(values), order)],
        "band_keys": lambda backend, place: [backend.band_keys(place(values), order, 14, 7, 32)],
        "pack": lambda backend, place: [backend.pack(place(values), 5)],
        "unpack": lambda backend, place: [backend.unpack(place(words), 100, 5)],
        "packed_counts": lambda backend, place: backend.packed_counts(place(words), place(words[:7]), 100, 5, True),
        "expand, zero coding": lambda backend, place: backend.expand(place(values), 4, None, place(zero_coded)),
        "expand, random coding": lambda backend, place: backend.expand(place(values), 4, 7, place(random_coded)),
    }


def every_check() -> Iterator[tuple[str, Check]]:
    """Between them they run every kernel in every form that it is compiled in."""
    for id_type, id_bits in (("u4", 32), ("u8", 64)):
        for k in (100, 5000):
            modes = {
                "computed": ("computed", Scheme(k=k)),
                "computed in 2^25": ("computed", Scheme(k=k, universe=2**25)),
                "array": ("array", Scheme(k=k, universe=2**14)),
                "variable bins": ("computed", Scheme(k=k, universe=2**14, bins="variable")),
            }
            for mode, (lookup, scheme) in modes.items():
                name = f"one_permutation, {mode}, k={k}, {id_bits}-bit ids"
                yield name, functools.partial(_one_permutation, id_type, lookup, scheme)
        for k in (20, 50, 100, 300):
            yield f"k_permutation, k={k}, {id_bits}-bit ids", functools.partial(_k_permutation, id_bits, k)
    yield from _signature_checks().items()


def _parse(line: bytes, svmlight: bool, backend: Any, place: Place) -> Sequence[Any]:
    sets = backend.parse_lines(np.frombuffer(line * 3 + bytes(LINE_PADDING), np.uint8), svmlight, 0).sets
    return sets.indptr, sets.ids


def _shingle(backend: Any, place: Place) -> Sequence[Any]:
    texts = from_tokens(["One, two; THREE four", "", "Stra\u00dfe \u6587\u5b57 e\u0301"])
    return [backend.shingle(texts, 2, "word").ids]


def host_checks() -> Iterator[tuple[str, Check]]:
    yield "svmlight", functools.partial(_parse, b"-1 qid:2 3:1 123456789:0.5 7:0 8:1e3\n", True)
    yield "sets", functools.partial(_parse, b"3 1 4\n", False)
    yield "shingles", _shingle


def agrees(backend: Any, check: Check) -> bool:
    results, expected = check(backend, upload if backend.NAME == "cuda" else np.asarray), check(reference, np.asarray)
    return all(np.array_equal(to_host(ours), theirs) for ours, theirs in zip(results, expected, strict=True))
