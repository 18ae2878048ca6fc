"""What the neighbour search loads and issues on a GPU, counted in the emulator.

Run it as `python -m tests.emulator benchmarks/gpu_neighbors.py`, which takes minutes. A count is no measurement of a
GPU's speed.
"""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from common import best_seconds, print_table, require

import gpuoph
from gpuoph._backends import dispatch
from gpuoph._backends.contract import Goal, Lists, SearchBlock
from gpuoph._base import streams
from gpuoph._base.arrays import HostArray, to_device, to_host
from gpuoph._core.measures import COSINE, JACCARD
from gpuoph._core.sets import DeviceSets, SetBatch
from gpuoph._search.neighbors.passes import Passes
from gpuoph._search.neighbors.searchers import InMemory

SHAPES = (40, 2048), (10, 30_000)  # ids a row, and columns: as molecules, and as names
CASES = *((*shape, False) for shape in SHAPES), (40, 10**7, False), (4000, 30_000, False), (40, 2048, True)
N_ROWS, N_QUERIES = 4096, 8
UNREACHED = 0.7  # a similarity above that of a family


def families(n_rows: int, length: int, width: int) -> gpuoph.Sets:
    """Rows come in twenties that share half their ids. Low ids are the frequent ones."""
    random = np.random.default_rng(0)
    ids, shared = (width * random.random((2, n_rows, length)) ** 3).astype(np.int32)
    ids[:, ::2] = shared[random.integers(n_rows // 20, size=n_rows), ::2]
    return gpuoph.Sets(np.arange(n_rows + 1) * length, ids.ravel())


def counted(search: Callable[[], None]) -> HostArray:
    """Return the warp instructions and the loaded sectors of a search's own kernel, without those of indexing."""
    from gpuoph._backends.cuda import kernels, neighbors
    from tests import emulator

    device: Any = emulator.cuda

    def launch(kernel: Any, *arguments: Any, **options: Any) -> None:
        streams.wait()
        device.counting = kernel.name.startswith("nearest")
        kernels.launch(kernel, *arguments, **options)
        streams.wait()
        device.counting = False

    device.clear()
    with mock.patch.object(neighbors, "launch", launch):
        search()
    return np.array([device.counters["warp_instructions"], device.counters["load_sectors"]])


def query_counts(sets: SetBatch, goal: Goal, n: int) -> HostArray:
    """Return the counts for one of the last few rows, as a query with an empty list against the others."""
    cuda, cpu, n_rows = dispatch.gpu("neighbors"), dispatch.for_host("cpu"), len(sets) - N_QUERIES
    blocks = [SearchBlock(np.arange(n_rows), np.arange(n_rows, len(sets)), np.arange(N_QUERIES))]
    on_device, expected = cuda.searchable(sets, cpu), Lists.empty(N_QUERIES, n)
    lists = Lists.empty(N_QUERIES, n, beside=on_device.ids)
    counts = counted(lambda: cuda.nearest(on_device, blocks, goal, lists, lambda share: None))
    cpu.nearest(sets, blocks, goal, expected, lambda share: None)
    require(all(map(np.array_equal, map(to_host, lists), expected)), "the GPU's neighbours are not the CPU's")
    return counts / N_QUERIES


def searches() -> Iterator[list[object]]:
    for length, width, is_weighted in CASES:
        rows = families(N_ROWS + N_QUERIES, length, width)
        sets = SetBatch(rows.indptr, rows.ids).in_order_of_id()
        sets.values = np.random.default_rng(0).lognormal(size=len(sets.ids)) if is_weighted else None
        measure = COSINE if is_weighted else JACCARD
        scanning = query_counts(sets, Goal(measure, UNREACHED), 10) * 1024 / N_ROWS
        filling = [query_counts(sets, Goal(measure), n)[0] for n in (10, 1000)]
        yield [f"{length:,} of {width:,}{', weighted' * is_weighted}", *scanning, *filling]


def ties() -> Iterator[list[object]]:
    """Every row is one row of 30 weights, each raised by a random share. The less they differ, the more rows tie."""
    random, n_rows = np.random.default_rng(0), N_ROWS + N_QUERIES
    weights, shares = random.lognormal(size=30), random.random((n_rows, 30))
    for spread in (10, 1e-9):
        values = (weights * (1 + spread * shares)).ravel()
        sets = SetBatch(np.arange(n_rows + 1) * 30, np.tile(np.arange(30), n_rows), values)
        yield [spread, *query_counts(sets, Goal(COSINE), 10)]


def host_share_of_a_pass(n_rows: int = 1_000_000, length: int = 40) -> list[object]:
    """Time a pass on a device that does nothing, and plays back the downloads of an earlier pass.

    Our kernels are left out of that one too, since they would take hours. The rows have one length, so the host does
    the same whatever their order.
    """
    import cupy

    from tests import emulator

    device: Any = emulator.cuda
    rows = families(n_rows, length, 2048)
    searcher = InMemory(DeviceSets(rows.indptr, to_device(rows.ids.astype(np.uint64))), "cuda")
    passes, lists = Passes(searcher, SearchBlock(np.arange(n_rows))), searcher.new_lists(n_rows, 10)
    run = functools.partial(passes.run, 1, Goal(), lists)
    dispatch.gpu("sorting")  # its first-use check needs the kernels

    def skip(kernel: Any, grid: Any, block: Any, arguments: Any, **options: Any) -> None:
        if kernel.name == "merge_runs":
            arguments[-1][:] = arguments[0]

    with mock.patch.object(cupy.RawKernel, "__call__", skip):
        run()
        device.clear()
        device.tape = collections.deque()
        run()
    device.stubbed = True
    seconds = best_seconds({"pass": run})["pass"]
    device.stubbed, device.tape = False, None
    return [f"{n_rows:,}", 1000 * seconds, (device.copied["to device"] + device.copied["to host"]) / 1000]


if __name__ == "__main__":
    print("From the emulator's counters, for one query. A scan is of 1,024 rows, of which hardly any enters the list.")
    header = ["Ids a row", "Scan, warp instructions", "Scan, sectors", f"To list 10 of {N_ROWS:,}", "To list 1,000"]
    print_table(header, searches())
    print_table(["Spread of weights", f"To list 10 of {N_ROWS:,}", "Sectors"], ties())
    print_table(
        ["Rows of a pass", "The host's ms, with a device that does nothing", "kB copied"], [host_share_of_a_pass()]
    )
