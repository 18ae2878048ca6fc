"""The cost model that says whether passes or an exact search will end sooner.

Every choice here is made from counts, never from a clock, so the result depends on the seed alone.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpuoph._backends.contract import Backend, Goal, SearchBlock
from gpuoph._base.arrays import HostArray
from gpuoph._core.costs import (
    FOUND_AGAIN_NS,
    INSERTS_IN_PASSES,
    LIST_INSERT_NS,
    LIST_MOVE_NS,
    LISTED_SUM_NS,
    PLAIN_SEARCH_NS,
    POSTING_NS,
    ROWS_PER_WEIGHT_PLANE_MEMBER,
    SAMPLE_INDEXING_PASSES,
    SAMPLE_SLOWDOWN,
    SEARCH_PLANE_NS,
    SYMMETRIC_SHARES,
    TILE_PAIR_NS,
    WEIGHT_PAIR_NS,
    WEIGHT_PLANE_NS,
    WEIGHTED_SEARCH_NS,
)
from gpuoph._core.seeds import spread
from gpuoph._core.sets import SetBatch
from gpuoph._search.neighbors import passes
from gpuoph._search.neighbors.searchers import Searcher, keys_of

_PROFILED_ROWS = 1000
_FOLLOWED_PAIRS = 3000
_QUANTILES = np.arange(0.5, 32) / 32


class Expected(NamedTuple):
    """What the queries will find."""

    least: HostArray  # for some of them, the similarity below which a row no longer matters
    n_listed: float  # on average
    n_copies: float = 0.0  # likewise, of rows that equal the query

    @classmethod
    def before_a_sample(cls, goal: Goal, n: int) -> "Expected":
        return cls(np.array([goal.floor]), 0 if goal.floor else n)

    @classmethod
    def from_sample(cls, sample: passes.RecallSample, goal: Goal) -> "Expected":
        similarities = sample.lists.similarities
        n_copies = np.count_nonzero(similarities == 1) / len(similarities)
        return cls(np.maximum(similarities[:, -1], goal.floor), sample.mean_length, n_copies)


def profiled_rows(whole: SearchBlock, seed: int) -> HostArray:
    return np.asarray(whole.rows[spread(len(whole.rows), _PROFILED_ROWS, seed)])


def _share_met(profile: SetBatch, goal: Goal, expected: Expected) -> float:
    """Return the share of a full scan that is left once rows below the least similarity are ruled out."""
    least = np.quantile(expected.least, _QUANTILES, method="lower")
    if profile.values is not None:
        if goal.measure.is_dot:  # which has no range
            return 1.0
        met = math.fsum(np.minimum(1, 0.1 + 2.2 * (1 - least))) / len(least)
        # A floor lets long lists be skipped from the start, and equal rows are searched as one.
        return met * (1 - goal.floor**2) / (1 + expected.n_copies)
    sizes = np.quantile(np.diff(profile.indptr), _QUANTILES, method="lower")
    best = goal.measure.value(np.minimum.outer(sizes, sizes), sizes[:, None], sizes)  # that their sizes allow
    return float(np.count_nonzero(best.reshape(-1, 1) >= least) / best.size / len(least))


def _pair_ns(profile: SetBatch) -> float:
    """Return what it costs a query to meet a row, from how often the profiled rows share their ids."""
    counts = np.unique(profile.ids, return_counts=True)[1]
    shares = (counts - 1) / max(1, len(profile) - 1)
    if profile.values is None:
        return TILE_PAIR_NS + math.fsum(counts * np.minimum(shares * POSTING_NS, SEARCH_PLANE_NS)) / len(profile)
    has_plane = shares * ROWS_PER_WEIGHT_PLANE_MEMBER >= 1
    n_planes = int(counts[has_plane].sum()) / len(profile)
    n_postings = math.fsum((counts * shares)[~has_plane]) / len(profile)
    return min(1, n_planes) * WEIGHT_PAIR_NS + n_planes * WEIGHT_PLANE_NS + n_postings * LISTED_SUM_NS


def worth_of_exact(profile: SetBatch, whole: SearchBlock, goal: Goal, expected: Expected) -> float:
    """Return how many passes take as long as an exact search."""
    n_rows, n_queries, is_weighted = len(whole.rows), len(whole.asked[0]), profile.values is not None
    pair_ns, length = _pair_ns(profile), len(profile.ids) / len(profile)
    steps = WEIGHTED_SEARCH_NS if is_weighted else PLAIN_SEARCH_NS
    hashing, indexing, asking = (step.per_row + step.per_id * length for step in steps)
    met, n = _share_met(profile, goal, expected), expected.n_listed
    if whole.queries is None:
        met = min(met, SYMMETRIC_SHARES[is_weighted])

    listing = n * math.log1p(n_rows / max(n, 1)) * (LIST_INSERT_NS + LIST_MOVE_NS * n) * (1 - INSERTS_IN_PASSES)
    exact = n_rows * indexing + n_queries * (asking + listing + min(n_rows, met * n_rows + passes.BLOCK_ROWS) * pair_ns)
    in_a_block = passes.BLOCK_ROWS * pair_ns * (met if is_weighted else 1)
    return exact / (n_rows * (hashing + indexing) + n_queries * (asking + in_a_block + FOUND_AGAIN_NS * n))


def worth_of_sample(share: float, worth: float) -> float:
    """Return in passes what a share of an exact search costs alone. It indexes every row, in several blocks."""
    return SAMPLE_INDEXING_PASSES + SAMPLE_SLOWDOWN * share * worth


def passes_needed(
    searcher: Searcher,
    whole: SearchBlock,
    sample: passes.RecallSample,
    most_missed: float,
    seeds: Iterable[int],
    host: Backend,
) -> float:
    """Foresee how many passes miss at most that share, or infinity if all the seeds are not enough.

    A pass finds a pair if few rows lie between the two in its order. So it is enough to hash some pairs of the sample,
    and to count the profiled rows that fall between them.
    """
    list_numbers, ranks = np.nonzero(sample.lists.rows >= 0)
    if not len(list_numbers):
        return math.inf
    followed = spread(len(list_numbers), _FOLLOWED_PAIRS, 0)
    pairs = np.stack(
        [sample.queries[list_numbers[followed]], sample.lists.rows[list_numbers[followed], ranks[followed]]]
    )
    marks = profiled_rows(whole, 0)
    rows = np.union1d(pairs, marks)
    sets, missed = searcher.take(rows), np.ones(len(followed))
    for number, seed in enumerate(seeds, 1):
        keys = passes.sort_keys(whole, keys_of(sets, seed, host), rows)
        first, second = np.sort(keys[rows.searchsorted(marks)]).searchsorted(keys[rows.searchsorted(pairs)])
        missed *= np.minimum(1, abs(first - second) * (len(whole.rows) / len(marks) / passes.BLOCK_ROWS))
        if math.fsum(missed) <= most_missed * len(missed):
            return number
    return math.inf


def passes_left(misses: list[float], wanted: float) -> float:
    """Return how many more are needed, if the share that is missed goes on falling as in the later half so far."""
    span = max(1, (len(misses) - 1) // 2)
    rate = math.log(misses[-1 - span] / misses[-1]) / span
    return math.log(misses[-1] / wanted) / rate if rate > 0 else math.inf
