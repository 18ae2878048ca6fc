"""One permutation against k permutations, and array against computed lookup, on each back end that is present.

On a GPU, CUDA events time the kernels and the clock times whole calls. Under emulation results are only checked.
"""

import argparse
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from common import COLUMNS, SHAPES, best_seconds, print_table, processor, require

import gpuoph
from gpuoph._api.hashers import hashing_of
from gpuoph._backends import registry
from gpuoph._readers.memory.conversion import as_sets

KS = 32, 128, 512, 1024, 4096
CHECKED_ROWS = 3


def hashers(k: int, backend: str) -> dict[str, Any]:
    one = functools.partial(gpuoph.OnePermutationHasher, k, backend=backend, n_threads=1)
    many = gpuoph.KPermutationHasher(k, backend=backend, n_threads=1)
    return {"computed": one(lookup="computed"), "array": one(n_features=COLUMNS, lookup="array"), "k": many}


def check(hasher: Any, host: gpuoph.Sets) -> None:
    is_one = isinstance(hasher, gpuoph.OnePermutationHasher)
    kind = (
        functools.partial(gpuoph.OnePermutationHasher, n_features=hasher.scheme.universe)
        if is_one
        else gpuoph.KPermutationHasher
    )
    expected = kind(hasher.k, backend="numpy").hash(as_sets(host).rows(max(0, len(host) - CHECKED_ROWS), len(host)))
    require(np.array_equal(hasher.hash(host)[-CHECKED_ROWS:].values, expected.values), repr(hasher))


def sized(shape: Any, k: int, n_ids: int) -> gpuoph.Sets:
    """Fewer ids where the signatures would be far larger than they are."""
    sets: gpuoph.Sets = shape.sets(min(n_ids, 8 * n_ids * shape.ids_per_row // k))
    return sets


def host_rows(backend: str, n_ids: int) -> Iterator[list[object]]:
    for k in KS:
        made = hashers(k, backend)
        for shape in SHAPES:
            sets = sized(shape, k, n_ids)
            for hasher in made.values():
                check(hasher, sets)
            seconds = best_seconds(
                {name: functools.partial(one.hash, sets) for name, one in made.items()}, patience=0.5
            )
            times = [1e9 * time / len(sets.ids) for time in seconds.values()]
            yield [shape.name, k, *times, seconds["k"] / seconds["computed"]]


def device_milliseconds(job: Callable[[], object], repeats: int = 5) -> float:
    import cupy

    times = []
    for _ in range(repeats):
        start, end = cupy.cuda.Event(), cupy.cuda.Event()
        start.record()
        job()
        end.record()
        end.synchronize()
        times.append(float(cupy.cuda.get_elapsed_time(start, end)))
    return min(times)


def kernel_milliseconds(hasher: Any, matrix: Any, repeats: int) -> float:
    """The launches alone, without the call around them."""
    import cupy

    from gpuoph._backends.cuda import hashing, spans

    sets, out = as_sets(matrix), cupy.empty((matrix.shape[0], hasher.k), np.uint32)
    batch = spans.Spans(sets, matrix.shape[1] - 1, cupy.zeros(len(spans.Flag), np.uint32))
    return device_milliseconds(functools.partial(hashing.launcher(hashing_of(hasher).plan, sets), batch, out), repeats)


def device_row(k: int, sets: gpuoph.Sets, columns: int, repeats: int) -> list[float]:
    """For a float32 matrix with stored zeros, whose last row takes in a quarter of the others."""
    import cupyx.scipy.sparse

    indptr = np.append(sets.indptr[: max(1, 3 * len(sets) // 4)], len(sets.ids))
    values = np.resize(np.arange(100, dtype=np.float32), len(sets.ids))
    host = scipy.sparse.csr_matrix((values, sets.ids % columns, indptr), (len(indptr) - 1, columns))
    matrix, one = cupyx.scipy.sparse.csr_matrix(host), functools.partial(gpuoph.OnePermutationHasher, k)
    made = {"computed": one(lookup="computed"), "array": one(lookup="array"), "k": gpuoph.KPermutationHasher(k)}
    calls = {
        "default": functools.partial(one().hash, matrix),
        **{name: functools.partial(one(backend=name).hash, host) for name in ("cuda", "auto", "cpu")},
    }
    expected = one(backend="cpu").hash(host)
    for job in (*calls.values(), *(functools.partial(made[name].hash, matrix) for name in ("computed", "array"))):
        require(np.array_equal(job(), expected), f"k={k}")
    calls["k"] = functools.partial(made["k"].hash, matrix)
    require(np.array_equal(calls["k"](), gpuoph.KPermutationHasher(k, backend="cpu").hash(host)), f"{k} permutations")

    kernels = {name: kernel_milliseconds(hasher, matrix, repeats) for name, hasher in made.items()}
    whole = {name: 1e3 * seconds for name, seconds in best_seconds(calls, repeats, patience=0.1 * repeats).items()}
    rate = (host.indices.nbytes + values.nbytes + expected.nbytes) / kernels["computed"] / 1e6
    return [*kernels.values(), rate, *(whole[name] for name in ("default", "k", "cuda", "auto", "cpu"))]


def on_device(n_ids: int | None) -> None:
    import cupy

    if math.isnan(device_milliseconds(lambda: None)):
        for shape in (SHAPES[0], SHAPES[-1]):
            device_row(KS[0], shape.sets(n_ids or 36_000), 2**12, repeats=1)
        print("cuda: the device is emulated. Its results agree with NumPy, and no speed is reported.")
        return
    runtime, number = cupy.cuda.runtime, cupy.cuda.runtime.getDevice()
    kilohertz, bits = (runtime.deviceGetAttribute(code, number) for code in (36, 37))  # memory clock, bus width
    name = runtime.getDeviceProperties(number)["name"].decode()
    print(f"cuda: {name}, whose memory can move {kilohertz * bits / 4e6:.0f} GB/s; {processor()}; milliseconds")
    kernels = ["Kernel, computed", "Kernel, array", "Kernel, k permutations", "Computed, GB/s"]
    calls = ["Device call", "Device call, k permutations", "Host call, cuda", "Host call, auto", "Host call, cpu"]
    rows = (
        [shape.name, k, columns, *device_row(k, sized(shape, k, n_ids or 32_000_000), columns, repeats=3)]
        for k in KS
        for shape in SHAPES
        for columns in (2**18, COLUMNS)
    )
    print_table(["Shape", "k", "Columns", *kernels, *calls], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", action="append", choices=registry.NAMES, help="only this back end")
    parser.add_argument("--ids", type=int, help="ids in each shape")
    arguments = parser.parse_args()
    for backend in arguments.backend or registry.NAMES:
        if reason := registry.why_missing(backend):
            print(f"{backend}: left out: {reason}")
        elif backend == "cuda":
            on_device(arguments.ids)
        else:
            print(f"{backend}: one thread of {processor()}; nanoseconds an id")
            rows = host_rows(backend, arguments.ids or (4_000_000 if backend == "cpu" else 40_000))
            print_table(["Shape", "k", "Computed", "Array", "k permutations", "k / computed"], rows)


if __name__ == "__main__":
    main()
