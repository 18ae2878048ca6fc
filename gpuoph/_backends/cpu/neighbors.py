"""Exact searches on the CPU, on all threads: each query's best rows, or all that reach a floor."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gpuoph._backends.contract import Goal, Lists, Matches, NeighborIndex, SearchBlock, Tick
from gpuoph._backends.cpu import tasks
from gpuoph._backends.cpu.planes import PlaneIndex, ResultMode, result_handler
from gpuoph._backends.cpu.postings import PostingIndex
from gpuoph._base import threads
from gpuoph._base.arrays import HostArray, spans_of
from gpuoph._core.measures import Measure
from gpuoph._core.sets import SetBatch

IDS_AT_ONCE = 1 << 26  # of one index; more rows take several in turn
_IDS_OF_A_SHORT_BUILD = 1 << 22


def _index_of(sets: SetBatch, rows: HostArray, labels: HostArray, measure: Measure) -> tasks.Index:
    def build() -> tasks.Index:
        if sets.values is None:
            return PlaneIndex(sets, rows, labels)
        return PostingIndex(sets, rows, labels, measure.is_cosine)

    is_short = len(sets.ids) <= _IDS_OF_A_SHORT_BUILD or _lengths(sets, rows).sum() <= _IDS_OF_A_SHORT_BUILD
    return build() if is_short else threads.aside(build)


def _lengths(sets: SetBatch, rows: HostArray) -> HostArray:
    return np.asarray(sets.indptr[rows + 1] - sets.indptr[rows])


def parts_of(sets: SetBatch, rows: HostArray, most_ids: int) -> list[slice]:
    if len(sets.ids) <= most_ids or (lengths := _lengths(sets, rows)).sum() <= most_ids:
        return [slice(0, len(rows))]
    return list(spans_of(lengths, most_ids))


def _improve(sets: SetBatch, goal: Goal, lists: Lists, tick: Callable[[int, int], None], block: SearchBlock) -> None:
    parts, handler, n = parts_of(sets, block.rows, IDS_AT_ONCE), result_handler(goal, True, lists), lists.rows.shape[1]
    for part in parts:
        index = _index_of(sets, block.rows[part], block.rows[part], goal.measure)
        is_self_search = block.queries is None and len(parts) == 1
        work = (
            tasks.for_self_search(index, False, n)
            if is_self_search
            else tasks.for_queries(index, sets, *block.asked, n)
        )
        tasks.run(work, handler, functools.partial(tick, len(index.rows)))
        del index, work  # before the next is made


def nearest(sets: SetBatch, blocks: Sequence[SearchBlock], goal: Goal, lists: Lists, tick: Tick) -> None:
    n_pairs = sum(len(block.rows) * len(block.asked[0]) for block in blocks)
    improve = functools.partial(_improve, sets, goal, lists, lambda n_rows, count: tick(n_rows * count / n_pairs))
    if len(blocks) == 1:
        improve(blocks[0])
        return

    def alone(block: SearchBlock) -> None:
        with threads.Limit(1):
            improve(block)

    threads.run_all(alone, blocks)


def earliest(
    sets: SetBatch, rows: HostArray, labels: HostArray, queries: HostArray, goal: Goal, most_ids: int
) -> Lists:
    """Find for each query the lowest label of a row that reaches the floor. The labels must rise."""
    lists = Lists.empty(len(queries), 1)
    handler = result_handler(goal, False, lists, ResultMode.EARLIEST)
    for part in parts_of(sets, rows, most_ids):
        if len(list_numbers := np.flatnonzero(lists.rows < 0)):
            index = _index_of(sets, rows[part], labels[part], goal.measure)
            tasks.run(tasks.for_queries(index, sets, queries[list_numbers], list_numbers, 1), handler)
            del index  # before the next is made
    return lists


def pairs_by_task(
    sets: SetBatch, rows: HostArray, labels: HostArray, n_fixed: int, across: bool, goal: Goal, most_ids: int
) -> Iterator[Matches]:
    """Yield the labels of similar rows. The first n_fixed are no queries, and with `across` only they are searched.

    Under a symmetric measure a pair comes once, either way round.
    """
    self_finder, finder = tasks.PairFinder(goal, True), tasks.PairFinder(goal, False)
    for side in (slice(0, n_fixed), slice(n_fixed, n_fixed if across else len(rows))):
        for part in parts_of(sets, rows[side], most_ids) if side.stop > side.start else ():
            start, stop = side.start + part.start, side.start + part.stop
            index = _index_of(sets, rows[start:stop], labels[start:stop], goal.measure)
            others = np.arange(max(n_fixed, stop), len(rows))
            work: list[tuple[tasks.PairFinder, tasks.Task]] = []
            if start >= n_fixed:
                work += [(self_finder, task) for task in tasks.for_self_search(index, goal.measure.is_symmetric, 1)]
                others = others if goal.measure.is_symmetric else np.r_[n_fixed:start, others]
            if len(others):
                work += [(finder, task) for task in tasks.for_queries(index, sets, rows[others], labels[others], 1)]
            yield from threads.stream(lambda task: task[0](task[1]), work)
            del index, work


def all_pairs(sets: SetBatch, rows: HostArray, n_against: int | None, goal: Goal) -> Iterator[Matches]:
    return pairs_by_task(sets, rows, rows, n_against or 0, n_against is not None, goal, IDS_AT_ONCE)


class _NeighborIndex:
    def __init__(self, sets: SetBatch, first_row: int, goal: Goal) -> None:
        self._sets, self._goal = sets[np.arange(len(sets))].in_order_of_id(), goal
        rows = np.flatnonzero(np.diff(sets.indptr))
        parts = parts_of(sets, rows, IDS_AT_ONCE) if len(rows) else []
        self._indexes = [_index_of(self._sets, rows[part], rows[part] + first_row, goal.measure) for part in parts]
        for index in self._indexes:
            index.expect_others()

    def improve(self, asked: SetBatch, lists: Lists) -> None:
        every, handler = np.arange(len(asked)), result_handler(self._goal, False, lists)
        for index in self._indexes:
            if len(asked) == 1:
                index.search(asked, every, every, handler)
            else:
                tasks.run(tasks.for_queries(index, asked, every, every, lists.rows.shape[1]), handler)

    def sets(self) -> SetBatch:
        return self._sets[np.arange(len(self._sets))]


def neighbor_index(sets: SetBatch, first_row: int, goal: Goal, n: int) -> NeighborIndex:
    return _NeighborIndex(sets, first_row, goal)
