"""Where the rows of a neighbour search are, and who searches them."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from gpuoph._backends import dispatch
from gpuoph._backends.contract import Backend, Goal, Lists, SearchBlock, Taken, Tick
from gpuoph._base import threads
from gpuoph._base.arrays import HostArray, new_signatures, on_device, row_slices, to_host
from gpuoph._core.seeds import GOLDEN, donors
from gpuoph._core.sets import DeviceSets, SetBatch
from gpuoph._hashing.plans import OnePermutationPlan, WeightedPlan
from gpuoph._hashing.scheme import WEIGHTED, Scheme

_BINS = 8
# Of each bin in a key. The first has so many that its values seldom share a block by chance.
_KEY_BITS = 14, 10, 8, 8, 8
_ROWS_AT_ONCE = 1 << 16


class Searcher(Protocol):
    """The holder of the rows to search, which come first, and of any queries."""

    is_filled: HostArray

    def new_lists(self, n_lists: int, n: int) -> Lists: ...

    def improve(self, blocks: Sequence[SearchBlock], goal: Goal, lists: Lists, tick: Tick) -> None: ...

    def keys(self, seed: int) -> HostArray:
        """Return a uint64 for each row. Two rows' keys start alike about as often as the rows resemble each other."""

    def take(self, rows: HostArray) -> SetBatch:
        """Return a copy of some rows on the host."""


def _without_signs(sets: SetBatch) -> SetBatch:
    """Return host rows that can be hashed. An id of negative weight becomes another id, so only like signs match."""
    weights: HostArray = np.asarray(sets.values)
    if weights.min(initial=0) >= 0:
        return sets
    ids = sets.unsigned_ids.astype(np.uint64)
    ids[weights < 0] ^= np.uint64(GOLDEN)
    return SetBatch(sets.indptr, ids, np.abs(weights))


def keys_of(sets: SetBatch, seed: int, backend: Backend) -> HostArray:
    """Return a key for each row: a few bins of its densified signature, side by side."""
    plan: Any = OnePermutationPlan(Scheme(k=_BINS, seed=seed))
    if sets.values is not None:
        plan = WeightedPlan(Scheme(kind=WEIGHTED, k=_BINS, seed=seed))
    keys, order = np.empty(len(sets), np.uint64), donors(seed, _BINS)

    def fill(rows: slice) -> None:
        batch, values = sets[rows], new_signatures(rows.stop - rows.start, _BINS, beside=sets.ids)
        if sets.values is None:
            backend.hash_sets(batch, plan, batch.largest_allowed(None), values)
        else:
            backend.hash_weighted(_without_signs(batch), plan, values)
        joined, used = 0, 0
        for bins, bits in zip(backend.band_keys(values, order, len(_KEY_BITS), 1, 32), _KEY_BITS, strict=True):
            joined = joined | bins >> np.uint64(64 - bits) << np.uint64(64 - (used := used + bits))
        keys[rows] = to_host(joined)

    with threads.Limit(1 if on_device(sets.ids) else None):
        threads.run_all(fill, row_slices(len(sets), 1, _ROWS_AT_ONCE))
    return keys


class InMemory:
    """A searcher of sets in this process: on the host, or on a GPU if the sets are there."""

    def __init__(self, sets: SetBatch, backend: str) -> None:
        self._sets = sets
        self._backend: Backend = (
            dispatch.gpu("neighbors") if isinstance(sets, DeviceSets) else dispatch.for_host(backend)
        )
        self.is_filled = np.diff(sets.offsets if isinstance(sets, DeviceSets) else sets.indptr) > 0

    def new_lists(self, n_lists: int, n: int) -> Lists:
        return Lists.empty(n_lists, n, beside=self._sets.ids)

    def improve(self, blocks: Sequence[SearchBlock], goal: Goal, lists: Lists, tick: Tick) -> None:
        self._backend.nearest(self._sets, blocks, goal, lists, tick)

    def keys(self, seed: int) -> HostArray:
        return keys_of(self._sets, seed, self._backend)

    def take(self, rows: HostArray) -> SetBatch:
        if isinstance(self._sets, DeviceSets):
            return dispatch.gpu("neighbors").download(Taken(self._sets, rows))
        return self._sets[rows]
