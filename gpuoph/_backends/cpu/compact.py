"""An index's compact rows on the CPU: writing them, and ranking all of them for a query."""

import threading

import numpy as np

from gpuoph._backends.contract import Goal, Lists, Ranking
from gpuoph._backends.cpu import neighbors, signatures, tasks
from gpuoph._backends.cpu.lists import TILE, Usage
from gpuoph._backends.cpu.native import GAVE_UP, Arguments, library, over_rows
from gpuoph._backends.cpu.planes import PlaneIndex
from gpuoph._backends.cpu.results import result_handler
from gpuoph._base.arrays import HostArray, offsets_from
from gpuoph._base.errors import FormatError
from gpuoph._core.compact import CompactRows
from gpuoph._core.costs import MOST_FILLED_FOR_PLANES, MOST_SCANNED_QUERIES
from gpuoph._core.measures import Measure
from gpuoph._core.seeds import mix
from gpuoph._core.sets import SetBatch

_BOUND = Goal(Measure(1.0, 0.0))  # see Estimates in kernels/cpu/neighbors/result_handler.h


def _described(source: CompactRows) -> Arguments:
    return Arguments(source.words, source.offsets, source.k)


def _checked(*statuses: int) -> None:
    if GAVE_UP in statuses:
        raise FormatError("the index is damaged: a row cannot be read")


def survey_rows(source: CompactRows, rows: HostArray, weights: HostArray) -> tuple[HostArray, HostArray]:
    n_filled, sums = np.empty(len(rows), np.int64), np.empty(len(rows), np.uint64)

    def survey(some: slice) -> int:
        return library.survey_rows(_described(source), rows[some], weights, n_filled[some], sums[some])

    _checked(*over_rows(survey, len(rows), source.k))
    return n_filled, sums


def write_rows(source: CompactRows, rows: HostArray, offsets: HostArray, words: HostArray) -> None:
    def write(some: slice) -> int:
        return library.write_rows(_described(source), rows[some], offsets[some.start : some.stop + 1], words)

    _checked(*over_rows(write, len(rows), source.k))


def _lengths(source: CompactRows, rows: HostArray) -> HostArray:
    lengths = np.zeros(len(source), np.int64)
    lengths[rows] = survey_rows(source, rows, np.zeros(source.k, np.uint32))[0]
    return lengths


def _as_sets(source: CompactRows, lengths: HostArray) -> SetBatch:
    offsets = offsets_from(lengths)
    ids = np.empty(offsets[-1], np.uint64)
    _checked(library.list_filled_bins(_described(source), np.flatnonzero(lengths), ids))
    return SetBatch(offsets, ids)


class Ranker:
    """A ranker that scans the rows for the first few queries, and then builds bit planes if the rows are short."""

    def __init__(self, source: CompactRows) -> None:
        self._source, self._building, self._is_new = source, threading.Lock(), True
        self._indexes: list[PlaneIndex] | None = None

    def _built(self) -> list[PlaneIndex]:
        source, rows = self._source, self._source.not_copies()
        sample = rows[mix(np.arange(1000, dtype=np.uint64)) % np.uint64(len(rows))]
        if survey_rows(source, sample, np.zeros(source.k, np.uint32))[0].mean() > MOST_FILLED_FOR_PLANES:
            return []
        sets = _as_sets(source, lengths := _lengths(source, rows))
        rows = np.flatnonzero(lengths)
        parts = neighbors.parts_of(sets, rows, neighbors.IDS_AT_ONCE) if len(rows) else []
        indexes = [PlaneIndex(sets, rows[part], rows[part], Usage()) for part in parts]
        for index in indexes:
            index.expect_others()
        return indexes

    def _planes(self, n_queries: int) -> list[PlaneIndex]:
        """Return the planes if they are worth having. While another thread builds them, this one scans."""
        is_worth_it = len(self._source) >= TILE and (n_queries > MOST_SCANNED_QUERIES or not self._is_new)
        self._is_new = False
        if self._indexes is None and is_worth_it and self._building.acquire(blocking=False):
            try:
                self._indexes = self._built()
            finally:
                self._building.release()
        return self._indexes or []

    def __call__(self, queries: HostArray, n: int, is_alive: HostArray) -> tuple[HostArray, HostArray]:
        source = self._source
        if not (indexes := self._planes(len(queries))):
            return signatures.best_among(queries, source, Ranking(source.k, 0, 0.0, n, 0.0, is_alive=is_alive))
        whole, every = CompactRows.of_whole(queries), np.arange(len(queries))
        asked, lists = _as_sets(whole, _lengths(whole, every)), Lists.empty(len(queries), n)
        handler = result_handler(_BOUND, False, lists, estimates=Arguments(queries, _described(source), is_alive))
        for index in indexes:
            tasks.run(tasks.for_queries(index, asked, every, every, n), handler)
        return lists
