"""Exact joins on the CPU, by the method of reference/joins.py with more filters, on all threads."""

import threading
from collections.abc import Callable, Iterator

import numpy as np

from gpuoph._backends.contract import Join, Matches
from gpuoph._backends.cpu import loop_arguments as known
from gpuoph._backends.cpu.loop_arguments import Outcomes, ProbeScratch
from gpuoph._backends.cpu.native import call
from gpuoph._backends.cpu.prefixes import Prefixes, PrefixIndex, power_of_two, rows_of, table_size
from gpuoph._base import threads
from gpuoph._base.arrays import HostArray, dense, spans_of
from gpuoph._core.sets import SetBatch

ENTRIES_AT_ONCE = 1 << 24  # of one index, at up to 24 bytes each; a larger join takes several in turn
BLOCK_PLACES = 4096  # how many are compared with each other before those that are dropped leave the index
FEW_PLACES = 16  # in a group, for which comparing all pairs costs less than ranking their ids
_TASK_KEYS = 1 << 13
_SPARE_PAIRS = 1 << 16

Found = list[tuple[HostArray, HostArray]]


def link(keys: HostArray, parents: HostArray) -> None:
    call("linking.link", keys, np.zeros(power_of_two(2 * len(keys)), np.uint64), parents)


class _Workspace(threading.local):
    """A thread's own tables. The loops stamp what they write, so none is ever cleared."""

    def __init__(self, n_indexed: int, longest_row: int) -> None:
        self.seen, self.present = np.zeros(n_indexed, np.int64), np.zeros(1 << 16, np.int64)
        self.counters = np.zeros(5, np.int64)
        self.pairs, self.similarities = (
            np.empty((n_indexed + _SPARE_PAIRS, 2), np.int32),
            np.empty(n_indexed + _SPARE_PAIRS),
        )
        self.slots = np.empty(0, np.uint64)
        self.make_room(longest_row)

    def make_room(self, n_ids: int) -> None:
        if len(self.slots) < table_size(n_ids):
            self.slots, self.marks = np.empty(table_size(n_ids), np.uint64), np.zeros(table_size(n_ids), np.int64)

    @property
    def arrays(self) -> ProbeScratch:
        return ProbeScratch(
            self.seen, self.present, self.slots, self.marks, self.counters, self.pairs, self.similarities
        )

    def take_found(self) -> Found:
        count, self.counters[[known.FOUND, known.WORK]] = int(self.counters[known.FOUND]), 0
        return [(self.pairs[:count].copy(), self.similarities[:count].copy())] if count else []


def _joined(found: Found) -> Matches:
    pairs = np.concatenate([np.zeros((0, 2), np.int32), *(pairs for pairs, _ in found)])
    return pairs[:, 0], pairs[:, 1], np.concatenate([np.zeros(0), *(similarities for _, similarities in found)])


