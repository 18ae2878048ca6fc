"""What only the emulated device can show: sanitizers, launches, copies, and that it is strict."""

import contextlib
import gc
import re

import numpy as np
import pytest

from gpuoph import OnePermutationHasher
from gpuoph._backends import checks, gpu_checks, registry
from tests.backends.cuda.test_device import HOST, MATRIX, uploaded

pytestmark = pytest.mark.emulated
CHECKS = dict([*checks.every_check(), *gpu_checks.every_check()])
WORDS = next(name for name in CHECKS if "by word" in name)
BY_FOURS, BY_ONES = (next(name for name in CHECKS if part in name) for part in ("default call", "computed, k=100"))
FILL = 'extern "C" __global__ void fill(int* cells, int value) { cells[threadIdx.x] = value; }'


def launched(device):
    return [launch.program.name for launch, _ in device.launches]


@pytest.fixture
def shorter(exposed, monkeypatch):
    """The same paths, sooner."""
    from gpuoph._backends.cuda import spans

    for module, name in ((spans, "HEAD"), (spans, "TILE"), (checks, "LONG_ROW")):
        monkeypatch.setattr(module, name, getattr(module, name) // 16)


@pytest.mark.usefixtures("shorter")
def test_the_checks_run_every_kernel(device):
    from gpuoph._backends.cuda import kernels

    assert [name for name, check in CHECKS.items() if not checks.agrees(registry.load("cuda"), check)] == []
    assert set(launched(device)) >= set(kernels.paths())


@pytest.mark.usefixtures("shorter")
@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_each_check_under_the_sanitizers(device, sanitizer, check):
    device.sanitizer = sanitizer
    assert checks.agrees(registry.load("cuda"), CHECKS[check])


@pytest.mark.usefixtures("exposed")
@pytest.mark.parametrize(
    ("sanitizer", "check", "old", "new", "report"),
    [
        ("thread", BY_ONES, "if (SHARED_BINS || !CHECKED) sync_team();  // cleared", "", "data race"),
        ("thread", BY_ONES, "sync_team();  // filled", "", "data race"),
        ("thread", BY_FOURS, "sync_team();  // filled", "", "data race"),
        ("thread", "densify", "__syncwarp();  // listed", "", "data race|SEGV"),
        ("thread", "densify", "__syncwarp();  // the list is free again", "", "data race"),
        ("thread", "pairwise_counts", "__syncwarp();  // staged", "", "data race"),
        ("thread", "pairwise_counts", "__syncwarp();  // used", "", "data race"),
        *(
            ("thread", WORDS, f"__syncwarp();  // {barrier}", "", "data race|SEGV")
            for barrier in ("the window is there", "the tokens are listed", "hashed", "shingled")
        ),
        ("thread", WORDS, "sync_team();  // the row is done", "", "data race"),
        (
            "thread",
            "link_rows",
            "atomicMin(parents + high, low);",
            "parents[high]; parents[high] = min(old, low);",
            "data race",
        ),
        ("address", "link_rows", "entry < n_keys;", "entry <= n_keys;", "heap-buffer-overflow"),
        ("address", "overlaps", "pair < n_pairs;", "pair <= n_pairs;", "heap-buffer-overflow"),
        ("address", WORDS, "position < row_end ? *", "true ? *", "heap-buffer-overflow"),
        ("address", BY_ONES, "min(span.length, TEAM)}", "TEAM}", "heap-buffer-overflow"),
        (
            "address",
            BY_ONES,
            "bin < n_bins;",
            "bin <= n_bins;",
            "heap-buffer-overflow",
        ),
    ],
)
def test_the_sanitizers_see_a_planted_fault(device, plant, sanitizer, check, old, new, report):
    plant(old, new)
    device.sanitizer = sanitizer
    with pytest.raises(RuntimeError, match=report):
        checks.agrees(registry.load("cuda"), CHECKS[check])


def test_a_race_between_blocks_shows(device, cupy):
    cells, device.sanitizer = cupy.zeros(32, np.int32), "thread"
    cupy.RawKernel(FILL, "fill")((2,), (32,), (cells, np.int32(7)))
    with pytest.raises(RuntimeError, match="data race"):
        cells.get()


def test_arguments_are_checked(cupy):
    kernel, cells = cupy.RawKernel(FILL, "fill"), cupy.zeros(32, np.int32)
    with pytest.raises(RuntimeError, match=re.escape("takes arguments of [8, 4] bytes, but was given [8, 8]")):
        kernel((1,), (32,), (cells, 7))
    with pytest.raises(RuntimeError, match="host pointer"):
        kernel((1,), (32,), (np.uint64(np.zeros(32).ctypes.data), np.int32(7)))


def test_a_missing_synchronisation_shows(cupy):
    cells, stream = cupy.asarray(np.zeros(32, np.int32)), cupy.cuda.Stream(non_blocking=True)
    cupy.cuda.Device().synchronize()
    with stream:
        cupy.RawKernel(FILL, "fill")((1,), (32,), (cells, np.int32(7)))
    assert not cells.get().any()
    with pytest.raises(RuntimeError, match="fill uses memory with no order between it and a copy on another stream"):
        stream.synchronize()


@pytest.mark.parametrize("is_ordered", [True, False])
def test_a_release_before_the_work_has_passed_shows(device, cupy, is_ordered):
    cells, stream = cupy.empty(32, np.int32), cupy.cuda.Stream(non_blocking=True)
    with stream:
        cupy.RawKernel(FILL, "fill")((1,), (32,), (cells, np.int32(7)))
    if is_ordered:
        cupy.cuda.get_current_stream().wait_event(stream.record())
    address = np.uint64(cells.data.ptr)
    del cells
    with contextlib.nullcontext() if is_ordered else pytest.raises(RuntimeError, match="between it and its release"):
        stream.synchronize()
    with pytest.raises(RuntimeError, match="fill uses memory after its release"):
        cupy.RawKernel(FILL, "fill")((1,), (32,), (address, np.int32(7)))


@pytest.mark.parametrize(
    ("statement", "report"),
    [
        ("atomicMin_block(cells + blockIdx.x, 1)", None),
        ("atomicMin_block(cells, 1)", "an atomic of one block's scope"),
        ("cells[blockIdx.x] = __ldg(cells + 2)", None),
        ("cells[blockIdx.x] = __ldg(cells + blockIdx.x) + 1", "a read-only load of memory that the kernel writes"),
    ],
)
def test_a_scope_or_a_load_that_promises_too_much_shows(device, cupy, statement, report):
    cells = cupy.zeros(3, np.int32)
    cupy.RawKernel(f'extern "C" __global__ void one(int* cells) {{ {statement}; }}', "one")((2,), (1,), (cells,))
    with pytest.raises(RuntimeError, match=report) if report else contextlib.nullcontext():
        cells.get()


@pytest.mark.parametrize(("offset", "is_fault"), [(0, False), (128, True)])
def test_one_load_from_two_arrays_of_a_pool_does_not_read_what_lies_between(device, cupy, offset, is_fault):
    source = f"""extern "C" __global__ void one(const int* a, int* out, const int* b) {{
      out[threadIdx.x] = __ldg(threadIdx.x ? b : a + {offset});
    }}"""
    cells = cupy.arange(3 * 128, dtype=np.int32)
    cupy.RawKernel(source, "one")((1,), (2,), (cells, cells[128:], cells[256:]))
    with pytest.raises(RuntimeError, match="a read-only load") if is_fault else contextlib.nullcontext():
        assert cells.get()[128:130].tolist() == [0, 256]


def test_the_collector_frees_nothing_under_a_running_kernel(device, cupy, monkeypatch):
    with cupy.cuda.using_allocator(None):
        garbage = [cupy.empty(32, np.int32)]
    cupy.RawKernel(FILL, "fill")((1,), (32,), (garbage[0], np.int32(7)))
    address, is_held = garbage[0].data.ptr, []
    garbage.append(garbage)
    del garbage

    def run(*arguments, **keywords):
        if gc.isenabled():
            gc.collect()  # as any allocation might
        is_held.append(device.device.memory.holds(address))
        return {}

    monkeypatch.setattr("tests.emulator.engine.Launch.run", run)
    monkeypatch.setattr(device, "_wait", lambda *work, usual=device._wait: gc.enable() or usual(*work))
    cupy.cuda.get_current_stream().synchronize()
    assert is_held == [True]
    assert gc.isenabled()


def test_a_context_on_another_card_shows(device, cupy):
    device.cards = {0}
    with pytest.raises(RuntimeError, match="makes a context on GPU 1"):
        cupy.cuda.Device(1).use()


def test_lanes_run_in_shuffled_order(cupy):
    race = cupy.RawKernel('extern "C" __global__ void race(int* cell) { atomicExch(cell, threadIdx.x); }', "race")
    cells = cupy.zeros(20, np.int32)
    for number in range(20):
        race((1,), (32,), (cells[number:],))
    assert len(set(cells.get().tolist())) > 5


def test_the_permutation_array_is_built_on_the_device_once(device):
    hasher = OnePermutationHasher(backend="cuda")
    hasher.hash(MATRIX), hasher.hash(MATRIX)
    assert launched(device).count("tabulate") == 1
    assert device.copied["to device"] <= 2 * (MATRIX.indices.nbytes + 8 * len(MATRIX.indptr))  # and no stored values


def test_device_input_uses_the_callers_device_and_stream(device, cupy):
    hasher = OnePermutationHasher(n_features=2**14)
    with cupy.cuda.Device(1):
        hasher.hash(uploaded(cupy))
        with cupy.cuda.Stream(non_blocking=True) as stream:
            sets = uploaded(cupy)
            device.launches.clear()
            device.copied.clear()
            signatures = hasher.hash(sets)
            assert {used for _, used in device.launches} == {device._stream(stream.ptr)}
            assert device.copied["to host"] < 100
            assert signatures.values.device.id == 1
            assert np.array_equal(
                signatures.values.get(), OnePermutationHasher(n_features=2**14, backend="numpy").hash(HOST).values
            )
    with pytest.raises(ValueError, match="current device"):
        hasher.hash(sets)


def test_host_batches_alternate_between_two_streams(device, monkeypatch):
    from gpuoph._backends.cuda import streaming

    monkeypatch.setattr(streaming, "BATCH_BYTES", 4096)
    OnePermutationHasher(backend="cuda").hash(HOST)
    streams = [stream for _, stream in device.launches]
    assert len(streams) > 4
    assert streams[0] is not streams[1]
    assert streams[2:] == streams[:-2]


def test_auto_takes_the_gpu_for_large_work_only(device):
    OnePermutationHasher().hash([[1, 2]])
    assert not device.launches
    OnePermutationHasher().hash([np.arange(200_000)])
    assert "one_permutation" in launched(device)


def test_a_dask_task_uses_its_workers_gpu(device, tmp_path):
    import dask.bag

    from gpuoph.dask import hash_collection

    hash_collection(dask.bag.from_sequence([np.arange(200_000)]), tmp_path, client="synchronous")
    assert "one_permutation" in launched(device)
