"""The neighbour search beside the CPU's, and beside a chunked matrix product with `topk`."""

import functools
from collections.abc import Iterator
from typing import Any

import cupy
import cupyx.scipy.sparse
import numpy as np
import scipy.sparse
from gpu_neighbors import SHAPES, families

import gpuoph
from report import data, timing
from report.record import Record, require

N = 10
_CHUNK_CELLS = 1 << 28


def sets_of(record: Record, length: int, width: int) -> gpuoph.Sets:
    """Return 100,000 rows, or fewer if there is no room for the widest shape as a dense matrix."""
    return families(max(40, data.room(record, 6) // 60_000), length, width)


def search_milliseconds(sets: gpuoph.Sets, expected: Any, recall: float | None = None) -> float:
    on_device = gpuoph.Sets(cupy.asarray(sets.indptr), cupy.asarray(sets.ids))
    timed = timing.by_clock(lambda: gpuoph.nearest_neighbors(on_device, N, recall=recall))
    require(all(map(np.array_equal, timed.result, expected)), f"the neighbours, with recall={recall}")
    return timed.milliseconds


def beside_the_cpu(record: Record) -> None:
    def row(length: int, width: int, recall: float | None) -> list[object]:
        sets = sets_of(record, length, width)
        cpu = timing.by_clock(lambda: gpuoph.nearest_neighbors(sets, N, recall=recall, backend="cpu"))
        gpu = search_milliseconds(sets, cpu.result, recall)
        return [len(sets), length, width, recall or 1, gpu, cpu.milliseconds, cpu.milliseconds / gpu]

    record.note(f"The clock times whole searches for each row's {N} nearest, from indexing to lists.")
    header = "Rows", "Ids a row", "Columns", "Recall", "GPU, ms", "CPU on all threads, ms", "CPU over GPU"
    record.table(header, (row(*shape, recall) for recall in (None, 0.95) for shape in SHAPES))


def _weighted_matrix(sets: gpuoph.Sets, width: int) -> Any:
    weights = np.random.default_rng(0).lognormal(size=len(sets.ids)).astype(np.float32)
    matrix = scipy.sparse.csr_matrix((weights, sets.ids.copy(), sets.indptr.copy()), (len(sets), width))
    matrix.sum_duplicates()
    return matrix


def weighted_beside_the_cpu(record: Record) -> None:
    def row(length: int, width: int, search: Any, **asked: Any) -> list[object]:
        matrix = _weighted_matrix(sets_of(record, length, width), width)
        on_device = cupyx.scipy.sparse.csr_matrix(matrix)
        call = functools.partial(search, measure="cosine", weighted=True, **asked)
        cpu, gpu = timing.by_clock(lambda: call(matrix, backend="cpu")), timing.by_clock(lambda: call(on_device))
        require(all(map(np.array_equal, gpu.result, cpu.result)), f"{search.__name__}, with weights")
        times = gpu.milliseconds, cpu.milliseconds, cpu.milliseconds / gpu.milliseconds
        return [search.__name__, matrix.shape[0], length, width, *times]

    def rows() -> Iterator[list[object]]:
        for shape in SHAPES:
            yield row(*shape, gpuoph.nearest_neighbors, n=N)
        yield row(*SHAPES[0], gpuoph.similar_pairs, threshold=0.6)

    record.note("The clock times whole searches by weighted cosine.")
    record.table(
        ["Search", "Rows", "Ids a row", "Columns", "GPU, ms", "CPU on all threads, ms", "CPU over GPU"], rows()
    )


def _by_matrix_product(ids: Any, width: int) -> tuple[Any, Any]:
    import torch

    # Half precision counts exactly up to 2,048, and tensor cores want a width that is a multiple of eight.
    dtype = torch.float16 if ids.is_cuda else torch.float32
    dense = torch.zeros((len(ids), -(-width // 8) * 8), dtype=dtype, device=ids.device).scatter_(1, ids, 1)
    sizes, step, best = dense.sum(1).float(), max(1, _CHUNK_CELLS // len(ids)), []
    for start in range(0, len(ids), step):
        shared = dense[start : start + step] @ dense.T
        similarity = shared / (sizes[start : start + step, None] + sizes).sub_(shared)
        similarity.diagonal(start).fill_(-1)
        best.append(similarity.topk(N))
    return torch.cat([one.indices for one in best]).cpu(), torch.cat([one.values for one in best]).cpu()


def beside_a_matrix_product(record: Record) -> None:
    import torch

    from report.pytorch import torch_device

    def row(length: int, width: int) -> list[object]:
        sets = sets_of(record, length, width)
        _, similarities = expected = gpuoph.nearest_neighbors(sets, N, backend="cpu")
        ours = search_milliseconds(sets, expected)
        ids = torch.tensor(sets.ids.reshape(-1, length).astype(np.int64), device=torch_device())
        theirs = timing.by_clock(functools.partial(_by_matrix_product, ids, width))
        # topk breaks ties in its own way, so only the similarities can be compared.
        _, found = theirs.result
        require(np.allclose(found.numpy(), similarities, atol=1e-6), f"the matrix product, with {width} columns")
        return [len(sets), length, width, ours, theirs.milliseconds, theirs.milliseconds / ours]

    header = "Rows", "Ids a row", "Columns", "gpuoph, ms", "Matrix product, ms", "Matrix product over gpuoph"
    record.table(header, (row(*shape) for shape in SHAPES))
