"""What the indexes of plain and of weighted rows have in common: the host's side of kernels/cpu/neighbors/lists.h."""

from typing import Any, NamedTuple

import numpy as np

from gpuoph._backends.cpu.native import Arguments, library, power_of_two
from gpuoph._base.arrays import HostArray
from gpuoph._core.sets import SetBatch

TILE = 4096
HOME = np.dtype([("start", "u4"), ("length", "u4")])
NO_MEMBERS = np.empty(0, np.uint32)


class Usage(NamedTuple):
    """What an index is for, which decides how many ids get planes."""

    n: int = 1  # rows of a list, or 0 if every row that reaches the floor is kept
    floor: float = 0.0
    is_kept: bool = False  # for later queries, so that it must be small, and cannot search its own rows


def aligned_zeros(count: int, dtype: Any) -> HostArray:
    """Return zeros that start a cache line."""
    n_bytes = count * np.dtype(dtype).itemsize
    room = np.zeros(n_bytes + 64, np.uint8)
    return np.asarray(room[-room.ctypes.data % 64 :][:n_bytes].view(dtype))


class NumberedRows:
    """Some rows of sets, whose different ids are numbered from 0."""

    def __init__(self, sets: SetBatch, rows: HostArray) -> None:
        n_ids = int(sets.lengths_of(rows).sum())
        self.members, self.ends = np.empty(n_ids, np.uint32), np.empty(len(rows) + 1, np.uint32)
        ids, homes = np.empty(n_ids, np.uint64), np.empty(n_ids, HOME)  # room that stays unused takes no memory
        count = library.number_rows(sets.indptr, sets.ids, rows, self.members, self.ends, ids, homes)
        self.ids, self.homes = ids[:count].copy(), homes[:count].copy()
        self.counts = self.homes["length"].astype(np.float64)  # of the rows that have each id

    def lists(self, least_count: int, n_planes: int) -> tuple[HostArray, HostArray, int]:
        """Give the frequent ids planes, and return the homes, room for the lists, and the planes with the empty one."""
        n_postings = library.choose_homes(self.homes, least_count, n_planes + 1)
        return self.homes, np.empty(n_postings, np.uint32), n_planes + 1


def id_table(ids: HostArray) -> Arguments:
    table = Arguments(ids, np.zeros(power_of_two(2 * len(ids)), np.uint32))
    library.fill_id_table(table)
    return table
