"""The kernels of signatures beside their floors and what a user would write in PyTorch, where an empty bin is -1."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import cupy
import numpy as np
import torch

from gpuoph._backends import cpu, cuda
from gpuoph._backends.contract import Ranking
from gpuoph._core.seeds import Donors, donors
from report import data, timing
from report.kernels import K, signatures_of
from report.pytorch import torch_device
from report.record import Record, require

N_QUERIES, N_BEST = 16, 10


def _match_counts(queries: Any, rows: Any) -> tuple[Any, Any]:
    equal = torch.stack([(rows == query).sum(1, dtype=torch.int32) for query in queries])
    empty = ((queries == -1).half() @ (rows == -1).half().T).int()
    return equal - empty, empty


def _best_similarities(queries: Any, rows: Any) -> tuple[Any]:
    matched, empty = _match_counts(queries, rows)
    return ((matched.double() / (K - empty)).topk(N_BEST).values,)


def _bit_counts(queries: Any, rows: Any) -> tuple[Any, Any, Any]:
    """Count at b = 1 by matrix products, from whole signatures."""
    signs = [torch.where(side == -1, 0, side % 2 * 2 - 1).half() for side in (queries, rows)]
    filled = [side.abs() for side in signs]
    both = filled[0] @ filled[1].T
    either = filled[0].sum(1)[:, None] + filled[1].sum(1) - both
    return ((signs[0] @ signs[1].T + both) / 2).int(), both.int(), either.int()


def _densify(order: Donors, rows: Any) -> tuple[Any]:
    full = rows.clone()
    for offset, salt in zip(order.offsets[1:].tolist(), order.salts[1:].view(np.int32).tolist(), strict=True):
        if not (is_empty := full == -1).any():
            break
        offered = rows.roll(-offset, 1)
        salted = offered + salt
        full = torch.where(is_empty & (offered != -1), torch.where(salted == -1, -2, salted), full)
    return (full,)


def _pack(b: int, rows: Any) -> tuple[Any]:
    codes, places = torch.where(rows == -1, 1 << b, rows % (1 << b)), torch.arange(32, device=rows.device).int()
    planes = ((codes >> plane & 1).view(len(rows), -1, 32) << places for plane in range(b + 1))
    return (torch.cat([plane.sum(2, dtype=torch.int32) for plane in planes], 1),)


def _expand(b: int, rows: Any) -> tuple[Any, Any]:
    is_filled, last_columns = rows != -1, (torch.arange(1, K + 1, device=rows.device).int() << b) - 1
    weights = 1 / is_filled.sum(1, keepdim=True).double().sqrt()
    return weights.expand(rows.shape)[is_filled], (last_columns - rows % (1 << b))[is_filled]


def _row(title: str, n_read: int, ours: Callable[[], Any], theirs: Callable[[], Any]) -> list[object]:
    mine, rival = timing.by_events(ours), timing.by_events(theirs)
    for found, expected in zip(mine.result, rival.result, strict=True):
        both = cupy.asnumpy(found), expected.cpu().numpy().view(found.dtype)
        # PyTorch's square root may differ in the last bit. Integers must be equal.
        require(both[0].shape == both[1].shape and np.allclose(*both, rtol=1e-15, atol=0), f"{title}, by PyTorch")
    floor = timing.beside_floor(n_read + sum(array.nbytes for array in mine.result), mine.milliseconds)
    return [title, *floor, rival.milliseconds, rival.milliseconds / mine.milliseconds]


def _rows(n_rows: int, copies: int) -> Iterator[list[object]]:
    def on_both(block: np.ndarray) -> tuple[Any, Any]:
        return data.tiled(block, copies), torch.tensor(block.view(np.int32), device=torch_device()).repeat(copies, 1)

    block, order = signatures_of(n_rows, 400), donors(0, K)
    (full, tensor), (short, short_tensor) = on_both(block), on_both(signatures_of(n_rows, 30))
    bits, sides = data.tiled(cpu.pack(block, 1), copies), (tensor[:N_QUERIES], tensor)
    lengths, length_tensor = (rows[:, 0] & 255 for rows in (full.view(np.int32), tensor))
    for n_queries in (1, N_QUERIES):
        yield _row(
            f"pairwise_counts, {n_queries} against all",
            full.nbytes,
            functools.partial(cuda.match_counts, full[:n_queries], full, True),
            functools.partial(_match_counts, tensor[:n_queries], tensor),
        )
    yield _row(
        f"pairwise_counts, {N_QUERIES} against all, b = 1",
        bits.nbytes,
        lambda: cuda.packed_counts(bits[:N_QUERIES], bits, K, 1, True),
        lambda: _bit_counts(*sides),
    )
    yield _row(
        f"best_matches, {N_QUERIES} against all",
        full.nbytes,
        lambda: cuda.best_matches(full[:N_QUERIES], full, Ranking(K, 0, 0.0, N_BEST, 0.0))[1:],
        lambda: _best_similarities(*sides),
    )
    yield _row(
        "densify, 30 ids", short.nbytes, lambda: [cuda.densify(short, order)], lambda: _densify(order, short_tensor)
    )
    yield _row("pack, b = 4", full.nbytes, lambda: [cuda.pack(full, 4)], lambda: _pack(4, tensor))
    indptr = cuda.row_offsets(cuda.bin_totals(full)[0]).astype(np.int32)
    yield _row("expand, b = 8", full.nbytes, lambda: cuda.expand(full, 8, None, indptr), lambda: _expand(8, tensor))
    yield _row(
        "row_offsets", lengths.nbytes, lambda: [cuda.row_offsets(lengths)[1:]], lambda: [length_tensor.cumsum(0)]
    )


def beside_pytorch(record: Record) -> None:
    n_bytes = data.room(record, 1) // 4  # PyTorch makes several arrays of the input's size
    n_rows = max(N_QUERIES, data.block_rows(n_bytes, 8 * K))
    copies = max(2, n_bytes // (4 * K * n_rows))
    record.note(f"There are {n_rows * copies:,} rows at k = {K}. PyTorch ran on its device `{torch_device()}`.")
    record.table(["Kernel", *timing.FLOOR_HEADER, "PyTorch, ms", "PyTorch over gpuoph"], _rows(n_rows, copies))
