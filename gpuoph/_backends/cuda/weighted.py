"""Weighted hashing on the GPU."""

import numpy as np

from gpuoph._backends.cuda import device
from gpuoph._backends.cuda.hashing import kept
from gpuoph._backends.cuda.kernels import WARP, kernel, launch
from gpuoph._base.arrays import Array
from gpuoph._core.plans import GAP_BITS, STRIPS, WeightedPlan
from gpuoph._core.sets import SetBatch

_MOST_RANKS = 1 << 22  # of all the warps together, so that they stay in the L2 cache or near it
_WARPS = 4


def _entries(sets: SetBatch) -> tuple[list[Array], dict[str, object]]:
    """The first arguments of both kernels, and what those are compiled for."""
    values: Array = sets.values
    weights = values if values.dtype in (np.float32, np.float64) else values.astype(np.float64)
    kinds = f"u{8 * sets.indptr.itemsize}", f"u{8 * sets.ids.itemsize}", "float" if weights.itemsize == 4 else "double"
    return [sets.indptr, sets.ids, weights, np.int64(len(sets))], dict(
        zip(("OFFSET", "ID", "WEIGHT"), kinds, strict=True)
    )


def is_plainly_weighted(sets: SetBatch) -> bool:
    device.current(sets.indptr, sets.ids, sets.values)
    if sets.values is None or sets.values.dtype.kind not in "biuf":
        return False
    (entries, defines), is_plain = _entries(sets), device.all_ones(1)
    launch(kernel("check_weights", **defines), len(sets), *entries, np.uint64(sets.largest_allowed(None)), is_plain)
    return bool(is_plain.get()[0])


def hash_weighted(sets: SetBatch, plan: WeightedPlan, out: Array) -> None:
    (entries, defines), resident = _entries(sets), device.limits(device.current(sets.ids, out)).resident_threads // WARP
    n_warps = _WARPS * -(-min(len(sets), resident, max(1, _MOST_RANKS // plan.k)) // _WARPS)
    constants = np.uint64(plan.key), np.float64(plan.darts), kept(plan, "quantiles", plan.quantiles)
    function = kernel("weighted", STRIPS=STRIPS, GAP_BITS=GAP_BITS, **defines)
    launch(
        function,
        n_warps,
        *entries,
        *constants,
        device.all_ones(2 * n_warps * plan.k),
        out,
        np.uint32(plan.k),
        warps=_WARPS,
    )
