"""No count of a call gets worse. After a change that is meant, RECORD_COUNTS=1 writes counts.json anew."""

import json
import math
import os
from pathlib import Path

import numpy as np
import pytest

import gpuoph
from gpuoph import KPermutationHasher, OnePermutationHasher, Signatures, WeightedHasher
from gpuoph._backends import checks, gpu_checks, registry
from gpuoph._base.arrays import to_device
from tests.backends.cuda.inputs import ArrowOnDevice, generated_texts, signatures
from tests.helpers import documents, on_gpu, random_matrix

pytestmark = pytest.mark.emulated
FILE = Path(__file__).with_name("counts.json")
COUNTS = (
    *("launches", "waits", "bytes copied", "bytes allocated", "bytes of shared memory"),
    *("instructions", "instructions for a warp", "sectors", "atomics"),
)
_EXACT = 5  # the others depend on the compiler, and in a hash table on which thread comes first


def _hash(hasher, lengths, width=2**30, place=on_gpu, value_type="float32", **options):
    def call():
        (matrix := abs(random_matrix(lengths, width, value_type))).sort_indices()
        hasher().hash(place(matrix), **options)

    return call


def _text(k, kind=OnePermutationHasher, shingle=5, unit="word", **settings):
    texts = [" ".join(documents(80)), "." * 10_000, *documents(12)]
    return lambda: kind(k, backend="cuda", **settings).hash_text(texts, shingle, unit)


def _signatures(n_rows, k):
    return Signatures(to_device(signatures(n_rows, k)), OnePermutationHasher(k).scheme)


def _resident_texts():
    import cupy

    OnePermutationHasher().hash_text(ArrowOnDevice(cupy, generated_texts()[:20]))


CALLS = {
    "one row": _hash(OnePermutationHasher, [8192]),
    "short rows": _hash(lambda: OnePermutationHasher(128), [30] * 200),
    "rows near a warp's step": _hash(
        lambda: OnePermutationHasher(64), [127, 128, 129, 135, 256, 263] * 4, value_type="?"
    ),
    "more rows than warps": _hash(lambda: OnePermutationHasher(1024), [2] * 600),
    "a block a row": _hash(lambda: OnePermutationHasher(1217), [300] * 9),
    "the most bins of a warp": _hash(lambda: OnePermutationHasher(1216), [300] * 9),
    "the most bins of a block": _hash(lambda: OnePermutationHasher(8192), [300] * 3),
    "one bin, and two": _hash(lambda: OnePermutationHasher(2), [300] * 3),
    "the widest array": _hash(OnePermutationHasher, [300] * 3, 2**14),
    "too wide for the array": _hash(OnePermutationHasher, [300] * 3, 2**14 + 1),
    "from the host": _hash(lambda: OnePermutationHasher(backend="cuda"), [300] * 9, place=lambda matrix: matrix),
    **{f"{k} permutations": _hash(lambda k=k: KPermutationHasher(k), [70] * 5) for k in (32, 33, 128, 256, 512)},
    "weights": _hash(lambda: WeightedHasher(64), [2, 30, 300] * 3),
    "unchecked weights": _hash(lambda: WeightedHasher(4), [2, 70] * 70, value_type="int8", check=False),
    **{f"text, k={k}": _text(k) for k in (512, 576, 1024, 2304, 4864, 4865)},
    "text, in long shingles": _text(256, shingle=33, unit="char"),
    "text, 5 permutations": _text(640, n_permutations=5),
    "text, k permutations": _text(64, KPermutationHasher),
    "texts on the device": _resident_texts,
    "densify": lambda: _signatures(14, 1024).densify(),
    "all pairs": lambda: gpuoph.estimators.pairwise(_signatures(33, 32)),
    "neighbours": lambda: gpuoph.nearest_neighbors(_signatures(64, 32), 2, estimate=True),
    "duplicates": lambda: gpuoph.deduplicate(documents(200), 0.5, backend="cuda", n_threads=1),
}
CALLS |= {
    name: lambda check=check: check(registry.load("cuda"), to_device)
    for name, check in (*checks.every_check(), *gpu_checks.every_check())
    if "shingles" not in name and "k_permutation" not in name
}


def _counts(device, cupy, call):
    call()  # which checks the device, and uploads the tables that are kept
    cupy.cuda.Device().synchronize()
    device.clear()
    device.counting, sizes, pool = True, [], cupy.get_default_memory_pool()
    with cupy.cuda.using_allocator(lambda size: sizes.append(size) or pool.malloc(size)):
        call()
    waits, launches = device.synchronisations, [launch for launch, _ in device.launches]
    cupy.cuda.Device().synchronize()
    shared = sum(launch.dynamic_shared_bytes + launch.program.shared_bytes for launch in launches)
    n_warps, counters = sum(math.prod(launch.grid + launch.block) / 32 for launch in launches), device.counters
    return [
        *(len(launches), waits, sum(device.copied.values()), sum(sizes), shared),
        *(counters["warp_instructions"], round(counters["warp_instructions"] / n_warps)),
        counters["load_sectors"] + counters["store_sectors"],
        counters["shared_atomics"] + counters["global_atomics"],
    ]


@pytest.mark.parametrize("name", CALLS)
def test_no_count_gets_worse(device, cupy, name):
    recorded, compiler = json.loads(FILE.read_text()), list(cupy.cuda.nvrtc.getVersion())
    counts = _counts(device, cupy, CALLS[name])
    if os.environ.get("RECORD_COUNTS"):
        lines = {"NVRTC": compiler, **{key: recorded.get(key) for key in CALLS}, name: counts}
        FILE.write_text(json.dumps(lines).replace("], ", "],\n ") + "\n")
        pytest.skip("recorded")
    slack = 1.3 if compiler != recorded["NVRTC"] else 1.1 if name.startswith(("link", "overlaps", "dupl")) else 1.01
    most = np.array(recorded[name]) * np.where(np.arange(len(COUNTS)) < _EXACT, 1, slack)
    assert {title: count for title, count, limit in zip(COUNTS, counts, most, strict=True) if count > limit} == {}
