"""Rows that are kept ready for queries, and lists of neighbours as scikit-learn has them: always full."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpuoph._backends.contract import Goal, Lists
from gpuoph._base.arrays import HostArray, row_slices
from gpuoph._core.measures import Measure
from gpuoph._core.sets import SetBatch
from gpuoph._readers.memory import samples
from gpuoph._readers.reader import SampleRow
from gpuoph._search.neighbors import passes
from gpuoph._search.neighbors.search import Reports, Request, nearest
from gpuoph._search.neighbors.searchers import InMemory
from gpuoph.sklearn import _segments
from gpuoph.sklearn._segments import Segment

_LISTED_AT_ONCE = 1 << 20  # rows, while those with a negative cosine are sought
_IN_CACHE = 1 << 14  # distances


def _without(lists: Lists, query_rows: HostArray) -> Lists:
    """Shorten each list by leaving out the query's row, or else the last."""
    is_left_out = lists.rows == query_rows[:, None]
    is_left_out[:, -1] |= ~is_left_out.any(axis=1)
    return Lists(*(array[~is_left_out].reshape(len(query_rows), -1) for array in lists))


def _fill_up(lists: Lists, short: HostArray, excludes_self: bool) -> None:
    """Fill up short lists with the lowest rows that are not listed, which share nothing with the query."""
    rows, n = lists.rows[short], lists.rows.shape[1]
    is_missing = rows < 0
    n_missing = np.count_nonzero(is_missing, axis=1)
    is_free = np.ones((len(short), n + 2), bool)  # the last column stands for every other row, and for -1
    taken = np.where(is_missing, n + 1, np.minimum(rows, n + 1))
    is_free.ravel()[taken + np.arange(len(short))[:, None] * (n + 2)] = False
    if excludes_self:
        is_free[np.arange(len(short)), np.minimum(short, n + 1)] = False
    owners, free = np.divmod(np.flatnonzero(is_free), n + 2)
    turns = np.arange(len(free)) - owners.searchsorted(np.arange(len(short)))[owners]
    rows[is_missing] = free[turns < n_missing[owners]]
    lists.rows[short] = rows


