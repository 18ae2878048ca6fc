"""Compile and launch the kernels."""

import functools
from pathlib import Path
from typing import Any

import cupy

WARP = 32
_BLOCKS_PER_MULTIPROCESSOR = 128  # enough to even out unequal rows; beyond this, warps loop over the work

_PACKAGE = Path(__file__).parents[2]
FOLDER = _PACKAGE / "_kernels" if (_PACKAGE / "_kernels").is_dir() else _PACKAGE.parent / "kernels"


def source(name: str) -> str:
    return "\n".join((FOLDER / file).read_text(encoding="utf-8") for file in ("common.cuh", f"{name}.cu"))


def options(**defines: object) -> tuple[str, ...]:
    return ("--std=c++17", *(f"-D{name}={value}" for name, value in defines.items()))


@functools.cache
def kernel(name: str, **defines: object) -> Any:
    return cupy.RawKernel(source(name), name, options(**defines))


@functools.cache
def _most_blocks(device: int) -> int:
    runtime = cupy.cuda.runtime
    return int(runtime.deviceGetAttribute(runtime.cudaDevAttrMultiProcessorCount, device)) * _BLOCKS_PER_MULTIPROCESSOR


def launch(kernel: Any, n_warps: int, *arguments: Any, warps: int = 4, grid_y: int = 1, shared: int = 0) -> None:
    """Run a kernel that has work for n_warps, in blocks of `warps`, with `shared` bytes for each warp.

    CuPy does not compare arguments with the kernel's signature, so every scalar must be a NumPy one of the right size.
    """
    if n_warps:
        blocks = min(-(-n_warps // warps), _most_blocks(cupy.cuda.runtime.getDevice()))
        kernel((blocks, grid_y), (warps * WARP,), arguments, shared_mem=warps * shared)
