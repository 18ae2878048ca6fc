"""Arrays that may live on the host (NumPy) or on a GPU (CuPy), without importing CuPy."""

import sys
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

HostArray: TypeAlias = NDArray[Any]
Array: TypeAlias = Any  # NumPy or CuPy


def on_device(array: object) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, getattr(cupy, "ndarray", ()))


def namespace(array: Array) -> Any:
    """NumPy or CuPy, whichever holds the array."""
    return sys.modules["cupy"] if on_device(array) else np


def to_host(array: Array) -> HostArray:
    return np.asarray(array.get() if on_device(array) else array)


def dense(array: Array, dtype: Any = None) -> Array:
    """The array without strides, which compiled code would ignore. Copies only if it must."""
    if on_device(array):
        return namespace(array).ascontiguousarray(array, dtype)
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()


def offsets_from(lengths: Array) -> Array:
    xp = namespace(lengths)
    offsets = xp.zeros(len(lengths) + 1, np.int64)
    xp.cumsum(lengths, dtype=np.int64, out=offsets[1:])
    return offsets


def ranges(starts: HostArray, lengths: HostArray) -> HostArray:
    """range(start, start + length) for each pair, joined."""
    offsets = offsets_from(lengths)
    return np.asarray(np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths))


def row_slices(n_rows: int, row_size: int, budget: int = 1 << 20) -> list[slice]:
    """Cut rows into slices of about `budget` elements, which bounds temporaries."""
    step = max(1, budget // max(1, row_size))
    return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def stack_rows(blocks: Iterable[HostArray], width: int) -> HostArray:
    """Join uint32 blocks of rows, freeing each as it is copied so that memory does not double."""
    pending = list(blocks)
    if len(pending) == 1:
        return pending[0]
    end = sum(map(len, pending))
    result = np.empty((end, width), np.uint32)
    while pending:
        start = end - len(pending[-1])
        result[start:end], end = pending.pop(), start
    return result
