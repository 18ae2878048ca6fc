"""Checks against NumPy of the steps that a GPU does in its own way: from texts to signatures, and search."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpuoph._backends import checks, reference
from gpuoph._backends.checks import Check, Transfer
from gpuoph._backends.contract import Goal, Lists, Rows, SearchBlock, Sequences, Taken, joined
from gpuoph._base.arrays import HostArray, offsets_from
from gpuoph._base.strings import Strings, from_tokens
from gpuoph._core.measures import COSINE, Measure
from gpuoph._core.seeds import Stream, draw
from gpuoph._core.sets import DeviceSets, DeviceTexts, SetBatch
from gpuoph._core.text_rules import Shingling
from gpuoph._core.weights import weighted
from gpuoph._hashing.plans import KPermutationPlan, OnePermutationPlan, SetPlan, WeightedPlan
from gpuoph._hashing.scheme import EMPTY, K_PERMUTATION, WEIGHTED, Scheme

_WORDS = "a", "The", "x_1", "characteristically", "caf\u00e9", "\u6587\u5b57", "\U00020000", "\u201cq\u201d", "+=", "\n"


def _prose(n_bytes: int) -> str:
    """Return words of every width, so that tokens and characters lie across the edges of lanes, windows and tiles."""
    choices = draw(0, Stream.ROUNDS, n_bytes // 5, bits=16).tolist()
    return "".join(_WORDS[choice % len(_WORDS)] + " " * (choice % 3 > 0) for choice in choices)


def _sequences(shingling: Shingling) -> Sequences:
    if shingling.unit == "token":
        sets = checks.Input(ids="uint64").sets(np.asarray, 64)
        return Sequences(sets.indptr, sets.ids, shingling)
    short = "One, two; THREE + four", "", " \u3000", " :) ", "e\u0301\u00df", "y" * 1100 + " z", "." * 1100
    texts = from_tokens([*short, _prose(700), _prose(checks.LONG_ROW), "last"])
    return Sequences(texts.offsets, texts.data, shingling)


def _shingled(rows: Sequences) -> SetBatch:
    if rows.are_texts:
        return reference.shingle(rows.texts, rows.shingling)
    return reference.shingle_tokens(rows, rows.shingling.size)


def _plan(scheme: Scheme) -> SetPlan:
    return KPermutationPlan(scheme) if scheme.kind == K_PERMUTATION else OnePermutationPlan(scheme)


def _hashed(shingling: Shingling, scheme: Scheme, backend: Any, to_backend: Transfer) -> Sequence[Any]:
    rows, plan = _sequences(shingling), _plan(scheme)
    if backend.NAME == "cuda":
        return [backend.hash_sequences(rows, plan, reference)]
    backend.hash_sets(_shingled(rows), plan, 2**64, out := np.empty((len(rows), plan.k), np.uint32))
    return [out]


def _resident(shingling: Shingling, backend: Any, to_backend: Transfer) -> Sequence[Any]:
    rows = _sequences(shingling)
    if backend.NAME != "cuda":
        return (sets := _shingled(rows)).indptr, sets.ids
    prepared = backend.prepared(DeviceTexts(rows.indptr, to_backend(rows.ids)), shingling, reference)
    return (sets := backend.shingled(prepared, reference)).indptr, sets.ids


def _unchecked(scheme: Scheme, backend: Any, to_backend: Transfer) -> Sequence[Any]:
    """Hash without checks, where every third row has a bad id and must come out empty."""
    plan = _plan(scheme)
    ids = draw(0, Stream.ROUNDS, 12 * 70, bits=20).astype(np.uint32)
    ids[69 :: 3 * 70] = 2**20
    sets, out = SetBatch(to_backend(np.arange(13) * 70), to_backend(ids)), to_backend(np.empty((12, plan.k), np.uint32))
    if backend.NAME == "cuda":
        backend.hash_unchecked(sets, plan, 2**20 - 1, out)
    else:
        backend.hash_sets(sets, plan, 2**20 - 1, out)
        out[::3] = EMPTY
    return [out]


def _unchecked_weights(backend: Any, to_backend: Transfer) -> Sequence[Any]:
    """Hash a row in order, one in which ids repeat, and one with a bad weight, which must come out empty."""
    plan, weights = WeightedPlan(Scheme(kind=WEIGHTED, k=40)), np.arange(120, dtype=np.float32) % 7
    ids = np.concatenate([np.arange(40), np.arange(80) * 5 % 17])
    out = to_backend(np.full((3, plan.k), EMPTY, np.uint32))
    if backend.NAME == "cuda":
        weights[-1] = -1
        backend.hash_weighted_unchecked(SetBatch(*map(to_backend, (np.arange(4) * 40, ids, weights))), plan, out)
    else:
        backend.hash_weighted(weighted(SetBatch(np.arange(3) * 40, ids[:80], weights[:80])), plan, out[:2])
    return [out]


def _repeating(backend: Any, to_backend: Transfer) -> Sequence[Any]:
    """Find the repeats in rows that are out of order, of which the first and the last hold an id twice."""
    ids = np.arange(3 * 70) * 11 % 70
    ids[69], ids[140] = ids[0], ids[141]
    sets = SetBatch(to_backend(np.arange(4) * 70), to_backend(ids))
    return [backend.repeating_rows(sets).rows if backend.NAME == "cuda" else np.array([0, 2])]


def _linked(backend: Any, to_backend: Transfer) -> Sequence[Any]:
    keys, parents = draw(0, Stream.ROUNDS, 3 * 200, bits=9).reshape(3, -1) // 2 * 2**55, np.arange(200, dtype=np.int32)
    keys[:, ::4] = 0
    if backend.NAME == "cuda":
        backend.link_bands([to_backend(keys[:, :70]), keys[:, 70:]], parents, lambda: None)
    for band in keys if backend.NAME != "cuda" else ():
        backend.link(band, parents)
    return [functools.reduce(lambda roots, _: roots[roots], range(8), parents)]


def _measured(estimate: bool, threshold: float, backend: Any, to_backend: Transfer) -> Sequence[Any]:
    """Compare rows from every source, with repeats, stored zeros, and ids that a table might take for a mark."""
    ids: HostArray = draw(0, Stream.ROUNDS, 8 * 70, bits=1 if estimate else 6) - np.uint64(1)
    ids = ids & EMPTY if estimate else ids
    offsets = offsets_from(np.full(8, 70) if estimate else np.arange(35, 106, 10))
    values = None if estimate else np.resize(np.array([1, -0.0, 2], np.float32), len(ids))
    texts = from_tokens([] if estimate else [_prose(600), _prose(700), ":)", " :)"])
    sets = SetBatch(offsets, ids, values)
    taken = np.array([5, 0, 7])
    words = Sequences(texts.offsets, texts.data, Shingling())
    rows = [
        row.ids.tolist()
        for part in (sets[taken].without_zeros(), _shingled(words), SetBatch(offsets, ids))
        for row in (part[number : number + 1] for number in range(len(part)))
    ]
    pairs = np.array(list(itertools.combinations(range(len(rows)), 2)))
    if backend.NAME == "cuda":
        resident = Taken(DeviceSets(offsets, to_backend(ids), None if values is None else to_backend(values)), taken)
        parts: list[Rows] = [resident, *[words] * (not estimate), SetBatch(offsets, ids)]
        found = backend.similarities(parts, pairs, threshold, estimate, reference)
    elif estimate:
        left, right = np.array(rows)[pairs.T]
        found = ((left == right) & (left != EMPTY)).sum(axis=1) / (left & right != EMPTY).sum(axis=1)
    else:
        found = np.array([len({*rows[a]} & {*rows[b]}) / len({*rows[a], *rows[b]}) for a, b in pairs])
    return [found * (found >= threshold)]


def _set_bits(backend: Any, to_backend: Transfer) -> Sequence[Any]:
    """List the set bits of rows that have more bytes than a warp has lanes, from empty to full."""
    packed = draw(0, Stream.ROUNDS, 9 * 70, bits=8).astype(np.uint8).reshape(9, 70)
    packed[1], packed[2], packed[3, ::2] = 0, 255, 0
    rows = to_backend(packed) if backend.NAME == "cuda" else Strings(np.arange(10) * 70, packed.ravel())
    sets = backend.set_bits(rows).to_host().in_order_of_id()
    return sets.indptr, sets.ids


def _row_offsets(dtype: str, backend: Any, to_backend: Transfer) -> Sequence[Any]:
    lengths = draw(0, Stream.ROUNDS, 1200, bits=31).astype(dtype)
    return [backend.row_offsets(to_backend(lengths)) if backend.NAME == "cuda" else offsets_from(lengths)]


def _searched(is_weighted: bool, backend: Any) -> SetBatch:
    """Return rows with ties, whose ids repeat or else have weights of either sign. Some ids are in most rows."""
    offsets = offsets_from(np.arange(48) % 12 * 4 + 1)
    sets = SetBatch(offsets, draw(0, Stream.ROUNDS, int(offsets[-1]), bits=6) - np.uint64(1))
    if is_weighted:
        sets = sets.in_order_of_id()
        sets.values = (draw(1, Stream.ROUNDS, len(sets.ids), bits=10) - 200.5) / 7
    return backend.searchable(sets, reference) if backend.NAME == "cuda" else sets


def _nearest(goal: Goal, is_weighted: bool, backend: Any, to_backend: Transfer) -> Sequence[Any]:
    """Search rows against themselves and for other queries."""
    sets = _searched(is_weighted, backend)
    blocks = SearchBlock(np.arange(40)), SearchBlock(np.arange(30, 44), np.arange(42, 48), np.arange(40, 46))
    backend.nearest(sets, blocks, goal, lists := Lists.empty(46, 3, beside=sets.ids), lambda share: None)
    return lists


def _all_pairs(is_weighted: bool, backend: Any, to_backend: Transfer) -> Sequence[Any]:
    sets, rows, goal = _searched(is_weighted, backend), np.arange(24), Goal(COSINE, 0.3)
    blocks = [[SearchBlock(rows)]] if backend.NAME == "cuda" else [rows, None]
    found = joined(backend.all_pairs(sets, *blocks, goal))
    return [column[np.lexsort(found[:2])] for column in found]


def _sorted(backend: Any, to_backend: Transfer) -> Sequence[Any]:
    keys, edges = draw(0, Stream.ROUNDS, 100, bits=64), np.array([0, 1, 1, 30, 100])
    if backend.NAME == "cuda":
        return [backend.sorted_segments(to_backend(keys), edges)]
    return [np.concatenate([np.sort(segment) for segment in np.split(keys, edges)])]


def first_neighbors() -> Iterator[tuple[str, Check]]:
    yield "nearest", functools.partial(_nearest, Goal(Measure(7.0, 3.0, 10.0), 0.1), False)


def first_weighted_neighbors() -> Iterator[tuple[str, Check]]:
    yield "nearest_weighted", functools.partial(_nearest, Goal(COSINE.with_shrink(3), 0.1), True)


def first_sorting() -> Iterator[tuple[str, Check]]:
    yield "merge_runs", _sorted


def first_bits() -> Iterator[tuple[str, Check]]:
    yield "set_bits", _set_bits


def _text_check(shingling: Shingling, scheme: Scheme) -> tuple[str, Check]:
    bins = scheme.kind if scheme.kind == K_PERMUTATION else f"{scheme.n_permutations} x {scheme.bins} bins"
    title = f"shingles of {shingling.size} by {shingling.unit}, rule {shingling.rule}, k={scheme.k}, {bins}"
    return title, functools.partial(_hashed, shingling, scheme)


def first_texts() -> Iterator[tuple[str, Check]]:
    yield _text_check(Shingling(), Scheme(k=256))


def first_search() -> Iterator[tuple[str, Check]]:
    yield "link_rows", _linked
    yield "overlaps", functools.partial(_measured, False, 0.5)


def every_check() -> Iterator[tuple[str, Check]]:
    yield from first_texts()
    yield _text_check(Shingling(5, "word", 2), Scheme(k=256, n_permutations=4))
    yield _text_check(Shingling(40, "char"), Scheme(k=150, n_permutations=6))
    yield _text_check(Shingling(1, "code", 2), Scheme(k=5000))
    yield _text_check(Shingling(2), Scheme(k=2048))
    yield _text_check(Shingling(3, "token"), Scheme(k=64, bins="variable"))
    yield _text_check(Shingling(2, "code"), Scheme(k=40, kind=K_PERMUTATION, n_permutations=40))
    for scheme in (Scheme(k=100), Scheme(k=2048), Scheme(k=40, kind=K_PERMUTATION, n_permutations=40)):
        yield f"unchecked, {scheme.kind}, k={scheme.k}", functools.partial(_unchecked, scheme)
    yield "unchecked, weighted", _unchecked_weights
    yield "any_repeats", _repeating
    for dtype in ("int32", "int64"):
        yield f"row_offsets, {dtype}", functools.partial(_row_offsets, dtype)
    yield "texts on the device", functools.partial(_resident, Shingling())
    yield from first_bits()
    yield from first_neighbors()
    yield "nearest, cosine", functools.partial(_nearest, Goal(COSINE), False)
    yield "nearest, pairs", functools.partial(_all_pairs, False)
    yield from first_weighted_neighbors()
    yield "nearest_weighted, pairs", functools.partial(_all_pairs, True)
    yield from first_sorting()
    yield from first_search()
    yield "overlaps of signatures", functools.partial(_measured, True, 0.0)
