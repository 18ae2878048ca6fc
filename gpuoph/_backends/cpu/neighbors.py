"""Nearest neighbours on the CPU."""

import threading

import numpy as np

from gpuoph._backends.contract import Postings, Queries
from gpuoph._backends.cpu.native import Arguments, library
from gpuoph._base import threads
from gpuoph._base.arrays import HostArray, dense, row_slices

_MOST_QUERIES = 256  # of a task
_MOST_PAIRS = 1 << 27  # likewise, should each query scan every set, so that Ctrl-C gets through
_BITMAP = np.dtype([("words", "u8", 4)])


class _Tallies(threading.local):
    def __init__(self, n_sets: int) -> None:
        self.arguments = Arguments(np.zeros(n_sets, np.int32), np.empty(n_sets + 1, np.uint32))


def nearest(postings: Postings, queries: Queries, n: int) -> tuple[HostArray, HostArray]:
    n_sets, n_queries = len(postings.sets), len(queries.sets)
    neighbors, similarities = np.full((n_queries, n), -1, np.int64), np.zeros((n_queries, n))
    sizes, bitmaps = np.diff(postings.sets.indptr).astype(np.int32), np.empty(n_sets, _BITMAP)
    library.fill_bitmaps(postings.sets.indptr, postings.sets.ids, bitmaps)
    indexed = Arguments(dense(postings.rows, np.int64), sizes, bitmaps, postings.ranks.indptr, postings.ranks.ids)
    tallies = _Tallies(n_sets)

    def task(span: slice) -> None:
        indptr = queries.sets.indptr[span.start : span.stop + 1]
        own = Arguments(indptr, queries.sets.ids, queries.sizes[span], queries.own_rows[span])
        library.nearest(own, indexed, tallies.arguments, neighbors[span], similarities[span])

    threads.run_all(task, row_slices(n_queries, max(n_sets, _MOST_PAIRS // _MOST_QUERIES), _MOST_PAIRS))
    return neighbors, similarities
