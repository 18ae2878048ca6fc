"""CUDA graphs: `hash` can be captured and replayed, and nothing of ours breaks another library's capture."""

import contextlib
import gc
import threading
import types
import warnings

import numpy as np
import pytest

from gpuoph import BackendError, KPermutationHasher, OnePermutationHasher, Sets, WeightedHasher
from gpuoph._core.seeds import donors
from tests.backends.cuda import owners
from tests.helpers import on_gpu, random_matrix

K, WIDTH = 24, 2**15
LENGTHS = [5, 17_000, 0, 40]  # enough that a row is spread over the device, which takes working memory
HASHERS = {
    "computed": lambda **where: OnePermutationHasher(K, **where),
    "array": lambda **where: OnePermutationHasher(K, n_features=WIDTH, lookup="array", **where),
    "k permutations": lambda **where: KPermutationHasher(K, **where),
    "weighted": lambda **where: WeightedHasher(K, **where),
}


def matrix(seed, lengths=LENGTHS):
    host = abs(random_matrix(lengths, WIDTH, "float32"))
    for begin, end in zip(host.indptr, host.indptr[1:], strict=False):
        host.indices[begin:end] = np.sort(np.random.default_rng([seed, begin]).permutation(WIDTH)[: end - begin])
    return host


@contextlib.contextmanager
def cupy_graph(cupy, mode="Global"):
    stream, captured = cupy.cuda.Stream(non_blocking=True), types.SimpleNamespace()
    with stream:
        stream.begin_capture(getattr(cupy.cuda.runtime, f"streamCaptureMode{mode}"))
        try:
            yield captured
        finally:
            graph = stream.end_capture()
    captured.stream, captured.replay = stream, graph.launch


def take_what_was_freed(cupy, stream):
    """Whatever the pool has got back now belongs to the user, who fills it."""
    gc.collect()
    with stream:
        taken = [cupy.full(size, 7, np.uint8) for size in (512, 512, 512, 4096, 4 * WIDTH, 4 * WIDTH)]
    stream.synchronize()
    return taken


@pytest.mark.cuda
@pytest.mark.parametrize("kind", HASHERS)
def test_a_replay_hashes_what_the_input_then_holds_whatever_became_of_the_hasher(cupy, kind):
    hasher, data, out = HASHERS[kind](), on_gpu(matrix(0)), cupy.empty((4, K), np.uint32)
    hasher.hash(data, out=out, check=False)
    cupy.cuda.Device().synchronize()
    with cupy_graph(cupy) as graph:
        hasher.hash(data, out=out, check=False)
    with cupy.cuda.Stream(non_blocking=True) as other:
        hasher.hash(data, out=out, check=False)
    other.synchronize()
    del hasher
    taken = [*take_what_was_freed(cupy, graph.stream), *take_what_was_freed(cupy, cupy.cuda.Stream.null)]
    for seed in (1, 2):
        data.indices.set(matrix(seed).indices)
        graph.replay()
        assert np.array_equal(out.get(), HASHERS[kind](backend="numpy").hash(matrix(seed)))
    assert all((array.get() == 7).all() for array in taken)


@pytest.mark.cuda
def test_what_a_captured_call_allocates_stays_the_graphs(cupy):
    hasher, dense = OnePermutationHasher(K), cupy.asarray(np.eye(3, 50, dtype="f4"))
    hasher.hash(dense, check=False).to_host()
    with cupy_graph(cupy) as graph:
        signatures = hasher.hash(dense, check=False)
    taken = take_what_was_freed(cupy, graph.stream)
    dense.set(later := np.eye(3, 50, 9, dtype="f4"))
    graph.replay()
    assert np.array_equal(signatures, hasher.hash(later))
    assert all((array.get() == 7).all() for array in taken)


@pytest.mark.cuda
@pytest.mark.parametrize(
    "call",
    [
        lambda hasher, data, sig: hasher.hash(data),
        lambda hasher, data, sig: hasher.hash(matrix(0), check=False),
        lambda hasher, data, sig: KPermutationHasher(K).hash(data, check=False),  # whose tables are yet to be uploaded
        lambda hasher, data, sig: WeightedHasher(K).hash(data),
        lambda hasher, data, sig: sig.densify(),  # likewise
        lambda hasher, data, sig: sig.to_host(),
    ],
)
def test_a_call_that_no_graph_can_hold_says_so_and_leaves_the_capture_alive(cupy, call):
    hasher, data = OnePermutationHasher(K, backend="cuda"), on_gpu(matrix(0, [5, 9]))
    out = hasher.hash(data, check=False)
    donors.cache_clear()
    expected, _ = np.array(out), cupy.cuda.Device().synchronize()
    with cupy_graph(cupy) as graph:
        with pytest.raises(BackendError, match=r"cannot be captured .* check=False"):
            call(hasher, data, out)
        hasher.hash(data, out=out.values, check=False)
    out.values.fill(0)
    graph.replay()
    assert np.array_equal(out, expected)


@pytest.fixture
def torch(monkeypatch):
    owners.install_torch(monkeypatch)
    return owners.Tensor


