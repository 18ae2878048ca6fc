"""Among other libraries' streams, other threads and another card. The emulator fails on any use that lacks an order."""

import gc
import re
import time
from concurrent.futures import ThreadPoolExecutor
from threading import current_thread

import numpy as np
import pytest

import gpuoph
from gpuoph import KPermutationHasher, OnePermutationHasher, Sets, Signatures, WeightedHasher, estimators
from gpuoph._backends import dispatch, registry
from gpuoph._base.arrays import to_host
from gpuoph.sklearn import OPHTransformer
from tests.backends.cuda import owners
from tests.backends.cuda.inputs import signatures
from tests.helpers import ROOT, on_gpu, python, random_matrix

pytestmark = pytest.mark.emulated
K, SCHEME = 16, OnePermutationHasher(16).scheme
INDPTR = np.array([0, 3, 3, 40, 64])


@pytest.fixture(autouse=True)
def torch(monkeypatch):
    owners.install_torch(monkeypatch)


def indexed(sig):
    (index := gpuoph.LSHIndex(0.5)).add(sig)
    return index


def ids_from(random):
    return random.integers(50, size=64)


OF_SETS = [
    *(
        lambda sets, kind=kind, check=check: kind(K).hash(sets, check=check).values
        for kind in (OnePermutationHasher, KPermutationHasher, WeightedHasher)
        for check in (True, False)
    ),
    lambda sets: OnePermutationHasher(K - 1, n_features=64, lookup="array").hash(sets, check=False).values,
    lambda sets: OnePermutationHasher(K).hash_text(sets, 2, "token").values,
    lambda sets: OPHTransformer(K, 2).transform(sets).indices,
    lambda sets: gpuoph.similar_pairs(sets, 0.1)[2],
    lambda sets: gpuoph.deduplicate(sets, 0.3).keep,
    lambda sets: gpuoph.find_contained(sets, sets, 0.3)[2],
    lambda sets: gpuoph.nearest_neighbors(sets, 2)[1],
    lambda sets: gpuoph.nearest_neighbors(sets, 2, estimate=True, k=K)[1],
]
OF_SIGNATURES = [
    lambda sig: sig.densify().values,
    lambda sig: sig.union(sig[1]).values,
    lambda sig: sig.cardinality(),
    lambda sig: sig.low_bits(2).words,
    lambda sig: sig.low_bits(2).expand().indices,
    lambda sig: sig.expand(2).indices,
    lambda sig: sig[[2, 0]].values,
    lambda sig: sig[1:].to_host().values,
    np.array,
    lambda sig: gpuoph.concatenate(one for one in (sig, sig[1:])).values,
    lambda sig: estimators.match_counts(sig, sig[0])[0],
    lambda sig: estimators.r_mat(sig, sig[0]),
    lambda sig: estimators.r_mat0(sig, sig[0]),
    lambda sig: estimators.r_minwise(sig.densify(), sig[0].densify()),
    lambda sig: estimators.r_bbit(sig.low_bits(2), sig[0].low_bits(2)),
    lambda sig: estimators.containment(sig, sig[0]),
    estimators.pairwise,
    lambda sig: gpuoph.nearest_neighbors(sig, 2, estimate=True)[1],
    lambda sig: gpuoph.deduplicate(sig, 0.3, estimate=True).keep,
    lambda sig: indexed(sig).query(sig).similarity,
    lambda sig: indexed(sig).top_k(sig, 2, exhaustive=True).similarity,
]
CASES = [
    *((call, ids_from, lambda own, ids: Sets(own(INDPTR), ids)) for call in OF_SETS),
    *(
        (call, lambda random: signatures(4, K, random.integers(99)), lambda own, values: Signatures(values, SCHEME))
        for call in OF_SIGNATURES
    ),
    (
        lambda dense: OnePermutationHasher(K).hash(dense, check=False).values,
        lambda random: (random.random((3, 40)) < 0.5).astype("f4"),
        lambda own, dense: dense,
    ),
]


def refilled_around(case, owner, random):
    """The owner writes its array just before the call and just after, and then frees it."""
    call, make, wrap = case
    array, host = owner(make(random)), make(random)
    data = wrap(lambda other: owner(other).given, array.given)
    array.write(host)
    found = call(data)
    if owner is not owners.OfCupy:
        array.write(make(random))
    stream = array.stream
    del array, data
    np.testing.assert_array_equal(to_host(found), call(wrap(np.asarray, host)))
    stream.synchronize()


def written_to(owner, random, check):
    host = abs(random_matrix([5, 40, 0], 2**20))
    out, hasher = owner(np.zeros((3, K), np.uint32)), OnePermutationHasher(K)
    hasher.hash(on_gpu(host) if random.integers(2) else host, out=out.given, check=check)
    assert np.array_equal(out.read(), hasher.hash(host))


@pytest.mark.parametrize("seed", range(3))
def test_every_call_among_random_streams_owners_threads_and_cards(device, cupy, seed):
    def run(number):
        random = np.random.default_rng([seed, number])
        owner = owners.OWNERS[(seed + number) % len(owners.OWNERS)]
        cupy.cuda.Device(random.integers(2)).use()
        with [cupy.cuda.Stream.null, cupy.cuda.Stream(), *[cupy.cuda.Stream(non_blocking=True)] * 3][
            random.integers(5)
        ]:
            refilled_around(CASES[number], owner, random)
            written_to(owner, random, check=bool(random.integers(2)))

    with ThreadPoolExecutor(1 + seed) as pool:
        list(pool.map(run, range(len(CASES))))
    for card in device.devices:
        card.synchronize()


