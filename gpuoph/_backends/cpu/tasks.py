"""The queries of an exact search, cut by their cost into tasks for the threads and into calls of the library."""

import functools
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpuoph._backends.contract import Goal, Matches, joined
from gpuoph._backends.cpu.native import Arguments
from gpuoph._backends.cpu.planes import PlaneIndex
from gpuoph._backends.cpu.results import PAIR, Search, Searched, pair_handler
from gpuoph._backends.cpu.weight_planes import WeightIndex
from gpuoph._base import threads
from gpuoph._base.arrays import HostArray, row_slices, spans_of
from gpuoph._core.seeds import mix
from gpuoph._core.sets import SetBatch

MOST_QUERIES = 4096  # of a task: so many share each tile that is brought into the cache
MOST_COST = 1 << 36  # of a task: about half a second, since Ctrl-C gets through only between calls
_FEWEST_QUERIES = 256
_TASKS_PER_THREAD = 16

Index = PlaneIndex | WeightIndex


class Task(NamedTuple):
    search: Search
    queries: slice

    def improve(self, handler: Arguments, tick: Callable[[int], None] = lambda n_queries: None) -> None:
        """Search for all the queries, and tell `tick` of them as they are done."""
        start = self.queries.start
        while start < self.queries.stop:
            threads.stop_if_abandoned()
            n_queries = self.search(slice(start, self.queries.stop), handler).n_queries
            start += n_queries
            tick(n_queries)


class PairFinder(threading.local):
    """A runner of tasks that keep every pair, which takes more room if it must."""

    def __init__(self, goal: Goal, skips_self: bool) -> None:
        self._handler_for = functools.partial(pair_handler, goal, skips_self)
        self._room = np.empty(1 << 18, PAIR)

    def _steps(self, task: Task) -> Iterator[Matches]:
        start = task.queries.start
        while start < task.queries.stop:
            threads.stop_if_abandoned()
            done = task.search(slice(start, task.queries.stop), self._handler_for(self._room))
            if done.n_pairs > len(self._room):
                self._room = np.empty(2 * done.n_pairs, PAIR)
                continue
            start, pairs = start + done.n_queries, self._room[: done.n_pairs]
            yield pairs["list_number"].copy(), pairs["row"].copy(), pairs["similarity"].copy()

    def __call__(self, task: Task) -> Matches:
        """Return the list numbers, rows and similarities."""
        pieces = list(self._steps(task))
        return pieces[0] if len(pieces) == 1 else joined(pieces)


def tasks_of(search: Search, costs: HostArray, first: int = 0) -> list[Task]:
    """Cut the queries into tasks, and shuffle those, so that the first show how long all will take."""
    n_threads, spans = threads.count(), []
    shared = len(costs) if n_threads == 1 else max(_FEWEST_QUERIES, len(costs) // (_TASKS_PER_THREAD * n_threads))
    for span in row_slices(len(costs), 1, min(shared, MOST_QUERIES)):
        if (cost := costs[span].sum()) <= MOST_COST:
            spans.append(span)
            continue
        parts = spans_of(costs[span], int(cost / np.ceil(cost / MOST_COST)) + 1)
        spans += [slice(span.start + part.start, span.start + part.stop) for part in parts if part.stop > part.start]
    order = range(len(spans)) if len(spans) < 3 else mix(np.arange(len(spans), dtype=np.uint64)).argsort()
    return [Task(search, slice(first + spans[number].start, first + spans[number].stop)) for number in order]


def for_queries(index: Index, asked: SetBatch, queries: HostArray, list_numbers: HostArray, n: int) -> list[Task]:
    """Return the tasks for queries that are not the index's own rows, and whose lists hold n."""
    lengths = asked.lengths_of(queries)
    order = np.argsort(lengths, kind="stable")
    index.expect_others()

    def search(span: slice, handler: Arguments) -> Searched:
        return index.search(asked, queries[order[span]], list_numbers[order[span]], handler)

    return tasks_of(search, index.costs(lengths[order], n))


def for_self_search(index: Index, only_earlier: bool, n: int) -> list[Task]:
    return tasks_of(functools.partial(index.search_within, only_earlier), index.costs(index.sizes, n))


def run(tasks: list[Task], handler: Arguments, tick: Callable[[int], None] = lambda n_queries: None) -> None:
    threads.run_all(lambda task: task.improve(handler, tick), tasks)
