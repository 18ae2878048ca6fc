"""Signatures into the caller's array, and out to NumPy."""

import numpy as np
import pytest

import gpuoph
from gpuoph import KPermutationHasher, OnePermutationHasher, Sets
from gpuoph._base.arrays import to_host
from tests.helpers import documents, on_gpu, random_matrix

MATRIX = random_matrix([0, 5, 40, 9000, 3], 2**14)
TEXTS = documents(5)


@pytest.fixture(params=["host", pytest.param("device", marks=pytest.mark.cuda)])
def new_out(request):
    module = np if request.param == "host" else request.getfixturevalue("cupy")
    return lambda: module.asarray(np.full((5, 64), 9, np.uint32))


@pytest.mark.parametrize("kind", [OnePermutationHasher, KPermutationHasher])
def test_out_receives_the_signatures(backend, new_out, kind):
    hasher, plain = kind(64, backend=backend), kind(64, backend="numpy")
    jobs = [
        lambda hasher, **out: hasher.hash(MATRIX, **out),
        lambda hasher, **out: hasher.hash_text(iter(TEXTS), **out),
        lambda hasher, **out: plain.hash(MATRIX).densify(backend=hasher._hashing.backend, **out),
    ]
    for job in jobs:
        out = new_out()
        signatures = job(hasher, out=out)
        assert signatures.values is out
        assert signatures.scheme == job(plain).scheme
        assert np.array_equal(to_host(out), job(plain).values)


@pytest.mark.cuda
@pytest.mark.parametrize("name", ["auto", "cpu"])
def test_device_input_goes_to_either_side(new_out, name):
    out, expected = new_out(), OnePermutationHasher(64, backend="numpy").hash(MATRIX)
    OnePermutationHasher(64, backend=name).hash(on_gpu(MATRIX), out=out)
    assert np.array_equal(to_host(out), expected.values)


@pytest.mark.cuda
def test_a_row_of_several_batches_goes_to_the_device(cupy, monkeypatch):
    monkeypatch.setattr("gpuoph._backends.cuda.streaming.BATCH_BYTES", 4096)
    signatures = OnePermutationHasher(64).hash(MATRIX, out=cupy.empty((5, 64), np.uint32))
    assert np.array_equal(signatures, OnePermutationHasher(64, backend="numpy").hash(MATRIX))


def test_densifying_in_place(backend, new_out):
    signatures = OnePermutationHasher(64).hash(MATRIX, out=new_out())
    expected = signatures.to_host().densify(backend="numpy")
    assert np.array_equal(signatures.densify(backend=backend, out=signatures.values), expected)


@pytest.mark.parametrize(
    ("out", "cause"),
    [
        (np.empty((5, 64), np.int32), "dtype uint32, got int32"),
        (np.empty((5, 64), ">u4"), "dtype uint32"),
        (np.empty((4, 64), np.uint32), r"shape \(5, 64\), got \(4, 64\)"),
        (np.empty(320, np.uint32), "shape"),
        (np.empty((64, 5), np.uint32).T, "contiguous"),
        (np.frombuffer(bytes(1280), np.uint32).reshape(5, 64), "writeable"),
        ([[0] * 64] * 5, "must be an array, got list"),
    ],
)
def test_an_unfit_out(out, cause):
    hasher = OnePermutationHasher(64)
    for job, arguments in ((hasher.hash, [MATRIX]), (hasher.hash_text, [TEXTS]), (hasher.hash(MATRIX).densify, [])):
        with pytest.raises((ValueError, TypeError), match=cause):
            job(*arguments, out=out)


@pytest.mark.parametrize(("n_rows", "cause"), [(4, "more texts"), (6, "only 5 texts")])
def test_texts_that_cannot_be_counted_first_must_still_fit(n_rows, cause):
    with pytest.raises(ValueError, match=cause):
        OnePermutationHasher(8).hash_text(iter(TEXTS), out=np.empty((n_rows, 8), np.uint32))


def test_out_may_not_be_the_input():
    ids = np.arange(8, dtype=np.uint32)
    with pytest.raises(ValueError, match="shares memory"):
        OnePermutationHasher(8).hash(Sets([0, 8], ids), out=ids.reshape(1, 8))


def test_numpy_sees_the_values():
    signatures = OnePermutationHasher(64).hash(MATRIX)
    assert np.asarray(signatures) is signatures.values
    assert not np.shares_memory(np.array(signatures), signatures.values)
    assert np.asarray(signatures, np.int64).dtype == np.int64
    assert np.array_equal(np.asarray(signatures.low_bits(2)), signatures.low_bits(2).words)
    with pytest.raises(TypeError, match="cannot hash a Signatures"):
        OnePermutationHasher().hash(signatures)


def test_concatenate(new_out):
    whole = OnePermutationHasher(64).hash(MATRIX, out=new_out())
    for cut in (whole, whole.low_bits(3)):
        joined = gpuoph.concatenate(part for part in (cut[:2].to_host(), cut[:0], cut[2:]))
        assert (type(joined), joined.scheme, type(joined._array)) == (type(cut), cut.scheme, type(cut._array))
        assert np.array_equal(joined, cut)
    refusals = {
        "seed": [whole, OnePermutationHasher(64, seed=1).hash(MATRIX)],
        "differ in b": [whole.low_bits(1), whole.low_bits(2)],
        "expected Signatures, got ndarray": [np.zeros((1, 64)), whole],
        "at least one": [],
        "got one batch": whole,
    }
    for cause, batches in refusals.items():
        with pytest.raises((ValueError, TypeError), match=cause):
            gpuoph.concatenate(batches)


class OnlyDlpack:
    def __init__(self, array):
        self.array = array

    def __dlpack__(self, **request):
        return self.array.__dlpack__(**request)

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()


def test_host_arrays_by_dlpack():
    hasher = OnePermutationHasher()
    assert np.shares_memory(Sets(OnlyDlpack(MATRIX.indptr), OnlyDlpack(MATRIX.indices)).ids, MATRIX.indices)
    assert np.array_equal(hasher.hash(OnlyDlpack(MATRIX.toarray())), hasher.hash(MATRIX))