@pytest.mark.parametrize("owner", owners.OWNERS)
@pytest.mark.parametrize("check", [True, False])
def test_sets_and_out_remember_their_owner(device, cupy, owner, check):
    with cupy.cuda.Stream(non_blocking=True):
        refilled_around(CASES[0 if check else 1], owner, np.random.default_rng(0))
        written_to(owner, np.random.default_rng(0), check)


@pytest.mark.parametrize("owner", [owners.ByInterface, owners.Tensor])
def test_without_the_check_the_host_does_not_wait_for_an_owner_that_names_its_stream(device, cupy, owner):
    dense, out = owner(np.eye(3, dtype="f4")), owner(np.zeros((3, K), np.uint32))
    device.clear()
    with cupy.cuda.Stream(non_blocking=True):
        OnePermutationHasher(K).hash(dense, out=out, check=False)
    assert device.synchronisations == 0
    assert np.array_equal(out.read(), OnePermutationHasher(K).hash(np.eye(3)))


def a_table_is_let_go(cupy, is_replaced):
    host, hasher = random_matrix([50, 9], 1000), OnePermutationHasher(K - 1, lookup="array")
    hasher.hash(matrix := on_gpu(host))
    with cupy.cuda.Stream(non_blocking=True) as stream:
        found = hasher.hash(matrix, check=False)
    if is_replaced:
        hasher.hash(on_gpu(random_matrix([5], 5000)))
    else:
        del hasher
    cupy.zeros(1024, np.uint32).get()
    with stream:
        assert np.array_equal(found, OnePermutationHasher(K - 1).hash(host))


@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_table_outlives_the_work_on_it(device, cupy, is_replaced):
    a_table_is_let_go(cupy, is_replaced)


@pytest.mark.parametrize("release", [gc.collect, lambda: OnePermutationHasher(K).hash(on_gpu(random_matrix([1], 9)))])
def test_input_is_held_only_until_its_work_has_passed(device, cupy, release):
    pool = cupy.cuda.MemoryPool()
    with cupy.cuda.using_allocator(pool.malloc):
        matrix = on_gpu(random_matrix([50], 2**30))
    OnePermutationHasher(K).hash(matrix, check=False)
    del matrix
    assert pool.used_bytes()
    cupy.cuda.Device().synchronize()
    release()
    assert not pool.used_bytes()


def on_the_second_card(device, cupy, backend):
    texts = ["a few words"] * 50_000
    device.cards = {1}
    with ThreadPoolExecutor(1, initializer=cupy.cuda.Device(1).use) as pool:
        device.stubbed = True  # who calls is what matters here, and this is much work
        dispatch._agrees[1, "texts"] = True
        try:
            pool.submit(OnePermutationHasher(backend=backend, n_threads=3).hash_text, texts).result()
        finally:
            device.stubbed = False
            del dispatch._agrees[1, "texts"]
            registry.load("cuda").text._alphabet.cache_clear()  # which was never uploaded


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("backend", ["cuda", "auto"])
def test_no_call_names_another_card(device, cupy, backend):
    callers = set()
    device.failure = lambda name: name == "cuLaunchKernel" and callers.add(current_thread().name)
    on_the_second_card(device, cupy, backend)
    assert any(name.startswith("gpuoph") for name in callers)


SMALL_WORK = """
import multiprocessing, cupy, numpy, gpuoph
from tests import emulator
calls = []
emulator.cuda.failure = calls.append
gpuoph.OnePermutationHasher().hash([[1, 2, 3]]).densify()
gpuoph.OnePermutationHasher().hash([numpy.arange(200_000)])
gpuoph.deduplicate(["one two", "one two"])
print(calls)

def in_child():
    emulator.cuda.failure = lambda name: 3 if name == "cudaGetDeviceCount" else None
    try:
        gpuoph.OnePermutationHasher(backend="cuda")
    except gpuoph.BackendError as error:
        print(error, flush=True)

(child := multiprocessing.get_context("fork").Process(target=in_child)).start()
child.join()
"""


def test_small_work_leaves_the_driver_alone_and_a_forked_child_says_why_it_cannot_start(tmp_path):
    (tmp_path / "script.py").write_text(SMALL_WORK)
    calls, error = python("-m", "tests.emulator", tmp_path / "script.py").splitlines()
    assert calls == "[]"
    assert "'spawn'" in error
    assert "pip" not in error


@pytest.mark.parametrize("is_seen_to_be_full", [True, False])
def test_a_full_gpu_gets_one_short_try_and_then_a_rest(device, cupy, monkeypatch, is_seen_to_be_full):
    rows, hasher, calls = [np.arange(200_000)], OnePermutationHasher(n_threads=1), []
    expected = hasher.hash(rows)
    cupy.get_default_memory_pool().free_all_blocks()
    with monkeypatch.context() as full:
        if is_seen_to_be_full:
            full.setattr(registry.load("cuda"), "free_bytes", lambda: 1000)
        full.setattr(device, "failure", lambda name: calls.append(name) or (2 if name == "cudaMalloc" else None))
        with pytest.warns(RuntimeWarning, match="the GPU failed") as warned, cupy.cuda.using_allocator(None):
            found = [hasher.hash(rows) for _ in range(5)]
    assert all(np.array_equal(one, expected) for one in found)
    assert (len(warned), calls.count("cudaMalloc")) == (1, int(not is_seen_to_be_full))
    for seconds, is_used in ((29, False), (31, True)):
        device.clear()
        dispatch._failed_at[0] = time.monotonic() - seconds
        hasher.hash(rows)
        assert bool(device.launches) == is_used
    assert not dispatch._failed_at


def test_one_module_orders_streams():
    waits = re.compile(r"[sS]ynchronize|wait_event|WaitEvent|setDevice")
    assert [path.name for path in (ROOT / "gpuoph").rglob("*.py") if waits.search(path.read_text())] == ["streams.py"]
