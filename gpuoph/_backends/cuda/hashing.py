"""Hashing on the GPU."""

import functools
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from gpuoph._arrays import Array, on_device
from gpuoph._backends.cuda import device, streaming
from gpuoph._backends.cuda.kernels import WARP, kernel, launch
from gpuoph._plans import MAX_AUTO_TABLE, KPermutationPlan, OnePermutationPlan
from gpuoph._scheme import FULL_UNIVERSE
from gpuoph._sets import Sets

_HEAD, _TILE = 8192, 4096  # as in kernels/common.cuh
_MOST_SHARED_BINS = 4096  # with more, too few warps fit on a multiprocessor to hide the latency of memory
_SHARED_BYTES = 32 * 1024  # for a block


def _kept(plan: OnePermutationPlan | KPermutationPlan, name: str, array: Array) -> Array:
    key = name, cupy.cuda.runtime.getDevice()
    if array is not None and key not in plan.tables:
        plan.tables[key] = device.resident(array)
    return plan.tables.get(key)


def _table(plan: OnePermutationPlan, sets: Sets) -> Array:
    """The device-resident permutation array, or None to compute the permutation."""
    if plan.array is not None:
        return _kept(plan, "table", plan.array)
    optional = plan.lookup == "auto"
    columns = min(plan.universe, sets._width or plan.universe)
    if plan.lookup == "computed" or (optional and columns * len(plan.permutations) > MAX_AUTO_TABLE):
        return None
    length, table = plan.table_length(sets), _kept(plan, "table", None)
    if table is not None and table.shape[1] >= length:
        return table
    try:
        table = cupy.empty((len(plan.permutations), length), np.uint32)
    except MemoryError:
        if optional:
            return None
        raise
    for number, row in enumerate(table):
        launch(kernel("tabulate"), -(-length // WARP), plan.permutations[number : number + 1], np.int64(length), row)
    cupy.cuda.get_current_stream().synchronize()  # other streams may read it from now on
    plan.tables["table", cupy.cuda.runtime.getDevice()] = table
    return table


def _heads_then_tails(function: Any, sets: Sets, limit: int, *arguments: Any, **shape: int) -> None:
    batch = sets.indptr, sets.ids, np.int64(len(sets))
    launch(function, len(sets), *batch, np.uint32(0), np.uint64(limit), *arguments, **shape)
    if len(sets.ids) > _HEAD:
        launch(function, -(-len(sets.ids) // _TILE), *batch, np.uint32(1), np.uint64(limit), *arguments, **shape)


def _mode(plan: OnePermutationPlan, table: Array) -> str:
    if plan.variable or plan.n_bins == 1:
        return "GENERAL"
    if table is not None:
        return "ARRAY"
    if plan.universe == FULL_UNIVERSE:
        return "COMPUTED"
    return "SMALLER" if plan.permutations["n_rounds"][0] == 4 else "GENERAL"


def _launch_one(plan: OnePermutationPlan, table: Array, limit: int, sets: Sets, flags: Array, out: Array) -> None:
    in_shared = plan.n_bins <= _MOST_SHARED_BINS
    shared = 4 * plan.n_bins * in_shared
    if not in_shared:
        out.data.memset_async(0xFF, out.nbytes)
    id_type = f"u{8 * sets.ids.itemsize}"
    function = kernel("one_permutation", ID=id_type, MODE=_mode(plan, table), SHARED_BINS=int(in_shared))
    for number in range(len(plan.permutations)):
        bins = np.uint32(plan.k), np.uint32(number * plan.n_bins), plan.permutations[number : number + 1]
        lookup = (None, np.uint32(0)) if table is None else (table[number], np.uint32(table.shape[1] - 1))
        arguments = flags, out, *bins, *lookup, _kept(plan, "excess", plan.excess)
        warps = min(4, _SHARED_BYTES // max(shared, 1))
        _heads_then_tails(function, sets, limit, *arguments, warps=warps, shared=shared)


def _launch_k(plan: KPermutationPlan, limit: int, sets: Sets, flags: Array, out: Array) -> None:
    per_lane = min(8, 1 << ((plan.k - 1) // WARP).bit_length())
    function = kernel("k_permutation", ID=f"u{8 * sets.ids.itemsize}", PER_LANE=per_lane)
    constants = plan.premix, _kept(plan, "multipliers", plan.multipliers), _kept(plan, "addends", plan.addends)
    groups = -(-plan.k // (per_lane * WARP))
    _heads_then_tails(function, sets, limit, flags, out, np.uint32(plan.k), *constants, grid_y=groups)


def _hash(launcher: Callable[[Sets, Array, Array], None], sets: Sets, k: int) -> tuple[Array, bool]:
    if not on_device(sets.ids):
        return streaming.hash_from_host(launcher, sets, k)
    members = sets._without_zeros()
    flags, signatures = cupy.zeros(2, np.uint32), cupy.empty((len(sets), k), np.uint32)
    launcher(members, flags, signatures)
    return signatures, bool(flags.get()[0]) or len(members.ids) < len(sets.ids)


def one_permutation(sets: Sets, plan: OnePermutationPlan, limit: int) -> tuple[Array, bool]:
    device.enter(sets.indptr, sets.ids)
    return _hash(functools.partial(_launch_one, plan, _table(plan, sets), limit), sets, plan.k)


def k_permutation(sets: Sets, plan: KPermutationPlan, limit: int) -> tuple[Array, bool]:
    device.enter(sets.indptr, sets.ids)
    return _hash(functools.partial(_launch_k, plan, limit), sets, plan.k)
