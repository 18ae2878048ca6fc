"""Exact searches on the CPU, on all threads: each query's best rows, or all that reach a floor."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gpuoph._backends.contract import Goal, Lists, Matches, NeighborIndex, SearchBlock, Tick
from gpuoph._backends.cpu import symmetry, tasks
from gpuoph._backends.cpu.lists import Usage
from gpuoph._backends.cpu.native import GAVE_UP, Arguments, library
from gpuoph._backends.cpu.planes import PlaneIndex
from gpuoph._backends.cpu.results import ResultMode, result_handler
from gpuoph._backends.cpu.weight_planes import WeightIndex
from gpuoph._base import threads
from gpuoph._base.arrays import HostArray, offsets_from, spans_of
from gpuoph._core.costs import MOST_UNINDEXED_QUERIES, WEIGHT_INDEXING_NS
from gpuoph._core.measures import Measure
from gpuoph._core.sets import SetBatch

IDS_AT_ONCE = 1 << 26  # of one index; more rows take several in turn
_IDS_OF_A_SHORT_BUILD = 1 << 22


def _index_of(sets: SetBatch, rows: HostArray, labels: HostArray, measure: Measure, usage: Usage) -> tasks.Index:
    def build() -> tasks.Index:
        if sets.values is None:
            return PlaneIndex(sets, rows, labels, usage)
        return WeightIndex(sets, rows, labels, measure.kind, usage)

    is_short = len(sets.ids) <= _IDS_OF_A_SHORT_BUILD or sets.lengths_of(rows).sum() <= _IDS_OF_A_SHORT_BUILD
    return build() if is_short else threads.aside(build)


def parts_of(sets: SetBatch, rows: HostArray, most_ids: int) -> list[slice]:
    if len(sets.ids) <= most_ids or (lengths := sets.lengths_of(rows)).sum() <= most_ids:
        return [slice(0, len(rows))]
    return list(spans_of(lengths, most_ids))


def _compare_all(
    sets: SetBatch, rows: HostArray, queries: HostArray, list_numbers: HostArray, handler: Arguments
) -> HostArray:
    """Compare each of a few queries with every row, and say which ones need an index after all."""
    searched = Arguments(sets.indptr, sets.ids, rows, np.empty(0) if sets.values is None else sets.values)

    def compare(number: int) -> bool:
        query = queries[number : number + 1]
        return library.compare_all(sets.indptr, sets.ids, query, searched, list_numbers[number], handler) == GAVE_UP

    return np.array(threads.run_all(compare, range(len(queries))), bool)


def _improve(sets: SetBatch, goal: Goal, lists: Lists, tick: Callable[[int, float], None], block: SearchBlock) -> None:
    parts, handler, n = parts_of(sets, block.rows, IDS_AT_ONCE), result_handler(goal, True, lists), lists.rows.shape[1]
    for part in parts:
        rows, (queries, list_numbers) = block.rows[part], block.asked
        tick_part = functools.partial(tick, len(rows))
        if block.queries is not None and len(queries) <= MOST_UNINDEXED_QUERIES:
            is_left = _compare_all(sets, rows, queries, list_numbers, handler)
            tick_part(int(np.count_nonzero(~is_left)))
            queries, list_numbers = queries[is_left], list_numbers[is_left]
            if not len(queries):
                continue
        index = _index_of(sets, rows, rows, goal.measure, Usage(n, goal.floor))
        if block.queries is not None or len(parts) > 1:
            tasks.run(tasks.for_queries(index, sets, queries, list_numbers, n), handler, tick_part)
        elif symmetry.pays(index, goal, lists):
            symmetry.search(index, n, handler, tick_part)
        else:
            tasks.run(tasks.for_self_search(index, False, n), handler, tick_part)
        del index  # before the next is made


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
            index = _index_of(sets, rows[part], labels[part], goal.measure, Usage(1, goal.floor))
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
            index = _index_of(sets, rows[start:stop], labels[start:stop], goal.measure, Usage(0, goal.floor))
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


class _KeptIndex:
    """Rows that are kept for queries, in indexes that are their only copy."""

    def __init__(self, sets: SetBatch, first_row: int, goal: Goal, n: int) -> None:
        self._goal, self._first_row, self._n_rows = goal, first_row, len(sets)
        self._id_type, self._is_weighted = sets.ids.dtype, sets.values is not None
        rows = np.flatnonzero(np.diff(sets.indptr))
        parts = parts_of(sets, rows, IDS_AT_ONCE) if len(rows) else []
        usage = Usage(n, goal.floor, is_kept=True)
        self._indexes = [_index_of(sets, rows[part], rows[part] + first_row, goal.measure, usage) for part in parts]
        for index in self._indexes:
            index.expect_others()

    def _suited_to(self, index: tasks.Index, n_queries: int, n: int) -> tasks.Index:
        """Return the index, or for many queries one with planes of weights, which take too much memory to keep."""
        if not isinstance(index, WeightIndex):
            return index
        saved_ns = index.query_costs.exact - index.query_costs.rounded
        if n_queries * saved_ns < WEIGHT_INDEXING_NS * int(index.sizes.sum()):
            return index
        every = np.arange(len(index.rows))
        return _index_of(index.sets(), every, np.sort(index.rows), self._goal.measure, Usage(n, self._goal.floor))

    def improve(self, asked: SetBatch, lists: Lists) -> None:
        every, handler, n = np.arange(len(asked)), result_handler(self._goal, False, lists), lists.rows.shape[1]
        for index in self._indexes:
            if len(asked) == 1:
                index.search(asked, every, every, handler)
            else:
                tasks.run(tasks.for_queries(self._suited_to(index, len(asked), n), asked, every, every, n), handler)

    def sets(self) -> SetBatch:
        lengths, parts = np.zeros(self._n_rows, np.int64), [index.sets() for index in self._indexes]
        for index in self._indexes:
            lengths[index.rows - self._first_row] = index.sizes
        ids = np.concatenate(
            [np.empty(0, self._id_type), *(part.ids for part in parts)], dtype=self._id_type, casting="unsafe"
        )
        weights = (
            np.concatenate([np.empty(0), *(np.asarray(part.values) for part in parts)]) if self._is_weighted else None
        )
        return SetBatch(offsets_from(lengths), ids, weights)


def neighbor_index(sets: SetBatch, first_row: int, goal: Goal, n: int) -> NeighborIndex:
    return _KeptIndex(sets, first_row, goal, n)
