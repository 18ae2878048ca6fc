"""Hashing on the CPU."""

import numpy as np

from gpuoph._backends.cpu.loop_arguments import MOST_STRIPS, STRIP_COLUMNS
from gpuoph._backends.cpu.native import call, over_rows
from gpuoph._backends.cpu.prefixes import table_size
from gpuoph._base.arrays import HostArray, dense, row_slices
from gpuoph._core.plans import KPermutationPlan, OnePermutationPlan, SetPlan, WeightedPlan
from gpuoph._core.scheme import FULL_UNIVERSE
from gpuoph._core.sets import SetBatch, is_present

_BLOCK = 256  # ids permuted at a time: few enough that loads from memory overlap the scatter of the block before


def _table(plan: OnePermutationPlan, sets: SetBatch) -> HostArray:
    if plan.array is not None:
        return plan.array
    length, table = plan.table_length(sets), plan.tables.get("host")
    if table is None or table.shape[1] < length:
        table = np.empty((len(plan.permutations), length), np.uint32)
        for span in row_slices(length, 1, 1 << 16):
            ids = np.arange(span.start, span.stop, dtype=np.uint32)
            for number, row in enumerate(table):
                call("hashing.tabulate", ids, plan.permutations[number:], row[span])
        plan.tables["host"] = table
    return table


def _comparable_weights(sets: SetBatch) -> HostArray | None:
    """Stored values in a form that the loop can compare with zero as it goes."""
    weights = sets.values
    if weights is None:
        return None
    if weights.dtype in (np.float64, np.float32):
        return np.asarray(dense(weights))
    if weights.dtype.kind in "biu":
        return np.asarray(dense(weights).view(f"u{weights.itemsize}"))
    return np.asarray(is_present(weights).view(np.uint8))


def _largest(bounds: list[int]) -> int:
    """A loop returns a signed word."""
    return max(bound % 2**64 for bound in bounds)


def _one_permutation(sets: SetBatch, plan: OnePermutationPlan, signatures: HostArray) -> int:
    table = _table(plan, sets) if plan.lookup == "array" else None
    ids, weights = sets.unsigned_ids, _comparable_weights(sets)
    is_usual = table is None and plan.universe == FULL_UNIVERSE and plan.n_bins > 1 and not plan.variable

    def task(rows: slice) -> int:
        batch, out = (sets.indptr[rows.start : rows.stop + 1], ids, weights, plan.permutations), signatures[rows]
        if is_usual:
            largest = call("full_universe.one_permutation", *batch, np.empty(4 * _BLOCK, np.uint32), out)
        else:
            largest = call("hashing.one_permutation", *batch, table, np.empty((2, _BLOCK), np.uint32), out)
        if plan.excess is not None:
            call("hashing.subtract_excess", out.reshape(-1, plan.n_bins), plan.excess)
        return largest

    return _largest(over_rows(task, len(sets), plan.work(1, 0), sets.indptr, plan.work(0, 1)))


def _k_permutation(sets: SetBatch, plan: KPermutationPlan, signatures: HostArray) -> int:
    members = sets.without_zeros()
    ids = members.unsigned_ids

    def task(rows: slice) -> int:
        indptr, words = members.indptr[rows.start : rows.stop + 1], np.empty(_BLOCK + 8, np.uint32)
        arguments = plan.premix, plan.multipliers, plan.addends, words, signatures[rows]
        return call("hashing.k_permutation", indptr, ids, *arguments)

    largest = _largest(over_rows(task, len(sets), plan.work(1, 0), members.indptr, plan.work(0, 1)))
    return largest if len(ids) == len(sets.ids) else int(sets.unsigned_ids.max())


def hash_sets(sets: SetBatch, plan: SetPlan, limit: int, out: HostArray) -> bool:
    if isinstance(plan, KPermutationPlan):
        return _k_permutation(sets, plan, out) > limit
    return _one_permutation(sets, plan, out) > limit


def any_repeats(sets: SetBatch) -> bool:
    slots = np.zeros(2 * table_size(int(np.diff(sets.indptr).max(initial=0))), np.uint64)
    return bool(call("weighted.any_repeats", sets.indptr, sets.unsigned_ids, slots))


def hash_weighted(sets: SetBatch, plan: WeightedPlan, out: HostArray) -> None:
    quantiles = plan.quantiles.view(np.uint8)  # so that one load gets two neighbours
    entries = sets.unsigned_ids, np.asarray(sets.values).view(np.uint64), plan.key, plan.darts, quantiles

    def task(rows: slice) -> int:
        scratch = np.zeros(STRIP_COLUMNS * MOST_STRIPS, np.uint64), np.empty(plan.k, np.uint64)
        return call("weighted.hash_rows", sets.indptr[rows.start : rows.stop + 1], *entries, *scratch, out[rows])

    over_rows(task, len(sets), plan.work(1, 0), sets.indptr, plan.work(0, 1))


def stage(sets: SetBatch, staged: HostArray) -> int:
    ids, weights = sets.unsigned_ids, _comparable_weights(sets)

    def task(span: slice) -> int:
        first_aligned = -staged[span].ctypes.data % 64 // staged.itemsize
        return call("staging.stage", ids[span], None if weights is None else weights[span], first_aligned, staged[span])

    return _largest(over_rows(task, len(ids), 1))
