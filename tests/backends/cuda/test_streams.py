"""Who waits for whom, and what stays on the device. The emulator runs nothing until something waits for it."""

import ctypes
import gc

import numpy as np
import pytest

import gpuoph
from gpuoph import KPermutationHasher, OnePermutationHasher, WeightedHasher
from gpuoph._backends import reference
from gpuoph._backends.contract import Ranking, Sequences
from gpuoph._base.strings import from_tokens
from gpuoph._core.sets import SetBatch
from gpuoph._core.text_rules import Shingling
from tests.backends.cuda.inputs import ArrowOnDevice
from tests.emulator import api
from tests.helpers import documents, on_gpu, random_matrix

pytestmark = pytest.mark.emulated


class Foreign:
    """Another library's array, which goes on with it on a stream of its own."""

    def __init__(self, cupy, shape):
        self._array, self.stream = cupy.zeros(shape, np.uint32), cupy.cuda.Stream(non_blocking=True)
        cupy.cuda.Device().synchronize()
        self.__cuda_array_interface__ = self._array.__cuda_array_interface__ | {"stream": self.stream.ptr}

    def as_its_stream_sees_it(self):
        self.stream.synchronize()
        memory = ctypes.string_at(self._array.data.ptr, self._array.nbytes)
        return np.frombuffer(memory, np.uint32).reshape(self._array.shape)


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("place", [lambda host: host, on_gpu], ids=["host", "device"])
@pytest.mark.parametrize("kind", [OnePermutationHasher, KPermutationHasher, WeightedHasher])
def test_a_foreign_out_is_written_before_its_owner_goes_on(device, cupy, kind, place, check):
    host = abs(random_matrix([5, 40, 0], 2**20))
    data, out = place(host), Foreign(cupy, (3, 32))
    with cupy.cuda.Stream(non_blocking=True):
        kind(32).hash(data, out=out, check=check)
    assert np.array_equal(out.as_its_stream_sees_it(), kind(32, backend="numpy").hash(host))


def test_so_it_is_for_texts_and_densifying(device, cupy):
    texts, hasher = documents(3), OnePermutationHasher(32, backend="cuda")
    expected, outs = hasher.hash_text(texts), [Foreign(cupy, (3, 32)) for _ in range(2)]
    with cupy.cuda.Stream(non_blocking=True):
        hasher.hash_text(ArrowOnDevice(cupy, texts), out=outs[0])
        assert np.array_equal(outs[0].as_its_stream_sees_it(), expected)
        expected.densify(backend="cuda", out=outs[1])
    assert np.array_equal(outs[1].as_its_stream_sees_it(), expected.densify(backend="numpy"))


def test_a_texts_pinned_memory_is_not_used_again_before_it_is_uploaded(device, cuda):
    hasher, texts = OnePermutationHasher(backend="numpy"), ["one text", "and another"]
    rows = [Sequences(one.offsets, one.data, Shingling()) for one in (from_tokens([text]) for text in texts)]
    found = [cuda.hash_sequences(one, hasher._hashing.plan, reference) for one in rows]
    assert np.array_equal(np.concatenate([one.get() for one in found]), hasher.hash_text(texts))


def test_the_host_does_not_wait_while_a_stream_is_idle(device, cuda, monkeypatch):
    monkeypatch.setattr("gpuoph._backends.cuda.streaming.BATCH_BYTES", 400)
    sets, plan = SetBatch(np.arange(3) * 100, np.arange(200, dtype="u4")), OnePermutationHasher(4)._hashing.plan
    with cuda.Feeder(sets, plan, np.empty((2, 4), np.uint32), reference.stage) as feeder:
        for row in range(2):
            assert feeder.has_room()
            feeder.submit(slice(row, row + 1))
        assert not feeder.has_room()
        assert device.synchronisations == 0
        device.keeps_up = True
        assert feeder.has_room()


@pytest.mark.parametrize(("error", "n_tries"), [(MemoryError(), 15), (api.OUT_OF_MEMORY, 15), (api.BUSY, 1)])
def test_only_a_lack_of_memory_halves_the_batches_down_to_4_kb(device, cupy, cuda, monkeypatch, error, n_tries):
    def refuse(room):
        rooms.append(room)
        raise error if isinstance(error, MemoryError) else cupy.cuda.runtime.CUDARuntimeError(error)

    monkeypatch.setattr("gpuoph._backends.cuda.streaming._Slot", refuse)
    rooms, sets = [], SetBatch(np.zeros(2**23, np.int32), np.zeros(2**25, np.uint32))
    with pytest.raises((MemoryError, RuntimeError)):
        cuda.Feeder(sets, OnePermutationHasher(3)._hashing.plan, None, reference.stage)
    assert [(4 * room.ids, 16 * room.rows) for room in rooms] == [(2**26 >> n, 2**26 >> n) for n in range(n_tries)]


