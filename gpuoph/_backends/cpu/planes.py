"""Plain rows that are ready for an exact search: the host's side of kernels/cpu/neighbors/planes.h."""

import functools
import math
import threading
from typing import NamedTuple

import numpy as np

from gpuoph._backends.cpu.lists import NO_MEMBERS, TILE, NumberedRows, Usage, aligned_zeros, id_table
from gpuoph._backends.cpu.native import Arguments, library
from gpuoph._backends.cpu.results import NO_REVERSE_LISTS, Searched
from gpuoph._base.arrays import HostArray, offsets_from
from gpuoph._core import costs
from gpuoph._core.sets import SetBatch

_STRIDE, _LANE_ROWS = 128, 32  # as in kernels/cpu/neighbors/planes.h
_PLANE_BYTES_AN_ID, _KEPT_PLANE_BYTES_AN_ID = 16, 7  # at most, so that memory follows the input
_MOST_PLANES = 1 << 22
_LONG_QUERY = 256  # ids, from which its counts no longer stay in registers
_RESULT_COST = 10_000  # of a row that enters a list, where one id against one row costs 1


def _n_listed(n: int, n_met: float) -> float:
    """Return how many of the rows that a query meets enter its list at some time."""
    return min(n_met, n * (1 + math.log(n_met / n))) if 0 < n < n_met else min(n, n_met)


class _QueryCosts(NamedTuple):
    """The nanoseconds in which a query like the average row meets all rows: by lists alone, and with planes."""

    by_lists: float
    with_planes: float
    marking: float  # more with planes, for the rows that enter its list

    @classmethod
    def of(cls, counts: HostArray, frequent: HostArray, n_rows: int, n: int) -> "_QueryCosts":
        n_postings, n_spared = (float(np.square(some).sum()) / n_rows for some in (counts, frequent))
        n_met = min(n_rows, n_postings)
        by_lists = n_postings * costs.COUNTED_POSTING_NS + n_met * costs.COUNTED_ROW_NS
        in_tiles = n_rows * costs.TILE_PAIR_NS + costs.SEARCH_PLANE_NS * float(frequent.sum())
        with_planes = in_tiles + (n_postings - n_spared) * costs.POSTING_NS
        return cls(by_lists, with_planes, _n_listed(n, n_met) * costs.MARKED_ROW_NS)


class _Workspace(threading.local):
    def __init__(self, n_rows: int) -> None:
        self.counts = Arguments(np.zeros(n_rows, np.uint32))


class PlaneIndex:
    """Bit planes and lists for some rows of `sets`, known by their labels."""

    def __init__(self, sets: SetBatch, rows: HostArray, labels: HostArray, usage: Usage) -> None:
        n_rows, n_tiles, numbered = len(rows), -(-len(rows) // TILE), NumberedRows(sets, rows)
        least_count = max(costs.FEWEST_PLANE_MEMBERS, n_rows // costs.ROWS_PER_PLANE_MEMBER)
        frequent, n_ids = numbered.counts[numbered.counts >= least_count], len(numbered.members)
        most_bytes = _KEPT_PLANE_BYTES_AN_ID * n_ids if usage.is_kept else max(1 << 20, _PLANE_BYTES_AN_ID * n_ids)
        n_planes = min(len(frequent), most_bytes // (n_tiles * TILE // 8), _MOST_PLANES)
        by_lists, with_planes, marking = _QueryCosts.of(numbered.counts, frequent, n_rows, usage.n)
        self._has_planes = n_planes > 0 and with_planes + marking < by_lists
        self.n_ranks, self.query_ns = n_rows, with_planes if self._has_planes else by_lists
        lists = numbered.lists(least_count, n_planes if self._has_planes else 0)
        self.rows, self.sizes = np.empty(n_rows, np.int64), np.empty(n_rows, np.uint32)
        begins = np.empty(n_rows, np.uint32)
        tiles = (
            np.empty(-(-n_rows // _STRIDE), np.int64),
            np.empty(n_tiles * TILE // _LANE_ROWS, np.uint32),
            aligned_zeros(n_tiles * lists[-1] * TILE // 8, np.uint8),
        )
        self._planes = Arguments(numbered.members, *lists, self.rows, self.sizes, begins, *tiles)
        library.build_planes(numbered.ends, labels, self._planes)
        if usage.is_kept:
            self._planes = Arguments(NO_MEMBERS, *lists, self.rows, self.sizes, NO_MEMBERS, *tiles)
        self._ids, self._workspace = numbered.ids, _Workspace(n_rows)
        self._mean_count = float(np.square(numbered.counts).sum()) / max(1, n_ids)

    @functools.cached_property
    def _for_others(self) -> Arguments:
        return Arguments(id_table(self._ids), self._planes)

    def expect_others(self) -> None:
        """Prepare for queries from other sets. Call this before threads share the index."""
        self._for_others  # noqa: B018

    def costs(self, lengths: HostArray, n: int) -> HostArray:
        """Return about what queries of these lengths cost, with lists of n. They share tiles, so none can stop."""
        n_rows = len(self.rows)
        if self._has_planes:
            counting = lengths * np.where(lengths < _LONG_QUERY, 1.0, 3.0) * n_rows
        else:
            counting = lengths * self._mean_count * costs.POSTING_NS / costs.SEARCH_PLANE_NS
        return np.asarray(counting + _RESULT_COST * _n_listed(n, n_rows))

    def search(self, asked: SetBatch, queries: HostArray, list_numbers: HostArray, handler: Arguments) -> Searched:
        searched = self._for_others, self._workspace.counts
        return Searched(
            len(queries), library.nearest(asked.indptr, asked.ids, queries, list_numbers, *searched, handler)
        )

    def _search_own(self, ranks: slice, handler: Arguments, *reach: object) -> Searched:
        n_pairs = library.nearest_within(ranks.start, ranks.stop, *reach, self._planes, self._workspace.counts, handler)
        return Searched(ranks.stop - ranks.start, n_pairs)

    def search_within(self, only_earlier: bool, ranks: slice, handler: Arguments) -> Searched:
        return self._search_own(ranks, handler, only_earlier, self.n_ranks, NO_REVERSE_LISTS)

    def search_wave(self, wave: slice, reverse: Arguments, ranks: slice, handler: Arguments) -> Searched:
        """Search for some rows of a wave of ranks, among that wave and the earlier ones."""
        return self._search_own(ranks, handler, False, wave.stop, reverse)

    def positions_of(self, wave: slice) -> slice:
        return wave

    def end_wave(self, wave: slice, reverse: Arguments, handler: Arguments) -> None:
        """Open the lists of a wave to the later ones."""
        library.end_wave(wave.start, wave.stop, self._planes, reverse, handler)

    def sets(self) -> SetBatch:
        """Return the rows in order of label, each in order of id."""
        order = np.argsort(self.rows)
        indptr, starts = offsets_from(self.sizes[order].astype(np.int64)), np.empty(len(order), np.int64)
        starts[order], ids = indptr[:-1], np.empty(indptr[-1], np.uint64)
        library.unpack_planes(self._planes, self._ids, np.argsort(self._ids), starts, ids)
        return SetBatch(indptr, ids)
