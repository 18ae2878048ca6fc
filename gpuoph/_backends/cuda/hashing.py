"""Hashing on the GPU."""

import functools
from collections.abc import Callable

import cupy
import numpy as np

from gpuoph._backends.cuda import device
from gpuoph._backends.cuda.kernels import WARP, by_value, kernel, launch
from gpuoph._backends.cuda.spans import Flag, Kernel, Spans
from gpuoph._base.arrays import Array
from gpuoph._core.plans import KPermutationPlan, OnePermutationPlan, Plan, SetPlan
from gpuoph._core.scheme import FULL_UNIVERSE
from gpuoph._core.sets import SetBatch

Launcher = Callable[[Spans, Array], None]  # queues the kernels that write the sets' signatures into the array

MOST_BINS_OF_A_WARP = 1216  # with more, under half of a multiprocessor's warps would have room for their bins
MOST_BINS_OF_A_BLOCK = 8192  # likewise
TEAM_WARPS = 8
MOST_TABLE_BYTES = 64 * 1024


def kept(plan: Plan, name: str, array: Array) -> Array:
    key = name, device.current()
    if array is not None and key not in plan.tables:
        plan.tables[key] = device.resident(array)
    return plan.tables.get(key)


def _fits_in_cache(plan: OnePermutationPlan, sets: SetBatch) -> bool:
    """Beyond the first-level cache each id costs a sector, eight times its own size, and computing is cheaper."""
    columns = min(plan.universe, sets.width or plan.universe)
    return 4 * columns * len(plan.permutations) <= MOST_TABLE_BYTES


def _table(plan: OnePermutationPlan, sets: SetBatch, may_wait: bool) -> Array:
    """The device-resident permutation array, or None to compute the permutation."""
    if plan.array is not None:
        return kept(plan, "table", plan.array)
    optional = plan.lookup == "auto"
    if plan.lookup == "computed" or (optional and not (may_wait and _fits_in_cache(plan, sets))):
        return None
    length, table = plan.table_length(sets), kept(plan, "table", None)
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
    plan.tables["table", device.current()] = table
    return table


def _mode(plan: OnePermutationPlan, table: Array) -> str:
    if plan.variable or plan.n_bins == 1:
        return "GENERAL"
    if table is not None:
        return "ARRAY"
    if plan.universe == FULL_UNIVERSE:
        return "COMPUTED"
    return "SMALLER" if plan.permutations["n_rounds"][0] == 4 else "GENERAL"


def _launch_one(plan: OnePermutationPlan, table: Array, spans: Spans, out: Array) -> None:
    in_shared = plan.n_bins <= MOST_BINS_OF_A_BLOCK
    team = TEAM_WARPS if in_shared and plan.n_bins > MOST_BINS_OF_A_WARP else 1
    shared = 16 * -(-plan.n_bins // 4) // team if in_shared else 0
    if not in_shared and out.size:
        out.data.memset_async(0xFF, out.nbytes)
    defines = {"MODE": _mode(plan, table), "SHARED_BINS": int(in_shared), "TEAM": team * WARP}
    shape = {"warps": max(4, team), "shared": shared, "warps_a_row": team}
    for number in range(len(plan.permutations)):
        arguments = {
            "signatures": out.ravel()[number * plan.n_bins :],
            "k": np.uint32(plan.k),
            "p": by_value(plan.permutations[number : number + 1]),
            "table": None if table is None else table[number],
            "last_entry": np.uint32(0 if table is None else table.shape[1] - 1),
            "excess": kept(plan, "excess", plan.excess),
        }
        spans.launch(Kernel("one_permutation", defines, arguments, **shape), plan.n_bins)


def permutations_of_a_lane(k: int) -> int:
    return min(8, 1 << ((k - 1) // WARP).bit_length())


def _launch_k(plan: KPermutationPlan, spans: Spans, out: Array) -> None:
    per_lane = permutations_of_a_lane(plan.k)
    arguments = {
        "signatures": out,
        "k": np.uint32(plan.k),
        "premix": by_value(plan.premix),
        "all_multipliers": kept(plan, "multipliers", plan.multipliers),
        "all_addends": kept(plan, "addends", plan.addends),
    }
    groups = -(-plan.k // (per_lane * WARP))
    spans.launch(Kernel("k_permutation", {"PER_LANE": per_lane}, arguments, grid_y=groups), plan.k)


def launcher(plan: SetPlan, sets: SetBatch, may_wait: bool = True) -> Launcher:
    """For these sets, or any part of them."""
    if isinstance(plan, KPermutationPlan):
        return functools.partial(_launch_k, plan)
    return functools.partial(_launch_one, plan, _table(plan, sets, may_wait))


def hash_sets(sets: SetBatch, plan: SetPlan, limit: int, out: Array) -> bool:
    device.current(sets.indptr, sets.ids, sets.values, out)
    spans = Spans(sets, limit, cupy.empty(len(Flag), np.uint32))
    spans.clear_flags()
    launcher(plan, sets)(spans, out)
    return spans.has_fault()


def hash_unchecked(sets: SetBatch, plan: SetPlan, limit: int, out: Array) -> None:
    device.current(sets.indptr, sets.ids, sets.values, out)
    launcher(plan, sets, may_wait=False)(Spans(sets, limit, None), out)
