"""Compile and launch the kernels."""

import functools
from pathlib import Path
from typing import Any

import cupy

from gpuoph._backends.cuda import device
from gpuoph._base.arrays import HostArray

WARP = 32
_BLOCKS_PER_MULTIPROCESSOR = 128  # enough to even out unequal rows; beyond this, warps loop over the work

_PACKAGE = Path(__file__).parents[2]
_IN_A_WHEEL = _PACKAGE / "_kernels"
FOLDER = _IN_A_WHEEL if _IN_A_WHEEL.is_dir() else _PACKAGE.parent / "kernels"
_MEASURES = ["../common/measure.h", "../common/weighted_measure.h"]
_TILES = [*_MEASURES, "neighbors/tiles.cuh"]
_SEARCH = [*_TILES, "neighbors/queries.cuh", "neighbors/result_handlers.cuh"]
_HEADERS = {
    "one_permutation": ["hash/spans.cuh", "hash/bins.cuh"],
    "k_permutation": ["hash/spans.cuh"],
    "shingles": ["hash/spans.cuh", "hash/bins.cuh", "text/tokens.cuh"],
    "take_rows": ["hash/spans.cuh"],
    "fill_tables": ["tables.cuh"],
    "weighted": ["hash/weights.cuh"],
    "check_weights": ["hash/weights.cuh"],
    "distinct_members": ["tables.cuh"],
    "row_sizes": _MEASURES,
    "count_postings": _TILES,
    "allot_postings": _TILES,
    "fill_postings": _TILES,
    "nearest": ["../common/counting.h", *_SEARCH],
    "nearest_weighted": _SEARCH,
    "overlaps": ["tables.cuh"],
    "pairwise_counts": ["signatures/tiles.cuh"],
    "best_matches": ["signatures/tiles.cuh"],
    "fill_codes": ["learn/codes.cuh"],
    "row_sums": ["learn/codes.cuh", "learn/tasks.cuh"],
    "histogram": ["learn/codes.cuh", "learn/tasks.cuh"],
}


def paths() -> dict[str, Path]:
    """Return the file of each kernel, by the kernel's name."""
    return {path.stem: path for path in FOLDER.glob("cuda/*/*.cu")}


def source(name: str) -> str:
    """Return a kernel's source with its headers in front, since CuPy's cache would miss a change in an included one."""
    shared = ["common/words.h", "cuda/common.cuh", "common/permutation.h", "common/darts.h"]
    headers = [*shared, *(f"cuda/{header}" for header in _HEADERS.get(name, ()))]
    files = [*(FOLDER / header for header in headers), paths()[name]]
    return "\n".join(file.read_text(encoding="utf-8") for file in files)


def options(**defines: object) -> tuple[str, ...]:
    return ("--std=c++17", *(f"-D{name}={value}" for name, value in defines.items()))


@functools.cache
def kernel(name: str, **defines: object) -> Any:
    return cupy.RawKernel(source(name), name, options(**defines))


@functools.cache
def _most_blocks(number: int) -> int:
    return device.limits(number).multiprocessors * _BLOCKS_PER_MULTIPROCESSOR


def by_value(records: HostArray) -> HostArray:
    """View an array of records as a struct argument. With fields, each launch would describe them anew."""
    return records.view(f"V{records.nbytes}")


def launch(kernel: Any, n_warps: int, *arguments: Any, warps: int = 4, grid_y: int = 1, shared: int = 0) -> None:
    """Run a kernel that has work for n_warps, in blocks of `warps`, with `shared` bytes for each warp.

    CuPy does not compare arguments with the kernel's signature, so every scalar must be a NumPy one of the right size.
    """
    if n_warps:
        blocks = min(-(-n_warps // warps), _most_blocks(cupy.cuda.runtime.getDevice()))
        words = []
        for argument in arguments:
            words.append(0 if argument is None else argument)  # CuPy 13 takes no None for a null pointer
        kernel((blocks, grid_y), (warps * WARP,), tuple(words), shared_mem=warps * shared)
