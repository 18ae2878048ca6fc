"""No count of a call gets worse. After a change that is meant, RECORD_COUNTS=1 writes counts.json anew."""

import itertools
import json
import math
import os
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import gpuoph
from gpuoph import EMPTY, KPermutationHasher, OnePermutationHasher, Signatures, WeightedHasher
from gpuoph._backends import checks, dispatch, gpu_checks, reference, registry
from gpuoph._base.arrays import to_device
from gpuoph._core.seeds import donors
from gpuoph._core.sets import SetBatch
from tests import emulator
from tests.backends.cuda.inputs import ArrowOnDevice, generated_texts, signatures
from tests.helpers import documents, on_gpu, random_matrix

pytestmark = pytest.mark.emulated
FILE = Path(__file__).with_name("counts.json")
OF_THE_HOST = "launches", "waits", "bytes copied", "bytes allocated", "largest allocation", "shared bytes", "warps"
OF_THE_KERNELS = "warp_instructions", "lane_instructions", "busiest_warp", "load_sectors", "store_sectors"
OF_THE_KERNELS += "shared_atomics", "global_atomics", "load_waits"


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


def _large(call):
    """At the real limits. Only the last block of each launch runs, on rows of zeros."""

    def run():
        import cupy

        def zeros(shape, dtype="u4"):
            with cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc):  # so that the input is not counted
                return cupy.zeros(shape, dtype)

        cuda = dispatch.gpu("weights")
        with mock.patch.object(emulator.cuda, "last_blocks", 1):
            call(cuda, zeros)

    return run


def _rows_of(zeros, n_rows, n_ids=0):
    return SetBatch(zeros(n_rows + 1), zeros(n_ids))


def _from_the_host(n_rows, n_ids, k):
    sets = SetBatch(np.linspace(0, n_ids, n_rows + 1, dtype=int), np.zeros(n_ids, "u4"))
    return OnePermutationHasher(k, backend="cuda").hash(sets)


def _densified(k, n_filled):
    values = np.where(np.arange(k) < np.array(n_filled)[:, None], 5, EMPTY).astype(np.uint32)
    return registry.load("cuda").densify(to_device(values), donors(0, k))


def _neighbours_in_slices():
    with mock.patch("gpuoph._backends.cuda.ranking.FEWEST_SLICE_ROWS", 32):
        gpuoph.nearest_neighbors(_signatures(128, 32).low_bits(2), 2, _signatures(1, 32).low_bits(2), estimate=True)


def _unlike_pairs():
    rows = [np.arange(start, start + length) for start, length in ((0, 200), (30, 200), (60, 200), (0, 100), (5, 200))]
    sets, pairs = (
        SetBatch(np.cumsum([0, *map(len, rows)]), np.concatenate(rows) << 32),
        np.transpose(np.triu_indices(5, 1)),
    )
    registry.load("cuda").similarities([sets], pairs, 0.8, False, reference)


def _resident_texts():
    import cupy

    OnePermutationHasher().hash_text(ArrowOnDevice(cupy, generated_texts()[:20]))


