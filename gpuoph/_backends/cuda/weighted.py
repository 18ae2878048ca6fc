"""Weighted hashing on the GPU."""

import threading

import cupy
import numpy as np

from gpuoph._backends.cuda import device
from gpuoph._backends.cuda.hashing import kept
from gpuoph._backends.cuda.kernels import WARP, kernel, launch
from gpuoph._base.arrays import Array
from gpuoph._core.plans import GAP_BITS, STRIPS, WeightedPlan
from gpuoph._core.sets import SetBatch

_MOST_RANKS = 1 << 22  # of all the warps together, so that they stay in the L2 cache or near it
_WARPS = 4
_C_TYPES = {"b1": "bool", "f2": "Half", "f4": "Single", "f8": "double"}
_C_TYPES |= {"i1": "i8", "i2": "short", "i4": "int", "i8": "i64", "u1": "u8", "u2": "u16", "u4": "u32", "u8": "u64"}


def _entries(sets: SetBatch) -> tuple[list[Array], dict[str, object]]:
    """The first arguments of both kernels, and what those are compiled for."""
    weights: Array = sets.values
    defines: dict[str, object] = {"OFFSET": f"u{8 * sets.indptr.itemsize}", "ID": f"u{8 * sets.ids.itemsize}"}
    defines["WEIGHT"] = "bool" if weights is None else _C_TYPES[weights.dtype.str[1:]]
    return [sets.indptr, sets.ids, weights, np.int64(len(sets))], defines


def is_plainly_weighted(sets: SetBatch) -> bool:
    device.current(sets.indptr, sets.ids, sets.values)
    if sets.values is None or sets.values.dtype.kind not in "biuf":
        return False
    (entries, defines), is_plain = _entries(sets), device.all_ones(1)
    launch(kernel("check_weights", **defines), len(sets), *entries, np.uint64(sets.largest_allowed(None)), is_plain)
    return bool(is_plain.get().item())


def _kept_ranks(plan: WeightedPlan, n_words: int) -> Array:
    """A kernel leaves them as it found them, so the next one on its stream needs none of its own."""
    key = "ranks", device.current()
    user = cupy.cuda.get_current_stream(), threading.get_ident()  # the default stream may be one for each thread
    last_user, ranks = plan.tables.get(key, (None, ()))
    if last_user != user or len(ranks) < n_words:
        plan.tables[key] = user, (ranks := device.all_ones(n_words))
    return ranks


def _launch(sets: SetBatch, plan: WeightedPlan, out: Array, is_checked: bool) -> None:
    resident = device.limits(device.current(sets.indptr, sets.ids, sets.values, out)).resident_threads // WARP
    n_warps = _WARPS * -(-min(len(sets), resident, max(1, _MOST_RANKS // plan.k)) // _WARPS)
    n_words, (entries, defines) = 2 * n_warps * plan.k, _entries(sets)
    ranks = device.all_ones(n_words) if is_checked else _kept_ranks(plan, n_words)
    bounds = np.uint64(min(len(sets.ids), np.iinfo(sets.indptr.dtype).max)), np.uint64(sets.largest_allowed(None))
    constants = np.uint64(plan.key), np.float64(plan.darts), kept(plan, "quantiles", plan.quantiles)
    function = kernel("weighted", STRIPS=STRIPS, GAP_BITS=GAP_BITS, CHECKED=int(is_checked), **defines)
    launch(function, n_warps, *entries, *bounds, *constants, ranks, out, np.uint32(plan.k), warps=_WARPS)


def hash_weighted(sets: SetBatch, plan: WeightedPlan, out: Array) -> None:
    _launch(sets, plan, out, is_checked=True)


def hash_weighted_unchecked(sets: SetBatch, plan: WeightedPlan, out: Array) -> None:
    _launch(sets, plan, out, is_checked=False)
