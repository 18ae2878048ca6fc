"""What an exact search keeps of the rows that it finds: the host's side of kernels/cpu/neighbors/result_handler.h."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuoph._backends.contract import Goal, Lists
from gpuoph._backends.cpu.native import Arguments
from gpuoph._base.arrays import HostArray

PAIR = np.dtype([("list_number", "i8"), ("row", "i8"), ("similarity", "f8")])
_NO_LISTS, _NO_PAIRS = Lists(np.empty((0, 1), np.int64), np.empty((0, 1))), np.empty(0, PAIR)
_NO_ESTIMATES = Arguments(
    np.empty((0, 0), np.uint32), np.empty(0, np.uint32), np.empty(0, np.int64), 1, np.empty(0, bool)
)
NO_REVERSE_LISTS = Arguments(np.empty(0, np.float32), np.empty(0, np.uint8))


class ResultMode(enum.IntEnum):
    BEST = 0
    EARLIEST = 1  # row that reaches the floor, in lists of one
    EVERY = 2  # row that reaches it


def result_handler(
    goal: Goal, skips_self: bool, lists: Lists, mode: ResultMode = ResultMode.BEST, estimates: Arguments = _NO_ESTIMATES
) -> Arguments:
    return Arguments(mode, *goal.measure, float(goal.floor), skips_self, *lists, _NO_PAIRS, estimates)


def pair_handler(goal: Goal, skips_self: bool, room: HostArray) -> Arguments:
    return Arguments(ResultMode.EVERY, *goal.measure, float(goal.floor), skips_self, *_NO_LISTS, room, _NO_ESTIMATES)


class Searched(NamedTuple):
    """What one call of the library has done. It takes the first of its queries, and at least one."""

    n_queries: int
    n_pairs: int  # that it has counted, if it keeps every pair


Search = Callable[[slice, Arguments], Searched]  # takes some queries, and what to keep of the rows that they find