class FittedRows:
    """The rows that an estimator searches at one moment. Sets have values only if these count, and are not all ones."""

    def __init__(self, segments: Sequence[Segment], measure: Measure) -> None:
        self._segments, self.measure, self.n_rows = segments, measure, segments[-1].end_row
        self._on_gpu = segments[0].on_gpu
        self._has_negatives = any(segment.has_negatives for segment in segments)
        self._are_counts_known = not (measure.shrink or any(segment.has_weights for segment in segments))
        # Two empty rows are equal, as SciPy has it, unless the formula gives them a similarity of 0.
        are_empty_rows_equal = not (measure.is_cosine or measure.shrink)
        self._has_equal_empty_rows = are_empty_rows_equal and any(segment.has_empty_rows for segment in segments)

    @classmethod
    def indexed(cls, sets: SetBatch, measure: Measure, n: int, on_gpu: bool = False) -> "FittedRows":
        """Index some rows for lists of about n. The result shares no memory with them."""
        return cls(_segments.extended([], sets, Goal(measure), n, on_gpu), measure)

    @classmethod
    def deferred(cls, sets: SetBatch, measure: Measure, n: int, on_gpu: bool = False) -> "FittedRows":
        """Keep some rows, which nobody may change, and leave their indexing to the first query."""
        return cls([Segment(sets, 0, Goal(measure), n, on_gpu)], measure)

    def extended(self, sets: SetBatch, n: int) -> "FittedRows":
        """Return these rows and some more, which are indexed for lists of about n."""
        return FittedRows(_segments.extended(self._segments, sets, Goal(self.measure), n, self._on_gpu), self.measure)

    def sets(self) -> SetBatch:
        """Return all the rows, which may take a copy."""
        return _segments.joined(self._segments)

    def sample_rows(self) -> list[SampleRow]:
        first = (segment for segment in self._segments if segment.first_row < samples.MOST_ROWS)
        return [row for segment in first for row in segment.sample_rows][: samples.MOST_ROWS]

    def _sizes_at(self, rows: HostArray) -> HostArray:
        if len(self._segments) == 1:
            return np.asarray(self._segments[0].sizes[rows])
        sizes = np.empty(rows.shape, np.int64)
        for segment in self._segments:
            is_inside = (segment.first_row <= rows) & (rows < segment.end_row)
            sizes[is_inside] = segment.sizes[rows[is_inside] - segment.first_row]
        return sizes

    def _distances(self, asked: SetBatch | None, lists: Lists) -> HostArray:
        distances: HostArray = 1 - lists.similarities
        if self._are_counts_known and (asked is None or asked.values is None):
            sizes = self._sizes_at(np.arange(self.n_rows)) if asked is None else _segments.sizes_of(asked)
            for span in row_slices(len(distances), distances.shape[1], _IN_CACHE):
                with np.errstate(invalid="ignore", divide="ignore"):  # for empty rows, which are left as they are
                    exact = self.measure.distance(
                        lists.similarities[span], sizes[span, None], self._sizes_at(lists.rows[span])
                    )
                np.copyto(distances[span], exact, where=(distances[span] > 0) & (distances[span] < 1))
            np.maximum.accumulate(distances, axis=1, out=distances)  # equal irrational values may round apart
        return distances

    def _exact(self, asked: SetBatch, n: int) -> Lists:
        lists = Lists.empty(len(asked), n)
        if len(asked.ids):  # or else no index need be built
            for segment in self._segments:
                segment.improve(asked, lists)
        if self._has_equal_empty_rows and (is_empty := asked.indptr[1:] == asked.indptr[:-1]).any():
            equal = np.concatenate([segment.empty_rows[:n] for segment in self._segments])[:n]
            lists.rows[is_empty, : len(equal)] = equal
            lists.similarities[is_empty, : len(equal)] = 1.0
        return lists

    def _at_once(self, queries: SetBatch, are_fitted: bool, n: int, recall: float | None) -> Lists:
        """Search as `nearest_neighbors` does, which builds its indexes anew."""
        sets = queries if are_fitted else _segments.joined(self._segments, queries)
        request = Request(n, Goal(self.measure), recall)
        searcher = InMemory(sets, "cuda" if self._on_gpu else "auto")
        found = nearest(searcher, self.n_rows, not are_fitted, request, Reports())
        lists = Lists(found.rows, found.similarity)
        # What fills a list up is said to share nothing, which only an exact search can tell.
        is_unsure = lists.rows[:, -1] < 0 if found.n_passes else np.diff(queries.indptr) == 0
        if len(unsure := np.flatnonzero(is_unsure)):
            again = self._exact(queries[unsure], n + are_fitted)
            lists.rows[unsure], lists.similarities[unsure] = _without(again, unsure) if are_fitted else again
        return lists

    def _opposed(self, asked: SetBatch, queries: HostArray, n: int) -> Iterator[tuple[int, HostArray, HostArray]]:
        """Yield each query that has a negative cosine with some rows, with all those rows and their cosines."""
        n = min(n, self.n_rows + 1)
        for start in range(0, len(queries), step := max(1, _LISTED_AT_ONCE // n)):
            some = queries[start : start + step]
            sets = _segments.with_weights(asked[some])
            found = self._exact(SetBatch(sets.indptr, sets.ids, -np.asarray(sets.values)), n)
            counts = np.count_nonzero(found.rows >= 0, axis=1)
            for number in np.flatnonzero((counts > 0) & (counts < n)):
                listed = number, slice(counts[number])
                yield int(some[number]), found.rows[listed], -found.similarities[listed]
            yield from self._opposed(asked, some[counts == n], 8 * n)

    def _fill_up_signed(self, lists: Lists, asked: SetBatch, short: HostArray, excludes_self: bool) -> None:
        """Fill up the short lists that meet negative cosines: with the rows at 0, and then with the least negative."""
        n = lists.rows.shape[1]
        for query, opposed, cosines in self._opposed(asked, short, 4 * n):
            n_listed = np.count_nonzero(lists.rows[query] >= 0)
            taken = np.concatenate([lists.rows[query, :n_listed], opposed, np.full(int(excludes_self), query)])
            orthogonal = np.setdiff1d(np.arange(min(self.n_rows, n + len(taken))), taken, assume_unique=True)
            order = np.lexsort((opposed, -cosines))
            lists.rows[query, n_listed:] = np.append(orthogonal, opposed[order])[: n - n_listed]
            lists.similarities[query, n_listed:] = np.append(np.zeros(len(orthogonal)), cosines[order])[: n - n_listed]

    def neighbors(self, asked: SetBatch | None, n: int, recall: float | None) -> tuple[HostArray, HostArray]:
        """Return the neighbours' distances and rows. Without queries, each row is left out of its list."""
        queries = self.sets() if asked is None else asked
        if asked is None or (recall is not None and len(asked) > passes.BLOCK_ROWS):
            lists = self._at_once(queries, asked is None, n, recall)
        else:
            lists = self._exact(asked, n)
        if len(short := (lists.rows[:, -1] < 0).nonzero()[0]):
            if self._has_negatives or _segments.has_negatives(queries):
                self._fill_up_signed(lists, queries, short, asked is None)
                short = short[lists.rows[short, -1] < 0]
            _fill_up(lists, short, asked is None)
        return self._distances(asked, lists), lists.rows
