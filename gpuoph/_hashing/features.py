"""Signatures expanded into sparse features for linear models (sections 2.2 and 4.2 of the paper)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuoph._backends import dispatch
from gpuoph._base import arguments, threads
from gpuoph._base.arrays import Array, namespace, offsets_from, on_device, row_slices
from gpuoph._base.errors import InputError
from gpuoph._core.seeds import Stream, draw
from gpuoph._hashing.scheme import EMPTY, MAX_BITS, Layout

CODINGS = ("zero", "random")
_BINS_ON_HOST, _BINS_ON_GPU = 1 << 16, 1 << 22  # that are worked on at once, so that little but the result is held


def float_type(dtype: Any) -> Any:
    """Return the dtype of features, which must be float32 or float64."""
    for allowed in np.dtype(np.float32), np.dtype(np.float64):
        if isinstance(dtype, str | type | np.dtype) and allowed == dtype:
            return allowed
    raise InputError(f"dtype must be float32 or float64, got {dtype!r}")


def _index_type(largest: int) -> Any:
    return np.int32 if largest < 2**31 else np.int64  # LIBLINEAR and scikit-learn's solvers refuse 64-bit indices


def _for_each_block(job: dispatch.Placement, layout: Layout, write: Callable[[slice, Array], None]) -> None:
    """Call `write` with each block of rows and its values, which are unpacked if they have to be."""
    (array,), k = job.arrays, layout.scheme.k

    def task(rows: slice) -> None:
        write(rows, array[rows] if layout.b is None else job.backend.unpack(array[rows], k, layout.b))

    if job.on_gpu:
        for rows in row_slices(len(array), k, _BINS_ON_GPU):
            task(rows)
    else:
        threads.run_all(task, row_slices(len(array), k, _BINS_ON_HOST))


def _offsets(job: dispatch.Placement, layout: Layout, random: bool) -> Array:
    """Return where each row's features start, as int64 beside the signatures."""
    (array,), k = job.arrays, layout.scheme.k
    if random:
        return namespace(array).arange(0, (len(array) + 1) * k, k, dtype=np.int64)
    if layout.b is None:
        filled, _ = job.backend.bin_totals(array)
    else:
        _, filled, _ = job.backend.packed_counts(array, array, k, layout.b, False)
    return dispatch.gpu().row_offsets(filled) if job.on_gpu else offsets_from(filled)


def expand_arrays(
    array: Array, layout: Layout, b: int, empty: str, backend: str, n_threads: int | None, dtype: Any = np.float64
) -> tuple[Array, Array, Array]:
    """Return the features' CSR arrays: data, indices and indptr."""
    b, dtype, k = arguments.integer("b", b, 1, layout.b or MAX_BITS), float_type(dtype), layout.scheme.k
    random = arguments.choice("empty", empty, CODINGS) == "random"
    coding_key = int(draw(layout.scheme.seed, Stream.RANDOM_CODING, 1, bits=63)[0]) if random else None
    with dispatch.Placement(backend, n_threads, array) as job:
        offsets = _offsets(job, layout, random)
        size = len(array) * k if random else int(offsets[-1])
        indptr = offsets.astype(_index_type(max(size, k << b)), copy=False)

        def write(rows: slice, values: Array) -> None:
            start = int(indptr[rows.start])
            own = indptr[rows.start : rows.stop + 1] - indptr.dtype.type(start)
            own_data, own_indices = job.backend.expand(values, b, coding_key, own)
            span = slice(start, start + len(own_data))
            data[span], indices[span] = own_data, own_indices

        if layout.b is None and dtype == np.float64:  # which the back ends write, so nothing need be copied
            data, indices = job.backend.expand(job.arrays[0], b, coding_key, indptr)
        else:
            data, indices = namespace(indptr).empty(size, dtype), namespace(indptr).empty(size, indptr.dtype)
            _for_each_block(job, layout, write)
        return job.result(data), job.result(indices), job.result(indptr)


def expand(array: Array, layout: Layout, b: int, empty: str, backend: str, n_threads: int | None, dtype: Any) -> Any:
    arrays = expand_arrays(array, layout, b, empty, backend, n_threads, dtype)
    if on_device(array):
        from cupyx.scipy.sparse import csr_matrix
    else:
        from scipy.sparse import csr_matrix  # type: ignore[no-redef, unused-ignore]
    matrix = csr_matrix(arrays, shape=(len(array), layout.scheme.k << int(b)))
    if matrix.indices.itemsize < arrays[1].itemsize and max(matrix.shape[1], len(arrays[1])) >= 2**31:
        raise InputError("these features need 64-bit indices, which this CuPy cuts short: call to_host() first")
    matrix.has_canonical_format = True
    return matrix


def feature_indices(array: Array, layout: Layout, b: int) -> Array:
    """Return the column that `expand` sets for each bin, and the number of its columns for an empty bin."""
    b, k, xp = arguments.integer("b", b, 1, layout.b or MAX_BITS), layout.scheme.k, namespace(array)
    index_type = _index_type(k << b)
    with dispatch.Placement("auto", None, array) as job:
        indices = xp.empty((len(array), k), index_type)
        # The paper writes a bin's 2^b columns with the highest code first.
        last_columns = xp.asarray(((np.arange(1, k + 1, dtype=np.int64) << b) - 1).astype(index_type))

        def write(rows: slice, values: Array) -> None:
            columns = last_columns - (values & np.uint32(2**b - 1)).astype(index_type)
            indices[rows] = xp.where(values == np.uint32(EMPTY), index_type(k << b), columns)

        _for_each_block(job, layout, write)
    return indices
