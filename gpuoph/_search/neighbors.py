"""Each row's most similar others, exactly."""

import numpy as np

from gpuoph._backends import dispatch
from gpuoph._backends.contract import Postings, Queries
from gpuoph._base.arrays import HostArray, offsets_from
from gpuoph._base.errors import InputError
from gpuoph._core.sets import SetBatch


def _grouped(majors: HostArray, minors: HostArray, n_majors: int) -> SetBatch:
    """For each major number, its different minor numbers in order."""
    pairs = majors.astype(np.uint64) << 32 | minors.astype(np.uint64)
    pairs.sort()
    pairs = pairs[np.diff(pairs, prepend=~pairs[:1]) != 0]
    return SetBatch(pairs.searchsorted(np.arange(n_majors + 1, dtype=np.uint64) << 32), pairs.astype(np.uint32))


def _owners(sets: SetBatch) -> HostArray:
    return np.repeat(np.arange(len(sets), dtype=np.uint32), np.diff(sets.indptr))


def _numbered(sets: SetBatch, n_indexed: int) -> tuple[SetBatch, int]:
    """With ids numbered from the most frequent in the first n_indexed rows, and how many those rows have."""
    distinct, numbers = np.unique(sets.unsigned_ids, return_inverse=True)
    if len(distinct) >= 2**32:
        raise InputError(f"nearest_neighbors takes fewer than 2^32 different ids, got {len(distinct):,}")
    counts = np.bincount(numbers[: sets.indptr[n_indexed]], minlength=len(distinct))
    renumbered = np.empty(len(distinct), np.uint32)
    renumbered[np.argsort(-counts, kind="stable")] = np.arange(len(distinct))
    return _grouped(_owners(sets), renumbered[numbers], len(sets)), int(np.count_nonzero(counts))


def nearest(sets: SetBatch, n_indexed: int, has_queries: bool, n: int, backend: str) -> tuple[HostArray, HostArray]:
    """The first n_indexed sets are searched, for each of the others or else for each of themselves."""
    sets, n_known = _numbered(sets, n_indexed)
    rows = np.argsort(np.diff(sets.indptr[: n_indexed + 1]), kind="stable")
    by_rank = sets[rows]
    postings = Postings(rows, by_rank, _grouped(by_rank.ids, _owners(by_rank), n_known))

    asked = sets.rows(n_indexed, len(sets)) if has_queries else sets
    is_known = asked.ids < n_known
    known = SetBatch(offsets_from(is_known)[asked.indptr], asked.ids[is_known])
    queries = Queries(known, np.diff(asked.indptr), np.full(len(asked), -1) if has_queries else np.arange(len(asked)))
    return dispatch.for_host(backend).nearest(postings, queries, n)
