"""Where the rows of a neighbour search are, and who searches them."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from gpuoph._backends import dispatch
from gpuoph._backends.contract import Backend, Goal, Lists, SearchBlock, StackedBlocks, Taken, Tick
from gpuoph._backends.offloading import gpu_for, offloaded
from gpuoph._base import threads
from gpuoph._base.arrays import Array, HostArray, new_signatures, offsets_from, on_device, row_slices, to_host
from gpuoph._core.seeds import GOLDEN, donors
from gpuoph._core.sets import DeviceSets, SetBatch
from gpuoph._hashing.plans import OnePermutationPlan, WeightedPlan
from gpuoph._hashing.scheme import WEIGHTED, Scheme

Result = TypeVar("Result")

_BINS = 8
# Of each bin in a key. The first has so many that its values seldom share a block by chance.
_KEY_BITS = 14, 10, 8, 8, 8
_ROWS_AT_ONCE = 1 << 16


class Searcher(Protocol):
    """The holder of the rows to search, which come first, and of any queries."""

    is_filled: HostArray

    def new_lists(self, n_lists: int, n: int) -> Lists: ...

    def improve(self, blocks: Sequence[SearchBlock], goal: Goal, lists: Lists, tick: Tick) -> None: ...

    def keys(self, seed: int) -> Array:
        """Return a uint64 for each row. Two rows' keys start alike about as often as the rows resemble each other."""

    def take(self, rows: HostArray) -> SetBatch:
        """Return a copy of some rows on the host."""


def _without_signs(sets: SetBatch) -> SetBatch:
    """Return rows that can be hashed. An id of negative weight becomes another id, so only like signs match."""
    weights: Array = sets.values
    if not len(weights) or weights.min() >= 0:
        return sets
    ids = sets.unsigned_ids.astype(np.uint64) ^ (weights < 0) * np.uint64(GOLDEN)
    return SetBatch(sets.indptr, ids, abs(weights))


def keys_of(sets: SetBatch, seed: int, backend: Backend) -> Array:
    """Return a key for each row, where the rows are: a few bins of its densified signature, side by side."""
    plan: Any = OnePermutationPlan(Scheme(k=_BINS, seed=seed))
    if sets.values is not None:
        plan = WeightedPlan(Scheme(kind=WEIGHTED, k=_BINS, seed=seed))
    order = donors(seed, _BINS)

    def of_batch(batch: SetBatch) -> Array:
        values = new_signatures(len(batch), _BINS, beside=sets.ids)
        if sets.values is None:
            backend.hash_sets(batch, plan, batch.largest_allowed(None), values)
        else:
            backend.hash_weighted(_without_signs(batch), plan, values)
        joined, used = 0, 0
        for bins, bits in zip(backend.band_keys(values, order, len(_KEY_BITS), 1, 32), _KEY_BITS, strict=True):
            joined = joined | bins >> np.uint64(64 - bits) << np.uint64(64 - (used := used + bits))
        return joined

    if on_device(sets.ids):
        return of_batch(sets)
    keys = np.empty(len(sets), np.uint64)

    def fill(rows: slice) -> None:
        keys[rows] = of_batch(sets[rows])

    threads.run_all(fill, row_slices(len(sets), 1, _ROWS_AT_ONCE))
    return keys


class InMemory:
    """A searcher of sets in this process: on the host, or on a GPU if the sets are there."""

    def __init__(self, sets: SetBatch, backend: str) -> None:
        self._sets, self._backend_name = sets, backend
        self._backend: Backend = gpu_for(sets) if isinstance(sets, DeviceSets) else dispatch.for_host(backend)
        self.is_filled = np.diff(sets.offsets if isinstance(sets, DeviceSets) else sets.indptr) > 0

    def on_best_device(self, n_pairs: int, search: Callable[["InMemory"], Result]) -> Result:
        """Run a search of so many pairs. Rows on the host move to a GPU if that was asked for, or if it pays."""
        if isinstance(self._sets, DeviceSets):
            return search(self)

        def on_gpu(sets: DeviceSets) -> Result:
            return search(InMemory(sets, self._backend_name))

        found = offloaded(self._sets, n_pairs, dispatch.Gpu(self._backend_name), on_gpu)
        return search(self) if found is None else found

    def new_lists(self, n_lists: int, n: int) -> Lists:
        return Lists.empty(n_lists, n, beside=self._sets.ids)

    def improve(self, blocks: Sequence[SearchBlock] | StackedBlocks, goal: Goal, lists: Lists, tick: Tick) -> None:
        if isinstance(blocks, StackedBlocks):
            gpu_for(self._sets).nearest(self._sets, blocks, goal, lists, tick)
        else:
            self._backend.nearest(self._sets, blocks, goal, lists, tick)

    def keys(self, seed: int) -> Array:
        return keys_of(self._sets, seed, self._backend)

    def take(self, rows: HostArray) -> SetBatch:
        if not isinstance(sets := self._sets, DeviceSets):
            return sets[rows]
        cuda, starts, lengths = gpu_for(sets), sets.offsets[rows], Taken(sets, rows).lengths
        weights = None if sets.values is None else to_host(cuda.gathered(sets.values, starts, lengths))
        return SetBatch(offsets_from(lengths), to_host(cuda.gathered(sets.ids, starts, lengths)), weights)
