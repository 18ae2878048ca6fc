"""Sorting on the GPU. CuPy's own sort takes no segments, and is precompiled, so the emulator could not test it."""

import cupy
import numpy as np

from gpuoph._backends.cuda.kernels import WARP, kernel, launch
from gpuoph._base.arrays import Array, HostArray, to_device


def sorted_segments(keys: Array, edges: HostArray) -> Array:
    segments, merged = (to_device(edges), np.int64(len(edges) - 1)), cupy.empty_like(keys)
    for step in range(int(np.diff(edges).max() - 1).bit_length()):
        launch(kernel("merge_runs"), -(-len(keys) // WARP), keys, *segments, np.int64(1 << step), merged)
        keys, merged = merged, keys
    return keys
