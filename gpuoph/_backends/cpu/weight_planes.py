"""Weighted rows that are ready for an exact search: the host's side of kernels/cpu/neighbors/weight_planes.h."""

import threading
from typing import NamedTuple

import numpy as np

from gpuoph._backends.cpu.lists import HOME, NO_MEMBERS, TILE, NumberedRows, Usage, aligned_zeros, id_table
from gpuoph._backends.cpu.native import Arguments, library
from gpuoph._backends.cpu.results import NO_REVERSE_LISTS, Searched
from gpuoph._base.arrays import HostArray, offsets_from
from gpuoph._core import costs
from gpuoph._core.measures import Kind
from gpuoph._core.sets import SetBatch

MOST_WORK = 1 << 28  # of one call: about a quarter of a second, since Ctrl-C gets through between calls
_WIDEST_BLOCK, _MOST_PLANES = 128, 65534  # as in kernels/cpu/neighbors/weight_planes.h
_PLANE_BYTES_AN_ID = 24  # at most, so that memory follows the input
_FLOAT_RANGE = 2.0**60  # of weights that stay exact as float32 when their row is scaled
_HIGH_FLOOR = 0.4  # from which long lists can be skipped

_ROW_SIZE = np.dtype([("scale", "f8"), ("size", "f8")])
_TILE = np.dtype([("step", "f8"), ("bounds", "f4", 4)])
_NO_RANKS, _NO_FLOATS, _NO_DOUBLES = np.empty(0, np.int64), np.empty(0, np.float32), np.empty(0)
_OUTSIDERS = Arguments(_NO_RANKS, False, 0, NO_REVERSE_LISTS)


class _QueryCosts(NamedTuple):
    """The nanoseconds of a query like the average row, with an exact index and with a rounded one."""

    exact: float
    rounded: float

    @classmethod
    def of(cls, counts: HostArray, frequent: HostArray, n_rows: int, n: int) -> "_QueryCosts":
        n_postings, n_spared = (float(np.square(some).sum()) / n_rows for some in (counts, frequent))
        n_rare, with_planes = n_postings - n_spared, min(1.0, float(frequent.sum()) / n_rows)
        finding = costs.LISTED_SUM_NS * (2 if n_rows > costs.MOST_CACHED_SUMS else 1)
        exact = n_postings * costs.WEIGHT_POSTING_NS + min(n_postings * finding, n_rows * costs.SUMMED_ROW_NS)
        in_tiles = n_rows * costs.WEIGHT_PAIR_NS
        by_lists = min(in_tiles, n_rare * costs.LISTED_SUM_NS)
        adding = n_rare * costs.WEIGHT_POSTING_NS + float(frequent.sum()) * costs.WEIGHT_PLANE_NS
        comparing = min(n, n_rows) * (costs.COMPARED_ROW_NS + costs.COMPARED_ID_NS * float(counts.sum()) / n_rows)
        return cls(exact, adding + with_planes * in_tiles + (1 - with_planes) * by_lists + comparing)


def _fits_float32(weights: HostArray) -> bool:
    with np.errstate(over="ignore"):
        if not all((some.astype(np.float32) == some).all() for some in (weights[:64], weights)):
            return False
    magnitudes = abs(weights)
    return bool(magnitudes.min() >= 1 / _FLOAT_RANGE and magnitudes.max() <= _FLOAT_RANGE)


class _Workspace(threading.local):
    def __init__(self, is_exact: bool, n_ranks: int, n_numbers: int) -> None:
        self.n_searched = np.zeros(1, np.int64)
        if is_exact:
            arrays = np.zeros(n_ranks), _NO_FLOATS, _NO_DOUBLES
        else:
            arrays = _NO_DOUBLES, np.full(n_ranks, -0.0, np.float32), np.zeros(n_numbers)
        self.arguments = Arguments(*arrays, MOST_WORK, self.n_searched)


