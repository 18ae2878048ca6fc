"""A self-search that meets most pairs once: the host's side of kernels/cpu/neighbors/reverse_lists.h."""

import functools
from collections.abc import Callable

import numpy as np

from gpuoph._backends.contract import Goal, Lists
from gpuoph._backends.cpu import tasks
from gpuoph._backends.cpu.lists import TILE
from gpuoph._backends.cpu.native import Arguments
from gpuoph._backends.cpu.planes import PlaneIndex
from gpuoph._backends.cpu.results import result_handler
from gpuoph._base import threads
from gpuoph._base.arrays import row_slices
from gpuoph._core import costs

_WAVES = 64  # at most. The rows of a wave meet each other twice
_FEWEST_QUERIES = 256  # of a wave, for each thread
_PROBED_ROWS = 16


def pays(index: tasks.Index, goal: Goal, lists: Lists) -> bool:
    """Say whether meeting each pair once is quicker.

    It halves the sums, but a query then enters the rows' lists one at a time. And it can no longer give up on rows that
    are too far from it, since it may be among their nearest. So a few rows are searched, to see how near theirs are.
    """
    n, is_plain = lists.rows.shape[1], isinstance(index, PlaneIndex)
    if not (is_plain or goal.measure.is_symmetric) or n > costs.MOST_REVERSE_LIST_ROWS:
        return False
    if index.query_ns / 2 <= n * costs.REVERSE_INSERT_NS:
        return False
    handler, n_rows = result_handler(goal, True, lists), len(index.rows)
    positions = np.unique(np.arange(1, 2 * _PROBED_ROWS, 2) * n_rows // (2 * _PROBED_ROWS))
    for position in positions.tolist():
        index.search_within(False, slice(position, position + 1), handler)
    least = np.maximum(goal.floor, lists.similarities[index.rows[positions], -1])
    if is_plain:
        return bool(np.median(goal.measure.share_for(least, index.sizes[positions])) < costs.MOST_SYMMETRIC_SHARE)
    return goal.measure.is_dot or bool(np.median(least) < costs.MOST_SYMMETRIC_SIMILARITY)


def search(index: tasks.Index, n: int, handler: Arguments, tick: Callable[[float], None]) -> None:
    """Search an index for its own rows, in waves. `tick` is told of queries' worth of work."""
    n_ranks, n_padded = index.n_ranks, -(-index.n_ranks // TILE) * TILE
    reverse = Arguments(np.full(n_padded, np.inf, np.float32), np.zeros(n_padded, np.uint8))
    size = max(threads.count(), -(-n_ranks // (_WAVES * _FEWEST_QUERIES))) * _FEWEST_QUERIES
    waves = [(wave, index.positions_of(wave)) for wave in row_slices(n_ranks, 1, size)]
    mean_met = sum((positions.stop - positions.start) * wave.stop for wave, positions in waves) / len(index.rows)
    for wave, positions in waves:
        search_wave, share = functools.partial(index.search_wave, wave, reverse), wave.stop / mean_met
        work = tasks.tasks_of(search_wave, index.costs(index.sizes[positions], n), positions.start)
        tasks.run(work, handler, lambda n_queries: tick(share * n_queries))  # noqa: B023 - it ends within this turn
        index.end_wave(wave, reverse, handler)
