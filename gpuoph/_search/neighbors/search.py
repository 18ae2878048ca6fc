"""Each row's most similar others: exactly, or by passes until a sample shows that the recall is reached."""

import logging
import math
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuoph._backends import dispatch
from gpuoph._backends.contract import Goal, Lists, SearchBlock
from gpuoph._base import arguments
from gpuoph._base.arrays import HostArray, to_host
from gpuoph._base.errors import InputError, Remark
from gpuoph._core.costs import MOST_WASTED_SHARE
from gpuoph._core.seeds import Stream, draw
from gpuoph._search.neighbors import passes, planning
from gpuoph._search.neighbors.searchers import InMemory, Searcher
from gpuoph._search.options import SearchOptions

LONG_SECONDS = 600
SECONDS_TO_JUDGE = 2.0
_FEWEST_PASSES = 4  # before it is judged how many more are needed
_MISSES_BESIDE_MARGIN = 0.7  # of those that a recall allows: its margin of error takes about the rest
_MOST_PASSES = 1000


class Request(NamedTuple):
    n: int
    goal: Goal = Goal()
    recall: float | None = None
    seed: int = 0
    backend: str = "auto"

    @classmethod
    def of(cls, n: int, recall: float | None, threshold: float | None, search: SearchOptions) -> "Request":
        """Check a user's arguments, and make a request of them."""
        if recall is not None and search.estimate:
            raise InputError("recall is measured against an exact search, so it cannot go with estimate")
        floor = 0.0 if threshold is None else search.floor_for(search.measure.checked_threshold(threshold))
        goal = Goal(search.measure, floor)
        recall = None if recall is None else arguments.fraction("recall", recall)
        return cls(arguments.integer("n", n, 1), goal, recall, search.seed, search.backend)


class Nearest(NamedTuple):
    rows: HostArray
    similarity: HostArray
    recall: float = 1.0  # as measured on a sample
    least_recall: float = 1.0
    n_passes: int = 0  # 0 for an exact search

    def reaching(self, floor: float) -> "Nearest":
        is_low = (self.similarity < floor) & (floor > 0)
        return self._replace(rows=np.where(is_low, -1, self.rows), similarity=np.where(is_low, 0.0, self.similarity))


class Reports(NamedTuple):
    progress: Callable[[float], None] = lambda share: None  # of the whole search
    long_wait: Callable[[float], None] = lambda seconds: None  # once, early in an exact search that will take that long

    @classmethod
    def to(cls, notify: Callable[[str], None], progress: Callable[[float], None] = lambda share: None) -> "Reports":
        """Return reports that tell of a long wait in a note."""

        def long_wait(seconds: float) -> None:
            way_out = "recall=0.95 finds nearly all the neighbours, most often far sooner"
            notify(Remark(f"this exact search will take about {seconds / 60:,.0f} minutes; {way_out}"))

        return cls(progress, long_wait)


class _Watch:
    """A callback that adds up the threads' progress, and warns once of a long wait."""

    def __init__(self, reports: Reports) -> None:
        self._reports, self._lock, self._done = reports, threading.Lock(), 0.0
        self._first: tuple[float, float] | None = None  # from here, so that building the index does not count
        self._has_said = False

    def __call__(self, share: float) -> None:
        with self._lock:
            self._done += share
            self._reports.progress(min(1.0, self._done))
            if self._first is None:
                self._first = time.monotonic(), self._done
            seconds, done = time.monotonic() - self._first[0], self._done - self._first[1]
            if (
                not self._has_said
                and seconds >= SECONDS_TO_JUDGE
                and seconds * (1 - self._done) > LONG_SECONDS * done > 0
            ):
                self._has_said = True
                self._reports.long_wait(seconds * (1 - self._done) / done)


class _PassPlan(NamedTuple):
    sample: passes.RecallSample
    n_passes: float  # as foreseen
    worth: float  # of an exact search, in passes


