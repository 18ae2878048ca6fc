"""Room for signatures. On short rows, getting it from the kernel costs as much as hashing."""

import numpy as np

from gpuoph._arrays import HostArray

_HUGE_PAGE = 1 << 19  # bins
_WORTH_ALIGNING = 8 * _HUGE_PAGE


def new_signatures(n_rows: int, k: int) -> HostArray:
    """NumPy asks for huge pages, but an array's unaligned ends would still fault in 4 kB at a time."""
    size = n_rows * k
    if size < _WORTH_ALIGNING:
        return np.empty((n_rows, k), np.uint32)
    room = np.empty(size + 2 * _HUGE_PAGE, np.uint32)
    start = -(room.ctypes.data // room.itemsize) % _HUGE_PAGE
    return room[start : start + size].reshape(n_rows, k)
