"""One permutation against k permutations, and array against computed lookup, on each back end that is present.

On a GPU, CUDA events time the kernels apart from the transfers. An emulated device only has its results checked.
"""

import argparse
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from common import COLUMNS, SHAPES, best_seconds, print_table, processor, require

import gpuoph
from gpuoph import _backends

KS = 32, 128, 512, 1024, 4096
CHECKED_ROWS = 3


def hashers(k: int, backend: str) -> dict[str, Any]:
    one = functools.partial(gpuoph.OnePermutationHasher, k, backend=backend, n_threads=1)
    many = gpuoph.KPermutationHasher(k, backend=backend, n_threads=1)
    return {"computed": one(lookup="computed"), "array": one(n_features=COLUMNS, lookup="array"), "k": many}


def check(hasher: Any, data: gpuoph.Sets, host: gpuoph.Sets) -> None:
    is_one = isinstance(hasher, gpuoph.OnePermutationHasher)
    kind = (
        functools.partial(gpuoph.OnePermutationHasher, n_features=hasher.scheme.universe)
        if is_one
        else gpuoph.KPermutationHasher
    )
    expected = kind(hasher.k, backend="numpy").hash(host._slice(max(0, len(host) - CHECKED_ROWS), len(host)))
    require(np.array_equal(hasher.hash(data)[-CHECKED_ROWS:].to_host().values, expected.values), repr(hasher))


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
                check(hasher, sets, sets)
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


def device_row(made: dict[str, Any], host: gpuoph.Sets, repeats: int) -> list[float]:
    import cupy
    import cupyx

    sets = gpuoph.Sets(cupy.asarray(host.indptr), cupy.asarray(host.ids))
    for hasher in made.values():
        check(hasher, sets, host)
    # Not hash(), which first runs CuPy's kernels to check the offsets.
    kernels = {name: device_milliseconds(functools.partial(one._values, sets), repeats) for name, one in made.items()}
    values = made["computed"].hash(sets).values
    pinned_ids, pinned_values = cupyx.empty_like_pinned(host.ids), cupyx.empty_pinned(values.shape, values.dtype)
    pinned_ids[:] = host.ids
    transfers = device_milliseconds(lambda: (sets.ids.set(pinned_ids), values.get(out=pinned_values)), repeats)
    streamed = device_milliseconds(lambda: made["computed"].hash(host), repeats)
    rates = [(sets.ids.nbytes + values.nbytes) / kernels[name] / 1e6 for name in ("computed", "array")]
    return [*kernels.values(), kernels["k"] / kernels["computed"], *rates, transfers, streamed]


def on_device(n_ids: int | None) -> None:
    import cupy

    if math.isnan(device_milliseconds(lambda: None)):
        for k in KS[:2]:
            made = hashers(k, "cuda")
            made["array"] = gpuoph.OnePermutationHasher(k, n_features=2**12, backend="cuda", lookup="array")
            for shape in SHAPES:
                sets = shape.sets(n_ids or 1000)
                device_row(made, gpuoph.Sets(sets.indptr, sets.ids % 2**12), repeats=1)
        print("cuda: the device is emulated. Its results agree with NumPy, and no speed is reported.")
        return
    runtime, number = cupy.cuda.runtime, cupy.cuda.runtime.getDevice()
    kilohertz, bits = (runtime.deviceGetAttribute(code, number) for code in (36, 37))  # memory clock, bus width
    name = runtime.getDeviceProperties(number)["name"].decode()
    print(f"cuda: {name}, whose memory can move {kilohertz * bits / 4e6:.0f} GB/s")
    header = ["Shape", "k", "Computed, ms", "Array, ms", "k permutations, ms", "k / computed", "Computed, GB/s"]
    rows = (
        [shape.name, k, *device_row(made, sized(shape, k, n_ids or 32_000_000), repeats=5)]
        for k in KS
        for made in [hashers(k, "cuda")]
        for shape in SHAPES
    )
    print_table([*header, "Array, GB/s", "Transfers, ms", "From host to host, ms"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", action="append", choices=_backends.NAMES, help="only this back end")
    parser.add_argument("--ids", type=int, help="ids in each shape")
    arguments = parser.parse_args()
    for backend in arguments.backend or _backends.NAMES:
        if reason := _backends.why_missing(backend):
            print(f"{backend}: left out: {reason}")
        elif backend == "cuda":
            on_device(arguments.ids)
        else:
            print(f"{backend}: one thread of {processor()}; nanoseconds an id")
            rows = host_rows(backend, arguments.ids or (4_000_000 if backend == "cpu" else 40_000))
            print_table(["Shape", "k", "Computed", "Array", "k permutations", "k / computed"], rows)


if __name__ == "__main__":
    main()
