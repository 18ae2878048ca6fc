"""Exact searches by a plain scan of inverted lists."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpuoph._backends.contract import Goal, Lists, Matches, NeighborIndex, SearchBlock, Tick
from gpuoph._base.arrays import HostArray, ranges
from gpuoph._core.sets import SetBatch


class _Postings:
    def __init__(self, sets: SetBatch, rows: HostArray, goal: Goal) -> None:
        self._rows, self._goal = rows, goal
        entries = goal.measure.entries(sets[rows])
        order = np.argsort(entries.ids, kind="stable")
        self._ids, self._owners, self._weights = entries.ids[order], entries.owners[order], entries.weights[order]
        self._sizes, self._scales = entries.sizes, entries.scales

    def matches(self, asked: SetBatch, query: int, self_row: int) -> tuple[HostArray, HostArray]:
        """Return the other rows that reach the goal, and their similarities. What they share adds up in order of id."""
        measure = self._goal.measure
        own = measure.entries(asked[query : query + 1])
        starts = self._ids.searchsorted(own.ids)
        lengths = self._ids.searchsorted(own.ids, "right") - starts
        hits, combine = ranges(starts, lengths), np.multiply if measure.multiplies else np.minimum
        owners, owner_numbers = np.unique(self._owners[hits], return_inverse=True)
        shared = np.bincount(owner_numbers, combine(np.repeat(own.weights, lengths), self._weights[hits]))
        rows = self._rows[owners]
        similarity = measure.value(shared, own.sizes[0], self._sizes[owners], own.scales[0], self._scales[owners])
        is_wanted = (similarity >= self._goal.floor) & (similarity > 0) & (rows != self_row)
        return rows[is_wanted], similarity[is_wanted]


def _merge(lists: Lists, list_number: int, found: tuple[HostArray, HostArray]) -> None:
    is_new = ~np.isin(found[0], lists.rows[list_number])
    rows, similarity = (np.append(old[list_number], new[is_new]) for old, new in zip(lists, found, strict=True))
    best = np.lexsort((rows, -similarity))[: lists.rows.shape[1]]
    lists.rows[list_number], lists.similarities[list_number] = rows[best], similarity[best]


def nearest(sets: SetBatch, blocks: Sequence[SearchBlock], goal: Goal, lists: Lists, tick: Tick) -> None:
    for block in blocks:
        postings, (queries, list_numbers) = _Postings(sets, block.rows, goal), block.asked
        for query, list_number in zip(queries.tolist(), list_numbers.tolist(), strict=True):
            _merge(lists, list_number, postings.matches(sets, query, query))
            tick(1 / len(blocks) / len(queries))


def all_pairs(sets: SetBatch, rows: HostArray, n_against: int | None, goal: Goal) -> Iterator[Matches]:
    postings = _Postings(sets, rows[:n_against], goal)
    for query in rows[n_against:].tolist():
        others, similarity = postings.matches(sets, query, query)
        is_wanted = (others < query) | (not goal.measure.is_symmetric)
        yield np.full(is_wanted.sum(), query), others[is_wanted], similarity[is_wanted]


class _NeighborIndex:
    def __init__(self, sets: SetBatch, first_row: int, goal: Goal) -> None:
        self._first_row, self._sets = first_row, sets[np.arange(len(sets))].in_order_of_id()
        self._postings = _Postings(self._sets, np.arange(len(sets)), goal)

    def improve(self, asked: SetBatch, lists: Lists) -> None:
        for query in range(len(asked)):
            rows, similarity = self._postings.matches(asked, query, -1)
            _merge(lists, query, (rows + self._first_row, similarity))

    def sets(self) -> SetBatch:
        return self._sets[np.arange(len(self._sets))]


def neighbor_index(sets: SetBatch, first_row: int, goal: Goal, n: int) -> NeighborIndex:
    return _NeighborIndex(sets, first_row, goal)