class WeightIndex:
    """Planes and lists for some rows of `sets`, whose values are weights as `for_comparing` gives them.

    Unless it is kept, it refers to the arrays of `sets`. The labels must rise.
    """

    def __init__(self, sets: SetBatch, rows: HostArray, labels: HostArray, kind: Kind, usage: Usage) -> None:
        firsts = np.empty(len(rows), np.int64)
        library.find_copies(sets.indptr, sets.ids, rows, sets.values, firsts)
        is_first = firsts == np.arange(len(rows))
        originals = rows[is_first]
        numbered, n_ranks = NumberedRows(sets, originals), len(originals)
        least_count = max(costs.FEWEST_PLANE_MEMBERS, n_ranks // costs.ROWS_PER_WEIGHT_PLANE_MEMBER)
        frequent = numbered.counts[numbered.counts >= least_count]
        self.query_costs = _QueryCosts.of(numbered.counts, frequent, n_ranks, usage.n)
        can_skip = usage.floor >= _HIGH_FLOOR and kind != Kind.DOT and usage.n <= costs.MOST_REVERSE_LIST_ROWS
        self.is_exact = usage.is_kept or not (can_skip or self.query_costs.rounded < self.query_costs.exact)
        self.n_padded = -(-n_ranks // _WIDEST_BLOCK) * _WIDEST_BLOCK
        affordable = max(1 << 20, _PLANE_BYTES_AN_ID * len(numbered.members)) // (2 * self.n_padded)
        lists = numbered.lists(least_count, 0 if self.is_exact else min(len(frequent), affordable, _MOST_PLANES))

        self.rows, self.first_labels = np.empty(len(rows), np.int64), np.zeros(n_ranks + 1, np.uint32)
        by_rank = self.rows, self.first_labels, np.empty(n_ranks, _ROW_SIZE), np.empty(self.n_padded, np.float32)
        shared = *lists, kind, self.is_exact, *by_rank, np.empty(1), np.empty(0 if usage.is_kept else n_ranks, HOME)
        made = Arguments(*shared, *self._arrays(sets, n_ranks, *lists[1:]))
        ranks = np.empty(n_ranks, np.int64)
        library.build_weight_planes(
            sets.indptr, sets.ids, originals, sets.values, numbered.ends, ranks, numbered.members, made
        )
        self._index = Arguments(NO_MEMBERS if usage.is_kept else numbered.members, made)
        self._table, self._ids = id_table(numbered.ids), numbered.ids
        self._workspace = _Workspace(self.is_exact, self.n_padded, len(numbered.ids))

        ranks = ranks[np.cumsum(is_first)[firsts] - 1]
        order = np.argsort(ranks * len(rows) + np.arange(len(rows)))
        self.rows[:], self.first_labels[1:] = labels[order], np.bincount(ranks).cumsum()
        self.sizes = sets.lengths_of(rows).astype(np.uint32)[order]
        if not usage.is_kept:
            self._sets, self._set_rows, self._ranks = sets, rows[order], ranks[order]

    def _arrays(self, sets: SetBatch, n_ranks: int, postings: HostArray, n_planes: int) -> tuple[HostArray, ...]:
        """Return the arrays that differ between an exact index and a rounded one."""
        weights = np.asarray(sets.values)
        if self.is_exact:
            # Looking at every weight would cost more than it saves if the rows are a small part of the sets.
            is_narrow = len(weights) <= 8 * len(postings) and _fits_float32(weights)
            exact = np.empty(len(postings), np.float32 if is_narrow else np.float64), np.empty(self.n_padded)
            unused = _NO_FLOATS, np.empty(0, _TILE), np.empty(0, np.uint16), _NO_RANKS, _NO_DOUBLES
            return *exact, *unused
        return (
            np.empty(len(postings), np.float32),
            _NO_DOUBLES,
            np.empty(self.n_padded, np.float32),
            np.empty(-(-n_ranks // TILE), _TILE),
            aligned_zeros(self.n_padded * n_planes, np.uint16),
            np.empty(n_ranks, np.int64),
            weights,
        )

    def expect_others(self) -> None:
        pass

    def costs(self, lengths: HostArray, n: int) -> HostArray:
        """Return zeros: the work depends on the weights, so the library counts it, and stops by itself."""
        return np.zeros(len(lengths))

    @property
    def query_ns(self) -> float:
        """Return what it costs an average row to meet all the others."""
        return self.query_costs.exact if self.is_exact else self.query_costs.rounded

    def _search(self, handler: Arguments, *queries: object) -> Searched:
        n_pairs = library.nearest_weighted(*queries, self._table, self._index, self._workspace.arguments, handler)
        return Searched(int(self._workspace.n_searched[0]), n_pairs)

    def search(self, asked: SetBatch, queries: HostArray, list_numbers: HostArray, handler: Arguments) -> Searched:
        return self._search(handler, asked.indptr, asked.ids, queries, asked.values, queries, list_numbers, _OUTSIDERS)

    def _search_own(self, positions: slice, handler: Arguments, *reach: object) -> Searched:
        sets, labels = self._sets, self.rows[positions]
        queries = sets.indptr, sets.ids, self._set_rows[positions], sets.values, labels, labels
        return self._search(handler, *queries, self._ranks[positions], *reach)

    def search_within(self, only_earlier: bool, positions: slice, handler: Arguments) -> Searched:
        return self._search_own(positions, handler, only_earlier, 0, NO_REVERSE_LISTS)

    def search_wave(self, wave: slice, reverse: Arguments, positions: slice, handler: Arguments) -> Searched:
        """Search for some rows of a wave of ranks, among that wave and the earlier ones."""
        return self._search_own(positions, handler, False, wave.stop, reverse)

    def positions_of(self, wave: slice) -> slice:
        return slice(int(self.first_labels[wave.start]), int(self.first_labels[wave.stop]))

    def end_wave(self, wave: slice, reverse: Arguments, handler: Arguments) -> None:
        """Open the lists of a wave to the later ones."""
        library.end_weighted_wave(wave.start, wave.stop, self._index, reverse, handler)

    @property
    def n_ranks(self) -> int:
        return len(self.first_labels) - 1

    def sets(self) -> SetBatch:
        """Return the rows of an exact index in order of label, each in order of id."""
        indptr = offsets_from(self.sizes[self.first_labels[:-1]].astype(np.int64))
        ids, weights = np.empty(indptr[-1], np.uint64), np.empty(indptr[-1])
        library.unpack_weight_planes(self._index, self._ids, np.argsort(self._ids), indptr[:-1].copy(), ids, weights)
        ranks = np.repeat(np.arange(self.n_ranks), np.diff(self.first_labels))
        return SetBatch(indptr, ids, weights)[ranks[np.argsort(self.rows)]]
