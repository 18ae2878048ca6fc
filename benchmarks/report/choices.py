"""Each switch of the cuda back end, timed beside its alternative."""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unittest import mock

import numpy as np

import gpuoph
from gpuoph._backends.cuda import hashing, tables
from gpuoph._hashing.hashers import hashing_of
from report import data, kernels, neighbors
from report.data import Rows, one_permutation
from report.record import Failed, Record, is_emulated

HEADER = "Switch", "Rows", "Taken", "Taken, ms", "Alternative", "Alternative, ms", "Gain, %"
_NEVER = 2**40


class Switch(NamedTuple):
    name: str  # within the cuda back end
    value: object  # that makes it take the alternative
    taken: str
    alternative: str


_ON_DEMAND = Switch("hashing.LAZY_FROM", _NEVER, "Values on demand", "All values")
_ALL_VALUES = Switch("hashing.LAZY_FROM", 0, "All values", "Values on demand")
_AHEAD = Switch("hashing.AHEAD_BELOW", 0, "Loads ahead", "No loads ahead")
_NOT_AHEAD = Switch("hashing.AHEAD_BELOW", _NEVER, "No loads ahead", "Loads ahead")
_ONE_LAUNCH = Switch("hashing.MOST_PERMUTATIONS", 1, "One launch for four permutations", "One for each")
_WARP = Switch("hashing.MOST_BINS_OF_A_WARP", 0, "A warp for a row", "A block for a row")
_BLOCK = Switch("hashing.MOST_BINS_OF_A_WARP", 2048, "A block for a row", "A warp for a row")
_SHARED = Switch("hashing.MOST_BINS_OF_A_BLOCK", 0, "Bins in shared memory", "Bins in global memory")
_PER_LANE = Switch("hashing.permutations_of_a_lane", lambda k: 4, "Eight permutations a lane", "Four")
_SPREAD = Switch("spans.HUGE_HEADS", _NEVER, "check=False spreads long rows", "One launch")
_TEXT_TEAM = Switch("text._FEWEST_WARPS", 1, "Several warps for a text", "One warp")
_TEXT_SHARED = Switch("text._FEWEST_WARPS", _NEVER, "A text's bins in shared memory", "In global memory")
_LEVELS = Switch("neighbors._LEVELS", (16,), "Counters as wide as the longest row needs", "16 bits")
_RESIDENT = Switch("repeating_rows", lambda sets: None, "Weights stay on the GPU", "Through the host")


def _launched(measure: Callable[[], float]) -> tuple[float, list[object]]:
    """Return the time, and on the emulator what was launched in a second run, which has no first-use check."""
    milliseconds = measure()
    if not is_emulated():
        return milliseconds, []
    launches = sys.modules["tests.emulator"].cuda.launches
    launches.clear()
    measure()
    return milliseconds, [(launch.program, launch.grid) for launch, _ in launches]


def _forget_launches() -> None:
    for function in vars(hashing).values():
        if hasattr(function, "cache_clear") and function.__module__ == hashing.__name__:
            function.cache_clear()


def _both_ways(switch: Switch, rows: str, measure: Callable[[], float]) -> list[object]:
    """Time both. `measure` must make a new hasher, since one may keep its launches."""
    taken, launches = _launched(measure)
    with mock.patch(f"gpuoph._backends.cuda.{switch.name}", switch.value):
        _forget_launches()
        other, other_launches = _launched(measure)
    _forget_launches()
    if is_emulated() and launches == other_launches:
        raise Failed(f"{switch.name} changes no launch for {rows}")
    return [switch.name, rows, switch.taken, taken, switch.alternative, other, 100 * (other / taken - 1)]


def _array_or_computed(n_bytes: int, k: int, columns: int) -> list[object]:
    """Time both lookups by name, since `auto` takes no array in a call that may not wait."""
    rows, hasher = Rows.plain(n_bytes, 400, k, columns), gpuoph.OnePermutationHasher(k)
    hasher.hash(rows.on_device)
    takes_array = tables.kept(hashing_of(hasher).plan, "table") is not None
    ways = ("array", "computed") if takes_array else ("computed", "array")
    taken, other = (rows.kernel_milliseconds(one_permutation(k, lookup=way)) for way in ways)
    title = f"400 ids of {columns:,} columns, k = {k}"
    return ["hashing.TABLE_SHARE", title, ways[0], taken, ways[1], other, 100 * (other / taken - 1)]


def _hashing_rows(n_bytes: int) -> Iterator[list[object]]:
    def plain(switch: Switch, length: int, make: Callable[..., object], dtype: str = "float32") -> list[object]:
        k = make().k
        rows = Rows.plain(n_bytes, length, k, dtype=dtype)
        return _both_ways(switch, f"{length:,} ids, {dtype}, k = {k}", lambda: rows.kernel_milliseconds(make))

    for k, dtype in ((128, "float32"), (256, "float32"), (128, "float64"), (512, "float64")):
        yield plain(_ON_DEMAND, 4000, one_permutation(k), dtype)
    yield plain(_ALL_VALUES, 400, one_permutation(128))
    yield plain(_ALL_VALUES, 4000, one_permutation(512))
    for length in (10, 30, 100):
        yield plain(_AHEAD, length, one_permutation(128))
    yield plain(_NOT_AHEAD, 400, one_permutation(128))
    yield plain(_ONE_LAUNCH, 4000, one_permutation(256, n_permutations=4))
    yield plain(_WARP, 4000, one_permutation(1024))
    yield plain(_BLOCK, 4000, one_permutation(2048))
    yield plain(_SHARED, 4000, one_permutation(8192))
    yield plain(_PER_LANE, 400, functools.partial(gpuoph.KPermutationHasher, 256))
    for k, columns in ((128, 2**14), (512, 2**12), (512, 2**16)):
        yield _array_or_computed(n_bytes, k, columns)
    for n_rows, length in ((2, max(10_000, n_bytes // 1000)), (50, 400)):
        rows = Rows(data.matrix(np.array([length])), n_rows)
        measure = functools.partial(rows.kernel_milliseconds, one_permutation(128))
        yield _both_ways(_SPREAD, f"{n_rows} of {length:,} ids", measure)


def _text_milliseconds(n_bytes: int, k: int) -> float:
    _, hashed = kernels.text_cases(n_bytes, [one_permutation(k)])
    return hashed.milliseconds


def _other_rows(record: Record) -> Iterator[list[object]]:
    n_bytes = data.room(record, 0.5)
    for switch, k in ((_TEXT_TEAM, 1024), (_TEXT_SHARED, 256)):
        yield _both_ways(switch, f"500 words, k = {k}", functools.partial(_text_milliseconds, n_bytes, k))
    sets = neighbors.sets_of(record, 40, 2048)
    expected = gpuoph.nearest_neighbors(sets, neighbors.N, backend="cpu")
    yield _both_ways(_LEVELS, "40 ids, whole search", lambda: neighbors.search_milliseconds(sets, expected))
    block = data.matrix(np.full(data.block_rows(n_bytes, 1600), 100))
    block.indices = block.indices[::-1].copy()
    rows, make = Rows(block, 4), functools.partial(gpuoph.WeightedHasher, 16)
    yield _both_ways(
        _RESIDENT, "100 ids out of order, whole call", lambda: rows.call_milliseconds(make, rows.on_device)
    )


def of_hashing(record: Record) -> None:
    record.note("The gain is how much longer the alternative takes. One below zero means that it is faster.")
    record.table(HEADER, _hashing_rows(data.room(record, 2)))


def of_the_rest(record: Record) -> None:
    record.table(HEADER, _other_rows(record))
