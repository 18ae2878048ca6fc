"""Each query's most similar rows by their signatures, on the GPU."""

import cupy
import numpy as np

from gpuoph._backends.contract import Ranking, best_of
from gpuoph._backends.cuda import device
from gpuoph._backends.cuda.kernels import kernel, launch
from gpuoph._backends.cuda.signatures import tile_form
from gpuoph._base.arrays import Array, HostArray, to_device

FEWEST_SLICE_ROWS = 1024
_WARPS_PER_MULTIPROCESSOR = 16  # for which the kernel's registers leave room


def best_matches(queries: Array, rows: Array, ranking: Ranking) -> tuple[HostArray, HostArray]:
    """Rank the rows for each query. With few queries, the rows are cut into slices so that the device is full."""
    form = tile_form(len(queries), ranking.k, ranking.bits)
    n_tiles = -(-len(queries) // form["QUERIES"])
    n_warps = device.limits(device.current(queries, rows)).multiprocessors * _WARPS_PER_MULTIPROCESSOR
    n_slices = max(1, min(n_warps // max(1, n_tiles), len(rows) // max(FEWEST_SLICE_ROWS, ranking.n)))
    shape = n_slices, len(queries), ranking.n
    best = cupy.empty(shape, np.int64), cupy.empty(shape, np.float64)
    is_alive = None if ranking.is_alive is None else to_device(ranking.is_alive)
    sides = queries, np.int64(len(queries)), rows, np.int64(len(rows)), is_alive, np.int64(ranking.first_self)
    sizes = np.int64(n_slices), np.int64(-(-len(rows) // n_slices)), np.uint32(rows.shape[1]), np.uint32(ranking.k)
    wanted = np.float64(ranking.odds), np.float64(ranking.floor), np.uint32(ranking.n)
    launch(kernel("best_matches", **form), n_tiles * n_slices, *sides, *sizes, *wanted, *best)
    numbers, similarities = (np.concatenate(array.get(), axis=1) for array in best)
    return best_of(numbers, similarities, ranking.n)
