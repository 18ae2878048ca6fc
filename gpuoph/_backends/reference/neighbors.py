"""Nearest neighbours by a plain scan of the inverted lists."""

import numpy as np

from gpuoph._backends.contract import Postings, Queries
from gpuoph._base.arrays import HostArray


def nearest(postings: Postings, queries: Queries, n: int) -> tuple[HostArray, HostArray]:
    neighbors, similarities = np.full((len(queries.sets), n), -1, np.int64), np.zeros((len(queries.sets), n))
    sizes, offsets = np.diff(postings.sets.indptr), queries.sets.indptr
    for query, size in enumerate(queries.sizes.tolist()):
        lists = postings.ranks[queries.sets.ids[offsets[query] : offsets[query + 1]]]
        ranks, shared = np.unique(lists.ids, return_counts=True)
        rows, similarity = postings.rows[ranks], shared / (size + sizes[ranks] - shared)
        best = np.lexsort((rows, -similarity))[: n + 1]
        best = best[rows[best] != queries.own_rows[query]][:n]
        neighbors[query, : len(best)], similarities[query, : len(best)] = rows[best], similarity[best]
    return neighbors, similarities