CALLS = {
    "one row": _hash(OnePermutationHasher, [8192]),
    "one empty row": _hash(OnePermutationHasher, [0]),
    "a long row": _hash(lambda: OnePermutationHasher(64, n_permutations=2), [3, 3 * 4096 - 8, 5], value_type="f8"),
    "without the check": _hash(lambda: OnePermutationHasher(64), [3, 300], check=False),
    "one id from the host": lambda: _from_the_host(1, 1, 4),
    "many rows": _large(lambda cuda, zeros: OnePermutationHasher(4).hash(_rows_of(zeros, 2**19, 2**16), check=False)),
    "more rows than blocks": _large(lambda cuda, zeros: cuda.bin_totals(zeros((5000, 1)))),
    "many rows from the host": _large(lambda cuda, zeros: _from_the_host(16380, 9, 2048)),
    "many ids from the host": _large(lambda cuda, zeros: _from_the_host(4, 2**24 + 4, 4)),
    "many band keys": _large(lambda cuda, zeros: cuda.band_keys(zeros((2**14 + 1, 2**10)), donors(0, 2**10), 1, 1, 32)),
    "many bands": _large(
        lambda cuda, zeros: cuda.link_bands([zeros((2**8 + 1, 2**16), "u8")], np.zeros(2**16, "i4"), int)
    ),
    "many weighted bins": _large(lambda cuda, zeros: WeightedHasher(2**16).hash(_rows_of(zeros, 70), check=False)),
    "short rows": _hash(lambda: OnePermutationHasher(128), [30] * 200),
    "rows near a warp's step": _hash(
        lambda: OnePermutationHasher(64), [127, 128, 129, 135, 160, 256, 263] * 3, value_type="?"
    ),
    "more rows than warps": _hash(lambda: OnePermutationHasher(1024), [2] * 600),
    "a block a row": _hash(lambda: OnePermutationHasher(1217), [300] * 9),
    "the most bins of a warp": _hash(lambda: OnePermutationHasher(1216), [300] * 9),
    "the most bins of a block": _hash(lambda: OnePermutationHasher(8192), [300] * 3),
    "values on demand": _hash(lambda: OnePermutationHasher(64), [383, 385, 1500], value_type="f8"),
    "a huge row without the check": _hash(lambda: OnePermutationHasher(64), [3, 2 * 8192], check=False),
    "one bin, and two": _hash(lambda: OnePermutationHasher(2), [300] * 3),
    "the widest array": _hash(OnePermutationHasher, [300] * 3, 17_664),
    "too wide for the array": _hash(OnePermutationHasher, [300] * 3, 17_665),
    "from the host": _hash(lambda: OnePermutationHasher(backend="cuda"), [300] * 9, place=lambda matrix: matrix),
    **{f"{k} permutations": _hash(lambda k=k: KPermutationHasher(k), [70] * 5) for k in (32, 33, 128, 256, 512)},
    "weights": _hash(lambda: WeightedHasher(64), [2, 30, 300] * 3),
    "unchecked weights": _hash(lambda: WeightedHasher(4), [2, 70] * 70, value_type="int8", check=False),
    **{f"text, k={k}": _text(k) for k in (512, 576, 1024, 2304, 4864, 4865)},
    "text, in long shingles": _text(256, shingle=33, unit="char"),
    "text, 5 permutations": _text(640, n_permutations=5),
    "text, in global memory": _text(8192),
    "text, in uneven bins": _text(70, n_permutations=7),
    "text, as token ids": lambda: OnePermutationHasher(4096).hash_text(
        to_device(np.zeros((2, 2048), "i4")), unit="token"
    ),
    "text, as code": _text(256, shingle=1, unit="code"),
    "empty text": lambda: OnePermutationHasher(backend="cuda").hash_text([""]),
    "text, k permutations": _text(64, KPermutationHasher),
    "texts on the device": _resident_texts,
    **{f"densify, {count} filled": lambda count=count: _densified(256, [count, 0]) for count in (1, 64, 65)},
    **{f"all pairs of {n}": lambda n=n: gpuoph.estimators.pairwise(_signatures(n, 32)) for n in (31, 32, 65)},
    "features": lambda: _signatures(3, 64).expand(2),
    "packed estimates": lambda: gpuoph.estimators.r_bbit(*[_signatures(4, 256).low_bits(1)] * 2),
    "unpack": lambda: _signatures(3, 1024).low_bits(1).unpack(),
    "neighbours in slices": _neighbours_in_slices,
    "pairs that their signatures rule out": _unlike_pairs,
    "neighbours": lambda: gpuoph.nearest_neighbors(_signatures(64, 32), 2, estimate=True),
    "exact neighbours": lambda: gpuoph.nearest_neighbors(documents(60), 3, shingle=1, backend="cuda", n_threads=1),
    "duplicates": lambda: gpuoph.deduplicate(documents(200), 0.5, backend="cuda", n_threads=1),
}
CALLS |= {
    name: lambda check=check: check(registry.load("cuda"), to_device)
    for name, check in (*checks.every_check(), *gpu_checks.every_check())
    if "shingles" not in name and "k_permutation" not in name
}


def _counts(device, cupy, monkeypatch, call):
    def allocate(size):
        """Always new memory, since a kernel of which only a part runs reads what was there before."""
        sizes.append(size), kept.append(pool.malloc(size))
        return kept[-1]

    call()  # which checks the device, and uploads the tables that are kept
    cupy.cuda.Device().synchronize()
    device.clear()
    monkeypatch.setattr("tests.emulator.engine._seeds", itertools.count())  # the order decides a hash table's work
    device.counting, sizes, kept, pool = True, [0], [], cupy.cuda.MemoryPool()
    with cupy.cuda.using_allocator(allocate):
        call()
    waits, launches = device.synchronisations, [launch for launch, _ in device.launches]
    cupy.cuda.Device().synchronize()
    shared = sum(launch.dynamic_shared_bytes + launch.program.shared_bytes for launch in launches)
    n_warps = sum(math.prod(launch.grid + launch.block) // 32 for launch in launches)
    of_the_host = len(launches), waits, sum(device.copied.values()), sum(sizes), max(sizes), shared, n_warps
    return [*of_the_host, *(device.counters[name] for name in OF_THE_KERNELS)]


@pytest.mark.parametrize("name", CALLS)
def test_no_count_gets_worse(device, cupy, monkeypatch, name):
    recorded, compiler = json.loads(FILE.read_text()), list(cupy.cuda.nvrtc.getVersion())
    counts = _counts(device, cupy, monkeypatch, CALLS[name])
    if os.environ.get("RECORD_COUNTS"):
        lines = {"NVRTC": compiler, **{key: recorded.get(key) for key in CALLS}, name: counts}
        FILE.write_text(json.dumps(lines).replace("], ", "],\n ") + "\n")
        pytest.skip("recorded")
    slack = 1 if compiler == recorded["NVRTC"] else 1.3
    most = np.array(recorded[name]) * ([1] * len(OF_THE_HOST) + [slack] * len(OF_THE_KERNELS))
    compared = zip(OF_THE_HOST + OF_THE_KERNELS, counts, most, strict=True)
    assert {title: (count, limit) for title, count, limit in compared if count > limit} == {}
