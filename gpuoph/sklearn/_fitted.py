"""Rows that are kept ready for queries, and lists of neighbours as scikit-learn has them: always full."""

import functools
from collections.abc import Callable

import numpy as np

from gpuoph._backends import dispatch
from gpuoph._backends.contract import Goal, Lists
from gpuoph._base.arrays import HostArray
from gpuoph._core import weights
from gpuoph._core.measures import Measure
from gpuoph._core.sets import SetBatch
from gpuoph._jobs.ready_sets import stacked
from gpuoph._search.neighbors import passes
from gpuoph._search.neighbors.search import Reports, Request, nearest
from gpuoph._search.neighbors.searchers import InMemory

Search = Callable[[SetBatch, int], Lists]


def _search_of(sets: SetBatch, measure: Measure) -> Search:
    index = dispatch.for_host("auto").neighbor_index(sets, 0, Goal(measure), 10)

    def search(asked: SetBatch, n: int) -> Lists:
        lists = Lists.empty(len(asked), n)
        index.improve(asked, lists)
        return lists

    return search


def _with_weights(sets: SetBatch) -> SetBatch:
    return weights.for_comparing(sets) if sets.values is None else sets


def _sizes_of(sets: SetBatch) -> HostArray:
    """Count each row's different ids."""
    indptr = (sets.in_order_of_id() if dispatch.for_host("auto").any_repeats(sets) else sets).indptr
    return np.asarray(indptr[1:] - indptr[:-1])


def _stacked(first: SetBatch, second: SetBatch) -> SetBatch:
    are_plain = first.values is None and second.values is None
    return stacked(first, second) if are_plain else stacked(_with_weights(first), _with_weights(second))


def _without(lists: Lists, query_rows: HostArray) -> Lists:
    """Shorten each list by leaving out the query's row, or else the last."""
    is_left_out = lists.rows == query_rows[:, None]
    is_left_out[:, -1] |= ~is_left_out.any(axis=1)
    return Lists(*(array[~is_left_out].reshape(len(query_rows), -1) for array in lists))


def _fill_up(lists: Lists, short: HostArray, excludes_self: bool) -> None:
    """Fill up short lists with the lowest rows that are not listed, which share nothing with the query."""
    rows, n = lists.rows[short], lists.rows.shape[1]
    is_taken = np.zeros((len(short), n + 2), bool)  # the last column stands for every other row, and for -1
    np.put_along_axis(is_taken, np.minimum(rows, n + 1), True, axis=1)
    if excludes_self:
        is_taken[np.arange(len(short)), np.minimum(short, n + 1)] = True
    turns = np.cumsum(rows < 0, axis=1) - 1
    free = np.take_along_axis(np.argsort(is_taken, axis=1, kind="stable"), turns, axis=1)
    lists.rows[short] = np.where(rows < 0, free, rows)


class FittedRows:
    """The rows that an estimator searches. Their sets have values only if these count, and are not all ones."""

    def __init__(self, sets: SetBatch, measure: Measure) -> None:
        self.sets, self.measure = sets, measure
        self._sizes = _sizes_of(sets) if sets.values is None else np.zeros(0, np.int64)

    @functools.cached_property
    def search(self) -> Search:
        return _search_of(self.sets, self.measure)

    @functools.cached_property
    def _weighted_search(self) -> Search:
        """Return a search for queries that have weights among rows that have none."""
        return _search_of(_with_weights(self.sets), self.measure)

    @functools.cached_property
    def _empty_rows(self) -> HostArray:
        return np.flatnonzero(np.diff(self.sets.indptr) == 0)

    def _distances(self, asked: SetBatch, lists: Lists) -> HostArray:
        distances: HostArray = 1 - lists.similarities
        if self.sets.values is None and asked.values is None:
            is_between = (distances > 0) & (distances < 1)
            sizes = (self._sizes if asked is self.sets else _sizes_of(asked))[is_between.nonzero()[0]]
            others = self._sizes[lists.rows[is_between]]
            distances[is_between] = self.measure.distance(lists.similarities[is_between], sizes, others)
            np.maximum.accumulate(distances, axis=1, out=distances)  # equal irrational values may round apart
        return distances

    def _exact(self, asked: SetBatch, n: int) -> Lists:
        if self.sets.values is not None:
            lists = self.search(_with_weights(asked), n)
        else:
            lists = (self.search if asked.values is None else self._weighted_search)(asked, n)
        if not self.measure.is_cosine and len(equal := self._empty_rows[:n]):  # as SciPy has it
            is_empty = np.diff(asked.indptr) == 0
            lists.rows[is_empty, : len(equal)] = equal
            lists.similarities[is_empty, : len(equal)] = 1.0
        return lists

    def _at_once(self, asked: SetBatch | None, n: int, recall: float | None) -> Lists:
        """Search as `nearest_neighbors` does, which builds its indexes anew."""
        sets = self.sets if asked is None else _stacked(self.sets, asked)
        request = Request(n, Goal(self.measure), recall)
        found = nearest(InMemory(sets, "auto"), len(self.sets), asked is not None, request, Reports())
        lists, queries = Lists(found.rows, found.similarity), self.sets if asked is None else asked
        # What fills a list up is said to share nothing, which only an exact search can tell.
        is_unsure = lists.rows[:, -1] < 0 if found.n_passes else np.diff(queries.indptr) == 0
        if len(unsure := np.flatnonzero(is_unsure)):
            again = self._exact(queries[unsure], n + (asked is None))
            lists.rows[unsure], lists.similarities[unsure] = _without(again, unsure) if asked is None else again
        return lists

    def neighbors(self, asked: SetBatch | None, n: int, recall: float | None) -> tuple[HostArray, HostArray]:
        """Return the neighbours' distances and rows. Without queries, each row is left out of its list."""
        if asked is None or (recall is not None and len(asked) > passes.BLOCK_ROWS):
            lists = self._at_once(asked, n, recall)
        else:
            lists = self._exact(asked, n)
        if len(short := (lists.rows[:, -1] < 0).nonzero()[0]):
            _fill_up(lists, short, asked is None)
        return self._distances(self.sets if asked is None else asked, lists), lists.rows