@pytest.mark.emulated
@pytest.mark.parametrize("kind", HASHERS)
@pytest.mark.parametrize("given", ["tensors", "CuPy's arrays"])
def test_pytorch_captures_us_while_cupys_stream_is_the_legacy_one(device, cupy, torch, kind, given):
    hasher, first = HASHERS[kind](), matrix(0)
    indptr, ids, out = map(torch, (first.indptr, first.indices, np.zeros((4, K), np.uint32)))
    cupy.cuda.Device().synchronize()
    sets, target = (Sets(indptr, ids), out) if given == "tensors" else (Sets(indptr.memory, ids.memory), out.memory)
    hasher.hash(sets, out=target, check=False)
    cupy.cuda.Device().synchronize()
    with torch.graph() as graph:
        hasher.hash(sets, out=target, check=False)
    assert cupy.cuda.get_current_stream().ptr == 0
    ids.write((later := matrix(1)).indices)
    graph.replay()
    assert np.array_equal(out.read(), HASHERS[kind](backend="numpy").hash(Sets(later.indptr, later.indices)))


@pytest.mark.emulated
@pytest.mark.parametrize("owner", [owners.Tensor, owners.ByInterface, owners.ByDlpack])
@pytest.mark.parametrize("captures", ["CuPy", "the owner"])
def test_another_librarys_arrays_in_a_capture(device, cupy, torch, owner, captures):
    hasher, dense, out = OnePermutationHasher(K), owner(np.eye(3, 50, dtype="f4")), owner(np.zeros((3, K), np.uint32))
    hasher.hash(dense, out=out, check=False)
    cupy.cuda.Device().synchronize()
    if captures == "CuPy" or owner is owners.ByDlpack:  # which names no stream
        with cupy_graph(cupy) as graph:
            hasher.hash(dense, out=out, check=False)
        replay = graph.replay
    else:
        dense.stream.begin_capture(cupy.cuda.runtime.streamCaptureModeGlobal)
        hasher.hash(dense, out=out, check=False)
        replay = dense.stream.end_capture().launch
    dense.write(later := np.eye(3, 50, 9, dtype="f4"))
    replay(dense.stream)
    dense.stream.synchronize()
    assert np.array_equal(out.read(), hasher.hash(later))


@pytest.mark.emulated
def test_nothing_of_ours_breaks_a_capture_that_we_cannot_see(device, cupy):
    hasher, data, out = OnePermutationHasher(K), on_gpu(matrix(0, [5, 9])), cupy.empty((2, K), np.uint32)
    hasher.hash(data, out=out, check=False)  # which leaves an event for the collector to ask about
    theirs, queries = cupy.cuda.Stream(non_blocking=True), []
    device.failure = lambda name: queries.extend([name] * (name == "cudaEventQuery"))
    theirs.begin_capture(cupy.cuda.runtime.streamCaptureModeGlobal)
    gc.collect()
    assert queries
    (thread := threading.Thread(target=hasher.hash, args=[data], kwargs={"out": out, "check": False})).start()
    thread.join()
    theirs.end_capture()


@pytest.mark.emulated
def test_during_pytorchs_capture_the_collector_and_host_work_leave_the_gpu_alone(device, cupy, torch):
    rows, hasher = [np.arange(400_000)], OnePermutationHasher(K)
    hasher.hash(on_gpu(matrix(0, [5, 9])), check=False)
    device.clear()
    with warnings.catch_warnings(action="error"), torch.graph():
        gc.collect()
        found = hasher.hash(rows)
    assert not device.launches
    assert np.array_equal(found, OnePermutationHasher(K, backend="numpy").hash(rows))


@pytest.mark.emulated
@pytest.mark.parametrize(
    ("misstep", "fault"),
    [
        (lambda cupy, event: cupy.cuda.get_current_stream().synchronize(), "not allowed during a capture"),
        (lambda cupy, event: cupy.cuda.Device().synchronize(), "not allowed during a capture"),
        (lambda cupy, event: event.done, "cudaEventQuery is not allowed"),
        (lambda cupy, event: cupy.cuda.Memory(100), "cudaMalloc is not allowed"),
        (lambda cupy, event: cupy.cuda.get_current_stream().wait_event(event), "cannot wait for work outside it"),
        (lambda cupy, event: cupy.cuda.Stream.null.wait_event(cupy.cuda.get_current_stream().record()), "cannot join"),
    ],
)
def test_the_emulator_ends_a_capture_at_a_wait_or_an_allocation(device, cupy, misstep, fault):
    event = cupy.cuda.Stream.null.record()
    with pytest.raises(RuntimeError, match=f"the capture failed: .*{fault}"), cupy_graph(cupy):
        misstep(cupy, event)


@pytest.mark.emulated
@pytest.mark.parametrize("has_pool", [True, False])
def test_the_emulator_refuses_a_graph_whose_memory_was_released(device, cupy, has_pool):
    with contextlib.nullcontext() if has_pool else cupy.cuda.using_allocator(None):
        array = cupy.zeros(8, np.int32)
    array += 1
    with cupy_graph(cupy) as graph:
        array += 1
    graph.replay()
    assert array.get().tolist() == [2] * 8
    del array
    again = cupy.empty(8, np.int32)
    with pytest.raises(RuntimeError, match="points at memory that was released"):
        graph.replay()
    assert again.size


@pytest.mark.cuda
def test_a_stream_that_was_made_current_without_with_stays_so(cupy):
    (own := cupy.cuda.Stream(non_blocking=True)).use()
    try:
        OnePermutationHasher(K, backend="cuda").hash(matrix(0, [5, 9]))
        assert cupy.cuda.get_current_stream() == own
    finally:
        cupy.cuda.Stream.null.use()
