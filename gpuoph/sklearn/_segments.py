"""Rows that can be added to, as a few indexes that do not change and whose sizes fall geometrically.

This is the logarithmic method of Bentley and Saxe, "Decomposable searching problems I", 1980.
"""

import functools
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuoph._backends import dispatch
from gpuoph._backends.contract import Goal, Lists, NeighborIndex
from gpuoph._backends.offloading import gpu_for
from gpuoph._base.arrays import HostArray
from gpuoph._core import weights
from gpuoph._core.sets import SetBatch
from gpuoph._jobs import ready_sets
from gpuoph._readers.memory import samples
from gpuoph._readers.reader import SampleRow

_GROWTH = 4  # a segment costs at least so many times as much as the next
_LEAST_COST = 1000  # of every segment but the last: a smaller one is built again in about the time of a call


def with_weights(sets: SetBatch) -> SetBatch:
    return weights.for_comparing(sets) if sets.values is None else sets


def stacked(first: SetBatch, second: SetBatch) -> SetBatch:
    """Return the rows of two batches in one, which has weights if either has."""
    if first.values is not None or second.values is not None:
        first, second = with_weights(first), with_weights(second)
    return ready_sets.stacked(first, second)


def sizes_of(sets: SetBatch) -> HostArray:
    """Count each row's different ids."""
    all_rise = (sets.ids[1:] > sets.ids[:-1]).all()  # as in most single queries, which then need no call
    has_repeats = not all_rise and dispatch.for_host("auto").any_repeats(sets)
    indptr = (sets.in_order_of_id() if has_repeats else sets).indptr
    return np.asarray(indptr[1:] - indptr[:-1])


def has_negatives(sets: SetBatch) -> bool:
    return sets.values is not None and bool(sets.values.min(initial=0) < 0)


def _cost_of(sets: SetBatch) -> int:
    return len(sets) + len(sets.ids)


class _Indexed(NamedTuple):
    rows: NeighborIndex
    is_weighted: bool


class Segment:
    """Consecutive rows, which are held once: as the sets that were given, until an index takes their place."""

    def __init__(self, sets: SetBatch, first_row: int, goal: Goal, n: int, on_gpu: bool) -> None:
        self.on_gpu = on_gpu
        self.first_row, self.end_row, self.cost = first_row, first_row + len(sets), _cost_of(sets)
        self.has_weights, self.has_negatives = sets.values is not None, has_negatives(sets)
        sizes = np.zeros(0, np.int64) if self.has_weights else sizes_of(sets)
        self.sizes = sizes.astype(np.min_scalar_type(sizes.max(initial=0)))  # only of rows without weights
        self.has_empty_rows = not self.sizes.all()
        self._held: SetBatch | _Indexed = sets
        self._goal, self._n, self._building = goal, n, threading.Lock()

    def sets(self) -> SetBatch:
        """Return the rows, which the caller must neither change nor keep for long."""
        if isinstance(held := self._held, SetBatch):
            return held
        sets = held.rows.sets()
        return sets.in_order_of_id() if self.has_weights else SetBatch(sets.indptr, sets.ids)

    def build(self, for_weights: bool = False) -> _Indexed:
        """Index the rows, unless that is done. An index for weights serves every query, so it replaces a plain one."""
        with self._building:
            if isinstance(self._held, SetBatch) or (for_weights and not self._held.is_weighted):
                sets = with_weights(self.sets()) if for_weights else self.sets()
                host = dispatch.for_host("auto")
                if self.on_gpu and len(sets.ids):
                    index = gpu_for(sets).neighbor_index(sets, self.first_row, self._goal, host)
                else:
                    index = host.neighbor_index(sets, self.first_row, self._goal, self._n)
                self._held = _Indexed(index, sets.values is not None)
            return self._held

    def improve(self, asked: SetBatch, lists: Lists) -> None:
        held, has_weights = self._held, asked.values is not None
        if isinstance(held, SetBatch) or (has_weights and not held.is_weighted):
            held = self.build(has_weights)
        held.rows.improve(with_weights(asked) if held.is_weighted else asked, lists)

    @functools.cached_property
    def empty_rows(self) -> HostArray:
        return self.first_row + np.flatnonzero(self.sizes == 0)

    @functools.cached_property
    def sample_rows(self) -> list[SampleRow]:
        return samples.of_sets(self.sets())


def joined(segments: Sequence[Segment], later: SetBatch | None = None) -> SetBatch:
    """Return the rows of some segments in one batch, followed by any later rows."""
    for segment in reversed(segments):  # the smallest first, so that little is copied twice
        later = segment.sets() if later is None else stacked(segment.sets(), later)
    assert later is not None
    return later


def extended(segments: Sequence[Segment], sets: SetBatch, goal: Goal, n: int, on_gpu: bool) -> list[Segment]:
    """Return segments that hold more rows. The last is new, and takes in those that were not much larger."""
    n_kept, cost = len(segments), _cost_of(sets)
    while n_kept and segments[n_kept - 1].cost < max(_GROWTH * cost, _LEAST_COST):
        n_kept -= 1
        cost += segments[n_kept].cost
    first_row = segments[n_kept - 1].end_row if n_kept else 0
    last = Segment(joined(segments[n_kept:], sets), first_row, goal, n, on_gpu)
    last.build()
    return [*segments[:n_kept], last]