def _planned(
    searcher: Searcher, whole: SearchBlock, request: Request, recall: float, seeds: list[int]
) -> _PassPlan | None:
    """Return a plan for passes, or None if an exact search will end sooner. Finding that out costs little."""
    goal, n_queries, (sample_seed, *seeds) = request.goal, len(whole.asked[0]), seeds
    if len(whole.rows) <= _FEWEST_PASSES * passes.BLOCK_ROWS:
        return None
    profile = searcher.take(planning.profiled_rows(whole, sample_seed)).in_order_of_id()
    worth = planning.worth_of_exact(profile, whole, goal, planning.Expected.before_a_sample(goal, request.n))
    if planning.worth_of_sample(passes.FEWEST_SAMPLED / n_queries, worth) > MOST_WASTED_SHARE * worth:
        return None
    sample = passes.RecallSample(searcher, whole, goal, request.n, passes.FEWEST_SAMPLED, sample_seed)
    worth = planning.worth_of_exact(profile, whole, goal, planning.Expected.from_sample(sample, goal))
    size = min(n_queries, sample.size_for(recall))
    is_too_small = size > len(sample.queries)
    affordable = worth - is_too_small * planning.worth_of_sample(size / n_queries, worth)
    most_missed, host = _MISSES_BESIDE_MARGIN * (1 - recall), dispatch.for_host(request.backend)
    n_passes = planning.passes_needed(searcher, whole, sample, most_missed, seeds[: max(0, int(affordable))], host)
    if n_passes > affordable:
        return None
    if is_too_small:
        sample = passes.RecallSample(searcher, whole, goal, request.n, math.ceil(size), sample_seed)
    return _PassPlan(sample, n_passes, worth)


def _by_passes(
    searcher: Searcher, whole: SearchBlock, request: Request, lists: Lists, reports: Reports
) -> tuple[passes.Recall, int] | None:
    """Return the recall and the number of passes, or None once an exact search would end sooner."""
    assert request.recall is not None
    seeds = draw(request.seed, Stream.ORDERS, 1 + _MOST_PASSES, bits=63).tolist()
    if (plan := _planned(searcher, whole, request, request.recall, seeds)) is None:
        return None
    misses, runner = [1.0], passes.Passes(searcher, whole)
    for number, seed in enumerate(seeds[1:], 1):
        runner.run(seed, request.goal, lists)
        recall = plan.sample.recall_of(lists)
        if recall.least >= request.recall:
            return recall, number
        misses.append(1 - recall.least)
        n_left = plan.n_passes - number if number < plan.n_passes else planning.passes_left(misses, 1 - request.recall)
        if number >= 2 * plan.worth or (number >= _FEWEST_PASSES and n_left > plan.worth):
            break
        reports.progress(number / (number + min(n_left, math.ceil(plan.worth))))
    return None


def _search(searcher: Searcher, n_indexed: int, has_queries: bool, request: Request, reports: Reports) -> Nearest:
    is_filled, measured = searcher.is_filled, None
    whole = SearchBlock(np.flatnonzero(is_filled[:n_indexed]))
    if has_queries:
        list_numbers = np.flatnonzero(is_filled[n_indexed:])
        whole = SearchBlock(whole.rows, list_numbers + n_indexed, list_numbers)
    n_kept = max(1, min(request.n, len(whole.rows)))
    lists = searcher.new_lists(len(is_filled) - n_indexed if has_queries else n_indexed, n_kept)
    if len(whole.rows) and len(whole.asked[0]):
        if request.recall is not None and request.recall < 1:
            measured = _by_passes(searcher, whole, request._replace(n=n_kept), lists, reports)
        if measured is None:
            reports = reports if request.recall is None else Reports(reports.progress)
            searcher.improve([whole], request.goal, lists, _Watch(reports))
    rows, similarity = map(to_host, lists)
    if n_kept < request.n:
        padding = (0, 0), (0, request.n - n_kept)
        rows, similarity = np.pad(rows, padding, constant_values=-1), np.pad(similarity, padding)
    recall, n_passes = measured or (passes.Recall(1.0, 1.0), 0)
    found = Nearest(rows, similarity, recall.measured, recall.least, n_passes)
    if request.recall is not None:
        logging.getLogger("gpuoph").info(outcome_of(found))
    return found


def nearest(searcher: Searcher, n_indexed: int, has_queries: bool, request: Request, reports: Reports) -> Nearest:
    """Search the first n_indexed rows, for each of the others or else for each of themselves."""

    def search(placed: Searcher) -> Nearest:
        return _search(placed, n_indexed, has_queries, request, reports)

    if not isinstance(searcher, InMemory):
        return search(searcher)
    n_queries = len(searcher.is_filled) - n_indexed if has_queries else n_indexed
    return searcher.on_best_device(n_indexed * n_queries, search)


def outcome_of(found: Nearest) -> str:
    if not found.n_passes:
        return "the recall is 1, since an exact search was quicker"
    measured, least = (math.floor(1000 * share) / 1000 for share in (found.recall, found.least_recall))
    after = f"after {found.n_passes} pass{'es' * (found.n_passes > 1)}"
    return f"the recall is {measured:.3f} on a sample, and so very likely {least:.3f} or more, {after}"
