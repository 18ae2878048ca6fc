"""Nearest neighbours on the CPU."""

import threading

import numpy as np

from gpuoph._backends.contract import Postings, Queries
from gpuoph._backends.cpu.loop_arguments import BITMAP_WORDS, PostingArrays, QueryArrays
from gpuoph._backends.cpu.native import call
from gpuoph._base import threads
from gpuoph._base.arrays import HostArray, row_slices
from gpuoph._core.sets import SetBatch

_TASK_QUERIES = 256


def _bitmaps(sets: SetBatch) -> HostArray:
    bitmaps, positions = np.zeros(len(sets) * BITMAP_WORDS, np.uint64), np.flatnonzero(sets.ids < 64 * BITMAP_WORDS)
    rows, ids = sets.indptr.searchsorted(positions, "right") - 1, sets.ids[positions].astype(np.uint64)
    np.bitwise_or.at(bitmaps, rows * BITMAP_WORDS + (ids // 64).astype(np.int64), np.uint64(1) << ids % 64)
    return bitmaps


class _Workspace(threading.local):
    def __init__(self, n_sets: int) -> None:
        self.counts, self.touched = np.zeros(n_sets, np.int32), np.empty(n_sets + 1, np.uint32)


def nearest(postings: Postings, queries: Queries, n: int) -> tuple[HostArray, HostArray]:
    neighbors, similarities = np.full((len(queries.sets), n), -1, np.int64), np.zeros((len(queries.sets), n))
    sizes = np.diff(postings.sets.indptr).astype(np.int32)
    indexed = PostingArrays(postings.rows, sizes, _bitmaps(postings.sets), postings.ranks.indptr, postings.ranks.ids)
    space = _Workspace(len(sizes))

    def task(span: slice) -> None:
        sets = queries.sets[span]
        own = QueryArrays(sets.indptr, sets.ids, queries.sizes[span], queries.own_rows[span], _bitmaps(sets))
        call("neighbors.nearest", own, indexed, space.counts, space.touched, neighbors[span], similarities[span])

    threads.run_all(task, row_slices(len(queries.sets), 1, _TASK_QUERIES))
    return neighbors, similarities