class _Joiner:
    def __init__(self, join: Join) -> None:
        self._join, self._prefixes = join, Prefixes(join, FEW_PLACES)
        self._share = (1 - 1e-9) * join.threshold / (2 if join.estimate else 1 + join.threshold)
        self._early = int(2 * self._share * known.WHOLE)
        if len(self._prefixes.keys) > ENTRIES_AT_ONCE:  # each further part costs a pass over the rest of its group
            self._prefixes.strike_out_lone_keys(self._early)
        self.originals, self.similarities = np.arange(len(join.rows), dtype=np.int32), np.ones(len(join.rows))
        self.is_indexed = np.ones(len(join.rows), bool)
        self.skips = np.zeros(0, np.int32)

    def parts(self) -> Iterator[tuple[slice, slice]]:
        """The places of each index in turn, and the later ones that must meet them: the rest of their last group."""
        for span in spans_of(self._prefixes.lengths, ENTRIES_AT_ONCE):
            self.index = PrefixIndex(self._prefixes, span, self.is_indexed, self._early)
            self._space = _Workspace(span.stop - span.start, self._prefixes.longest_row)
            yield span, slice(span.stop, int(self._join.groups.searchsorted(self._join.groups[span.stop - 1], "right")))
            del self.index  # before the next is made

    def probe(self, goal: int, span: slice) -> Found:
        """Between steps, pages are handed back and Ctrl-C gets through."""
        rows, outcomes = rows_of(self._join), Outcomes(self.originals, self.similarities, self.skips)
        groups = rows, self._join.weights, self._prefixes.arrays, self.index.arrays, outcomes, self._space.arrays
        found, place = [], span.start
        while place < span.stop:
            place = call("probing.probe", goal, place, span.stop, self._share, *groups)
            found += self._space.take_found()
            self._prefixes.release()
        return found

    def probe_on_all_threads(self, goal: int, span: slice) -> Found:
        costs = self._prefixes.costs(span)
        budget = max(_TASK_KEYS, int(costs.sum()) // (64 * threads.count()))
        tasks = [slice(span.start + part.start, span.start + part.stop) for part in spans_of(costs, budget)]
        return [pairs for found in threads.run_all(lambda task: self.probe(goal, task), tasks) for pairs in found]

    def note_dropped(self, span: slice) -> None:
        self.is_indexed[span] = self.originals[span] == np.arange(span.start, span.stop)


def similar_pairs(join: Join, across: bool) -> Matches:
    joiner, found = _Joiner(join), []
    if across:
        joiner.is_indexed[:] = join.is_fixed
    for span, later in joiner.parts():
        joiner.index.update(known.INSERT, span)
        if len(joiner.index.entries):
            found += joiner.probe_on_all_threads(known.ALL, slice(span.start, later.stop))
    return _joined(found)


def survivors(join: Join) -> tuple[HostArray, HostArray]:
    joiner = _Joiner(join)
    for span, later in joiner.parts():
        for start in range(span.start, span.stop, BLOCK_PLACES):
            block = slice(start, min(start + BLOCK_PLACES, span.stop))
            joiner.index.update(known.INSERT, block)
            joiner.probe_on_all_threads(known.EARLIEST, block)
            joiner.probe(known.SETTLE, block)
            joiner.note_dropped(block)
            joiner.index.update(known.RETRACT, block)
        joiner.probe_on_all_threads(known.EARLIEST, later)
        joiner.note_dropped(later)
    return joiner.originals, joiner.similarities


def components(join: Join) -> tuple[HostArray, HostArray]:
    joiner = _Joiner(join)
    for span, later in joiner.parts():
        joiner.index.update(known.INSERT, span)
        joiner.skips = np.zeros(len(joiner.index.entries), np.int32)
        joiner.probe(known.UNITE, slice(span.start, later.stop))
        if span.stop == len(join.rows):
            joiner.probe(known.FIRSTS, slice(0, span.stop))
    return joiner.originals, joiner.similarities


def _filter_of(keys: HostArray) -> HostArray:
    """A Bloom filter that is small enough for the cache, and spares nearly every id of a document the index."""
    words, hashes = np.zeros(power_of_two(len(keys) // 4), np.uint64), keys % 2**known.HASH_BITS
    one = np.uint64(1)
    np.bitwise_or.at(
        words, hashes % len(words), one << (hashes >> 50) | one << (hashes >> 44 & 63) | one << (hashes >> 38 & 63)
    )
    return words


def container_search(items: Join) -> Callable[[SetBatch], Matches]:
    prefixes, everything = Prefixes(items), slice(0, len(items.rows))
    index = PrefixIndex(prefixes, everything, np.ones(len(items.rows), bool), early=0)
    index.update(known.INSERT, everything)
    indexed = rows_of(items), prefixes.facts, _filter_of(prefixes.keys), index.arrays
    space = _Workspace(len(items.rows), 0)

    def search(documents: SetBatch) -> Matches:
        space.make_room(int(np.diff(documents.indptr).max(initial=0)))
        own = documents.indptr, dense(documents.unsigned_ids, np.uint64)
        found, number = [], 0
        while number < len(documents):
            number = call("containment.search", number, *own, *indexed, np.empty(257, np.uint64), space.arrays)
            found += space.take_found()
        return _joined(found)

    search(SetBatch(np.zeros(2, np.int64), np.zeros(0, np.uint64)))  # so that a loop that cannot be had shows now
    return search
