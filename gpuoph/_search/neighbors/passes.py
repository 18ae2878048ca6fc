"""A pass orders the rows by their signatures, and searches each block of that order exactly, against itself."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from gpuoph._backends import dispatch
from gpuoph._backends.contract import Goal, Lists, SearchBlock, StackedBlocks
from gpuoph._base import threads
from gpuoph._base.arrays import Array, HostArray, namespace, on_device, row_slices, to_device, to_host
from gpuoph._core.seeds import spread
from gpuoph._search.neighbors.searchers import InMemory, Searcher

BLOCK_ROWS = 4096
MARGIN = 2.5  # standard errors, by which the measured recall must exceed the one that was asked for
FEWEST_SAMPLED = 1000
_SAMPLED_MISSES = 25  # queries' worth, at the recall that was asked for
_SAMPLE_BLOCK_ROWS, _SAMPLE_BLOCKS = 1 << 14, 8  # so that the smallest sample needs no index of all the rows
_BLOCKS_AT_ONCE = 32


def _row_mask(whole: SearchBlock) -> np.uint64:
    return np.uint64(2 ** int(whole.rows[-1]).bit_length() - 1)


def sort_keys(whole: SearchBlock, keys: HostArray, rows: HostArray) -> HostArray:
    """Put each row in the low bits of its key. No two are then equal, so any sort gives the same order."""
    return np.asarray(keys & ~_row_mask(whole) | rows.view(np.uint64) & _row_mask(whole))


def _block_edges(n_rows: int) -> HostArray:
    n_blocks = -(-n_rows // BLOCK_ROWS)
    return np.arange(n_blocks + 1) * n_rows // n_blocks


def blocks_of(whole: SearchBlock, keys: HostArray) -> list[SearchBlock]:
    row_mask, ordered = _row_mask(whole), sort_keys(whole, keys[whole.rows], whole.rows)
    ordered.sort()
    edges = _block_edges(len(ordered))
    n_blocks = len(edges) - 1
    last_keys, rows = ordered[edges[1:-1] - 1], (ordered & row_mask).view(np.int64)
    blocks = [rows[start:end] for start, end in itertools.pairwise(edges.tolist())]

    def sort(some: slice) -> None:
        for block in blocks[some]:
            block.sort()

    threads.run_all(sort, row_slices(n_blocks, 1, _BLOCKS_AT_ONCE))
    if whole.queries is None:
        return list(map(SearchBlock, blocks))
    queries, list_numbers = whole.asked
    numbers = last_keys.searchsorted(keys[queries] & ~row_mask)
    order = np.argsort(numbers, kind="stable")
    groups = np.split(order, numbers[order].searchsorted(np.arange(1, n_blocks)))
    return [
        SearchBlock(block, queries[group], list_numbers[group])
        for block, group in zip(blocks, groups, strict=True)
        if len(group)
    ]


class Passes:
    """The passes of one search. Their blocks are made where the keys are, and are the same on a GPU as on the host."""

    def __init__(self, searcher: Searcher, whole: SearchBlock) -> None:
        self._searcher, self._whole = searcher, whole

    @functools.cached_property
    def _on_device(self) -> SearchBlock:
        return SearchBlock(*(to_device(array) for array in self._whole if array is not None))

    def _stacked_blocks(self, keys: Array) -> StackedBlocks:
        """Return the blocks that `blocks_of` would."""
        cuda, xp, whole, row_mask = dispatch.gpu("sorting"), namespace(keys), self._on_device, _row_mask(self._whole)
        edges = _block_edges(len(whole.rows))
        ordered = cuda.sorted_segments(keys[whole.rows] & ~row_mask | whole.rows.view(np.uint64), edges[[0, -1]])
        rows = (ordered & row_mask).view(np.int64)
        if whole.queries is None:
            return StackedBlocks(rows, edges, edges)
        queries, list_numbers = whole.asked
        numbers = xp.searchsorted(ordered[to_device(edges[1:] - 1)], keys[queries] & ~row_mask)
        by_block = xp.minimum(numbers, len(edges) - 2) << 32 | xp.arange(len(queries))
        by_block = cuda.sorted_segments(by_block.view(np.uint64), np.array([0, len(queries)])).view(np.int64)
        query_edges, order = to_host(xp.searchsorted(by_block, xp.arange(len(edges)) << 32)), by_block & 0xFFFFFFFF
        return StackedBlocks(rows, edges, query_edges, queries[order], list_numbers[order])

    def run(self, seed: int, goal: Goal, lists: Lists) -> None:
        searcher, keys = self._searcher, self._searcher.keys(seed)
        if isinstance(searcher, InMemory) and on_device(keys):
            searcher.improve(self._stacked_blocks(keys), goal, lists, lambda share: None)
        else:
            searcher.improve(blocks_of(self._whole, keys), goal, lists, lambda share: None)


class Recall(NamedTuple):
    measured: float  # on the sample
    least: float  # of all the queries, but for a chance of under 1%


class RecallSample:
    """Some queries that are searched exactly. A row that is found counts if it is as similar as their last."""

    def __init__(self, searcher: Searcher, whole: SearchBlock, goal: Goal, n: int, size: int, seed: int) -> None:
        queries, list_numbers = whole.asked
        drawn = spread(len(queries), size, seed)
        self.queries, self._list_numbers, self._n = queries[drawn], list_numbers[drawn], n
        # Each block that is searched at one time needs lists of its own, which must not outgrow the result.
        n_slots = min(_SAMPLE_BLOCKS, max(1, len(queries) // len(drawn) // 4))
        lists = searcher.new_lists(n_slots * len(drawn), n)
        spans = row_slices(len(whole.rows), 1, _SAMPLE_BLOCK_ROWS * max(1, len(drawn) // FEWEST_SAMPLED))
        slots = np.split(np.arange(n_slots * len(drawn)), n_slots)
        for first in range(0, len(spans), n_slots):
            some = zip(spans[first : first + n_slots], slots, strict=False)
            blocks = [SearchBlock(whole.rows[span], self.queries, of_slot) for span, of_slot in some]
            searcher.improve(blocks, goal, lists, lambda share: None)
        rows, similarities = (np.hstack(np.split(to_host(array), n_slots)) for array in lists)
        best = np.lexsort((rows, -similarities))[:, :n]
        self.lists = Lists(np.take_along_axis(rows, best, 1), np.take_along_axis(similarities, best, 1))
        self._n_wanted = np.count_nonzero(self.lists.rows >= 0, axis=1)
        self._least = np.where(self.lists.rows >= 0, self.lists.similarities, np.inf).min(axis=1)
        self.mean_length = int(self._n_wanted.sum()) / len(drawn)

    def size_for(self, recall: float) -> float:
        """Return how many queries can vouch for a recall. Where most lists are short, a few full ones could hide."""
        unevenness = self._n / self.mean_length if self.mean_length else math.inf
        return _SAMPLED_MISSES / (1 - recall) * max(1, unevenness / 2)

    def recall_of(self, lists: Lists) -> Recall:
        list_numbers = to_device(self._list_numbers) if on_device(lists.similarities) else self._list_numbers
        n_found = np.count_nonzero(to_host(lists.similarities[list_numbers]) >= self._least[:, None], axis=1)
        if not (total := int(self._n_wanted.sum())):
            return Recall(0.0, 0.0)
        recall = int(n_found.sum()) / total
        variance = math.fsum((n_found - recall * self._n_wanted) ** 2)
        # A score interval, as Wilson's is. The misses that the sample did not meet may come n to a query, and so add n
        # each to its variance: more = MARGIN * sqrt(variance + n * more).
        half = MARGIN**2 * self._n / 2
        more = half + math.sqrt(half**2 + MARGIN**2 * variance)
        return Recall(recall, max(0.0, recall - more / total))