@pytest.mark.parametrize(
    ("kind", "width"), [(OnePermutationHasher, 1000), (OnePermutationHasher, 2**30), (WeightedHasher, 2**30)]
)
def test_without_the_check_nothing_waits_moves_or_is_allocated(device, cupy, kind, width):
    host, hasher, out = abs(random_matrix([5, 9000, 0], width)), kind(100), cupy.empty((3, 100), np.uint32)
    host.sort_indices()
    hasher.hash(matrix := on_gpu(host), out=out, check=False)
    assert "tabulate" not in [launch.program.name for launch, _ in device.launches][-2:]
    device.clear()
    with cupy.cuda.using_allocator(lambda size: pytest.fail(f"{size} bytes were allocated")):
        hasher.hash(matrix, out=out, check=False)
    assert (len(device.launches), device.synchronisations, sum(device.copied.values())) == (1, 0, 0)
    assert np.array_equal(out.get(), kind(100, backend="numpy").hash(host))


def test_working_memory_is_not_shared_between_streams_and_grows(device, cupy):
    hasher, host = WeightedHasher(8), abs(random_matrix([5] * 9, 2**30))
    hasher.hash(on_gpu(host[:1]), check=False)
    expected, matrix = WeightedHasher(8, backend="numpy").hash(host), on_gpu(host)
    for stream in (cupy.cuda.get_current_stream(), cupy.cuda.Stream(non_blocking=True)):
        with stream:
            found = hasher.hash(matrix, check=False)
            assert np.array_equal(found, expected)
    assert len({[*launch.words()][-2] for launch, _ in list(device.launches)[-2:]}) == 2


def test_only_texts_that_are_not_ascii_visit_the_host(device, cupy):
    plain, wide = ["Some plain words. " * 100] * 20, "Ça va? " * 50
    column, tokens = ArrowOnDevice(cupy, [*plain, wide]), cupy.asarray(np.arange(10_000).reshape(20, 500))
    for data, unit, n_bytes in ((column, "word", len(wide.encode())), (tokens, "token", 0)):
        OnePermutationHasher().hash_text(data, unit=unit)
        device.clear()
        OnePermutationHasher().hash_text(data, unit=unit)
        assert n_bytes <= device.copied["to host"] <= n_bytes + 20 * 21


def test_neighbours_read_a_signature_once_for_a_tile_of_queries(device, cupy, monkeypatch):
    monkeypatch.setattr("gpuoph._search.neighbors.estimated._ONE_JUDGED_IN", 1000)  # no longer lists for a sample
    signatures = OnePermutationHasher(64).hash(on_gpu(random_matrix([100] * 128, 3000)))
    device.clear()
    device.counting = True
    gpuoph.nearest_neighbors(signatures, 2, estimate=True)
    assert device.copied["to host"] == 128 * (2 * 16 + 8)  # the lists, and how full each row is
    counting_bins = 1.5 * signatures.nbytes  # one reading, for the warning about short rows
    assert device.counters["load_sectors"] * 32 < 2 * signatures.nbytes * 128 / 16 + counting_bins


@pytest.mark.parametrize(
    ("n_queries", "n_rows", "blocks"), [(1, 5119, 1), (16, 5120, 2), (17, 5120, 3), (1, 2**17, 8), (33, 2**17, 8)]
)
def test_few_queries_fill_the_device_with_slices_of_the_rows(
    device, cupy, cuda, monkeypatch, n_queries, n_rows, blocks
):
    monkeypatch.setattr(device, "last_blocks", 1)
    cuda.best_matches(cupy.empty((n_queries, 1), "u4"), cupy.empty((n_rows, 1), "u4"), Ranking(1, 0, 0.0, 1, 0.0))
    assert device.launches[-1][0].grid[0] == blocks


@pytest.mark.parametrize("k", [576, 577, 1024, 1025, 1216, 1217, 2304, 2305, 4096, 4864, 4865, 8192, 8193])
def test_half_of_the_warps_have_room_at_any_k(device, k):
    hasher = OnePermutationHasher(k, backend="cuda")
    for call, most_shared in (
        (lambda: hasher.hash(on_gpu(random_matrix([9], 2**30))), 8192),
        (lambda: hasher.hash_text(["a"]), 4864),
        (lambda: hasher.hash_text(["a"], 97), 0),
    ):
        call()
        launch = device.launches[-1][0]
        blocks = 164 * 1024 // (launch.dynamic_shared_bytes + 1024)  # on sm_80; sm_90 has more
        assert launch.dynamic_shared_bytes >= 4 * k * (k <= most_shared)
        assert launch.dynamic_shared_bytes < 4 * k or k <= 8192
        assert blocks * launch.block[0] >= 1024


def test_free_memory_includes_what_the_pool_holds(device, cupy, cuda):
    gc.collect()
    before = cuda.free_bytes()
    with cupy.cuda.using_allocator(None):
        outside_the_pool = cupy.empty(512, np.uint8)
    before -= outside_the_pool.nbytes
    assert cuda.free_bytes() == before
    array = cupy.empty(1 << 20, np.uint8)
    assert cuda.free_bytes() == before - array.nbytes
    del array
    assert cuda.free_bytes() == before
