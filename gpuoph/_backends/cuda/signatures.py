"""Operations on whole and packed signatures on the GPU."""

import math
import weakref

import cupy
import numpy as np
from numpy import int64, uint32

from gpuoph._backends.contract import counts_shape
from gpuoph._backends.cuda import device
from gpuoph._backends.cuda.kernels import WARP, kernel, launch
from gpuoph._backends.cuda.tables import for_any_stream
from gpuoph._base import streams
from gpuoph._base.arrays import Array, row_slices, to_device
from gpuoph._core.seeds import Donors
from gpuoph._hashing.scheme import packed_width

BINS_AT_ONCE = 1 << 24  # densified, on their way to band keys
_PADDING = 256  # as in kernels/cuda/signatures/densify.cu
_donor_tables: weakref.WeakKeyDictionary[Donors, dict[int, list[Array]]] = weakref.WeakKeyDictionary()


def _over_rows(name: str, array: Array, *arguments: object, **defines: object) -> None:
    """Launch a kernel that gives a warp to each row, and whose first arguments are the array and its shape."""
    device.current(array)
    launch(kernel(name, **defines), len(array), array, int64(len(array)), uint32(array.shape[1]), *arguments)


def tile_form(n_queries: int, k: int, bits: int) -> dict[str, int]:
    """Return what signatures/tiles.cuh is compiled for, so that it counts few queries and bins that are not there."""
    n_groups = -(-k // 32)
    n_turns = -(-n_groups // (32 // (bits + 1) if bits else 1))
    queries = 1 if n_queries == 1 else 4 if n_queries <= 8 else 16
    return {"QUERIES": queries, "BITS": bits, "GROUPS": -(-n_groups // n_turns)}


def _count_all_pairs(a: Array, b: Array, k: int, bits: int, *counts: Array) -> None:
    sides = [(a, int64(len(a)), int64(len(b))), (b, int64(len(b)), int64(1))]
    if len(b) < min(len(a), WARP):  # the counts are symmetric, and it is the second side that fills the lanes
        sides.reverse()
    n_queries, n_rows = (len(side[0]) for side in sides)
    form = tile_form(n_queries, k, bits)
    n_tiles = -(-n_queries // form["QUERIES"]) * -(-n_rows // WARP)
    launch(kernel("pairwise_counts", **form), n_tiles, *sides[0], *sides[1], uint32(a.shape[1]), uint32(k), *counts)


def match_counts(a: Array, b: Array, cross: bool) -> tuple[Array, Array]:
    device.current(a, b)
    matched, empty = (cupy.empty(counts_shape(a, b, cross), np.int32) for _ in range(2))
    k = a.shape[1]
    if cross:
        _count_all_pairs(a, b, k, 0, matched, empty, None)
    else:
        rows = a, int64(k * (len(a) > 1)), b, int64(k * (len(b) > 1))
        launch(kernel("match_counts"), len(matched), *rows, int64(len(matched)), uint32(k), matched, empty)
    return matched, empty


def packed_counts(a: Array, b: Array, k: int, bits: int, cross: bool) -> tuple[Array, Array, Array]:
    device.current(a, b)
    agree, both, either = (cupy.empty(counts_shape(a, b, cross), np.int32) for _ in range(3))
    if cross:
        _count_all_pairs(a, b, k, bits, agree, both, either)
    else:
        rows = a, int64(len(a)), b, int64(len(b))
        settings = uint32(a.shape[1]), uint32(k), uint32(bits), int64(len(agree))
        launch(kernel("packed_counts"), -(-len(agree) // 4), *rows, *settings, agree, both, either)
    return agree, both, either


def bin_totals(values: Array) -> tuple[Array, Array]:
    filled, total = cupy.empty(len(values), np.int64), cupy.empty(len(values), np.int64)
    _over_rows("bin_totals", values, filled, total)
    return filled, total


def _on_device(donors: Donors) -> list[Array]:
    """Return the tables that densify.cu reads, which are uploaded once to each device."""
    by_device, number = _donor_tables.setdefault(donors, {}), device.current()
    if number not in by_device:
        k = len(donors.steps)
        steps = donors.steps[np.arange(-_PADDING - k, k) % k]
        tables = np.column_stack([donors.offsets, donors.salts]), steps
        by_device[number] = for_any_stream([to_device(table) for table in tables])
    return [streams.use_table(table) for table in by_device[number]]


def densify(values: Array, donors: Donors, out: Array = None) -> Array:
    device.current(values, out)
    result = cupy.empty(values.shape, np.uint32) if out is None else out
    _over_rows("densify", values, *_on_device(donors), result)
    return result


def band_keys(values: Array, donors: Donors, bands: int, rows: int, bits: int) -> Array:
    keys = cupy.empty((bands, len(values)), np.uint64)
    settings = uint32(values.shape[1]), uint32(bands), uint32(rows), uint32(2**bits - 1)
    for span in row_slices(len(values), values.shape[1], BINS_AT_ONCE):
        full = densify(values[span], donors)
        arguments = full, int64(len(full)), *settings, keys, int64(len(values)), int64(span.start)
        launch(kernel("band_keys"), -(-len(full) * bands // WARP), *arguments)
    return keys


def pack(values: Array, b: int) -> Array:
    width, is_aligned = packed_width(values.shape[1], b), values.shape[1] % 32 == 0
    size = len(values) * width
    words = (cupy.empty(size, np.uint32) if is_aligned else device.zeros(size)).reshape(len(values), width)
    _over_rows("pack", values, words, uint32(width), BITS=b, ALIGNED=int(is_aligned))
    return words


def unpack(words: Array, k: int, b: int) -> Array:
    values = cupy.empty((len(words), k), np.uint32)
    _over_rows("unpack", words, uint32(k), uint32(b), values)
    return values


def row_offsets(lengths: Array) -> Array:
    device.current(lengths)
    offsets = cupy.empty(len(lengths) + 1, np.int64)
    run_rows = max(WARP, math.isqrt(len(offsets)))  # so that a warp reads as many totals as lengths
    totals = cupy.empty(-(-len(offsets) // run_rows), np.int64)
    function = kernel("row_offsets", LENGTH="int" if lengths.itemsize == 4 else "i64")
    for written in (None, offsets):
        launch(function, len(totals), lengths, int64(len(lengths)), int64(run_rows), totals, written)
    return offsets


def expand(values: Array, b: int, coding_key: int | None, indptr: Array) -> tuple[Array, Array]:
    size = int(indptr[-1])
    data, indices = cupy.empty(size, np.float64), cupy.empty(size, indptr.dtype)
    key = int64(-1 if coding_key is None else coding_key)
    _over_rows("expand", values, uint32(b), key, indptr, data, indices, INDEX="int" if indptr.itemsize == 4 else "i64")
    return data, indices
