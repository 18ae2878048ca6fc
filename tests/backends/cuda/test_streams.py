"""Who waits for whom, and what stays on the device. The emulator runs nothing until something waits for it."""

import ctypes

import numpy as np
import pytest

import gpuoph
from gpuoph import KPermutationHasher, OnePermutationHasher, WeightedHasher
from tests.backends.cuda.test_generated import ArrowOnDevice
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


@pytest.mark.parametrize("width", [1000, 2**30])
def test_without_the_check_nothing_waits_moves_or_is_allocated(device, cupy, width):
    host, hasher, out = random_matrix([5, 9000, 0], width), OnePermutationHasher(100), cupy.empty((3, 100), np.uint32)
    hasher.hash(matrix := on_gpu(host), out=out, check=False)
    device.clear()
    with cupy.cuda.using_allocator(lambda size: pytest.fail(f"{size} bytes were allocated")):
        hasher.hash(matrix, out=out, check=False)
    assert (len(device.launches), device.synchronisations, sum(device.copied.values())) == (1, 0, 0)
    assert np.array_equal(out.get(), OnePermutationHasher(100, backend="numpy").hash(host))


def test_only_texts_that_are_not_ascii_visit_the_host(device, cupy):
    plain, wide = ["Some plain words. " * 100] * 20, "Ça va? " * 50
    column, tokens = ArrowOnDevice(cupy, [*plain, wide]), cupy.ones((20, 500), np.int32)
    for data, unit, n_bytes in ((column, "word", len(wide.encode())), (tokens, "token", 0)):
        OnePermutationHasher().hash_text(data, unit=unit)
        device.clear()
        OnePermutationHasher().hash_text(data, unit=unit)
        assert n_bytes <= device.copied["to host"] <= n_bytes + 20 * 21


def test_neighbours_read_a_signature_once_for_a_tile_of_queries(device, cupy):
    signatures = OnePermutationHasher(64).hash(on_gpu(random_matrix([100] * 128, 3000)))
    device.clear()
    device.counting = True
    gpuoph.nearest_neighbors(signatures, 2, estimate=True)
    assert device.copied["to host"] == 128 * 2 * 16
    assert device.counters["load_sectors"] * 32 < 3 * signatures.nbytes * 128 / 32


@pytest.mark.parametrize("k", [1216, 1217, 4096, 8192])
def test_half_of_the_warps_have_room_at_any_k(device, k):
    OnePermutationHasher(k).hash(on_gpu(random_matrix([9], 2**30)))
    launch = device.launches[-1][0]
    blocks = 164 * 1024 // (launch.dynamic_shared_bytes + 1024)  # on sm_80; sm_90 has more
    assert launch.dynamic_shared_bytes >= 4 * k
    assert blocks * launch.block[0] >= 1024
