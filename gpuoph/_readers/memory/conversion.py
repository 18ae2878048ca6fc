"""Turn what users pass to `hash` into a batch of sets."""

import contextlib
import decimal
import itertools
import numbers
from array import array as TypedArray
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from gpuoph._backends import dispatch
from gpuoph._base import foreign, strings
from gpuoph._base.arrays import (
    Array,
    HostArray,
    all_within,
    any_less,
    dense,
    namespace,
    offsets_from,
    on_device,
    to_device,
    to_host,
)
from gpuoph._base.errors import InputError, InputTypeError
from gpuoph._core.sets import SetBatch, Sets, integer_array


def as_sets(data: Any, backend: str = "auto", weighted: bool = False) -> SetBatch:
    """Their ids are checked later, by the pass that hashes them, and on the device their offsets too."""
    if isinstance(data, Sets):
        data = SetBatch(data.indptr, data.ids)
    if isinstance(data, SetBatch):
        if not on_device(data.ids):
            data.check_offsets()  # the caller still owns the arrays, and may have changed them
        return data
    if isinstance(data, list | tuple):
        return _from_rows(data, backend, weighted)
    if hasattr(data, "tocsr"):
        return _from_sparse(data, weighted)
    if foreign.is_sparse_tensor(data):
        return _from_sparse(foreign.as_csr(data), weighted)
    if strings.is_arrow_like(data):
        return from_arrow_lists(data, backend)
    if foreign.is_array(data) and not hasattr(data, "scheme"):  # signatures are no matrix of sets
        array = foreign.as_array(data)
        is_column = array.ndim == 1 and array.dtype.kind in "OUST"
        return _from_rows(array, backend, weighted) if is_column else _from_dense(array, weighted)
    if isinstance(data, str | bytes | Mapping) or not isinstance(data, Iterable):
        raise InputTypeError(
            f"cannot hash a {type(data).__name__}: pass a sparse or dense matrix, Sets, or a list of collections "
            "(for texts, call hash_text)"
        )
    return _from_rows(list(data), backend, weighted)


def as_sequences(data: Any, backend: str = "auto") -> SetBatch:
    """The same, with each row's ids in their order. A dense array's rows are then its values, not their positions."""
    if foreign.is_array(data) and getattr(data, "ndim", None) == 2:
        array = foreign.as_array(data)
        indptr = np.arange(len(array) + 1) * array.shape[1]
        return SetBatch(to_device(indptr) if on_device(array) else indptr, integer_array("token ids", array.ravel()))
    if isinstance(data, list | tuple) and any(isinstance(row, Set | Mapping) for row in data):
        raise InputTypeError("the unit 'token' needs sequences of token ids, and a set or a mapping has no order")
    return as_sets(data, backend)


def _from_sparse(matrix: Any, weighted: bool) -> SetBatch:
    if matrix.ndim != 2:
        raise InputError(f"a matrix must have two dimensions, got shape {matrix.shape}")
    if matrix.format in ("csr", "csc", "bsr"):
        # Checked before any conversion, because SciPy's own code trusts the offsets and the indices.
        sets = _compressed_pattern(matrix)
        if matrix.format == "csr":
            return sets
        sets.check_offsets()
        if not all_within(sets.ids, 0, sets.largest_allowed(None)):
            sets.to_host().check_ids(None)
    entries = matrix.tocoo()
    # Not tocsr(): it adds up repeated entries, and 1 and -1 would cancel.
    if weighted or on_device(entries.data):
        return from_coordinates(entries.row, entries.col, matrix.shape, entries.data)
    members = entries.data != 0
    return from_coordinates(entries.row[members], entries.col[members], matrix.shape)


def _compressed_pattern(matrix: Any) -> SetBatch:
    blocks = getattr(matrix, "blocksize", (1, 1))
    shape = matrix.shape[0] // blocks[0], matrix.shape[1] // blocks[1]
    n_rows, width = shape[::-1] if matrix.format == "csc" else shape
    indptr, ids = integer_array("indptr", matrix.indptr), integer_array("indices", matrix.indices)
    if len(indptr) != n_rows + 1:
        raise InputError(f"indptr holds {len(indptr)} offsets, but shape {matrix.shape} needs {n_rows + 1}")
    if len(matrix.data) != len(ids):
        raise InputError(f"the matrix has {len(ids)} indices but {len(matrix.data)} values")
    used = slice(None if on_device(ids) else max(int(indptr[-1]), 0))  # SciPy allows spare room after the last row
    sets = SetBatch(indptr, ids[used], matrix.data[used] if matrix.format == "csr" else None, width)
    if not on_device(ids):
        sets.check_offsets()
    if not width:
        sets.to_host().check_ids(None)
    return sets


def from_coordinates(rows: Array, columns: Array, shape: tuple[int, int], values: Array = None) -> SetBatch:
    xp, n_rows = namespace(rows), shape[0]
    if not all_within(rows, 0, n_rows - 1):
        lowest, highest = to_host(rows).min(), to_host(rows).max()
        raise InputError(f"row index {lowest if lowest < 0 else highest} is outside a matrix of {n_rows} rows")
    if any_less(rows[1:], rows[:-1]):
        order = xp.argsort(rows, kind="stable")
        rows, columns, values = rows[order], columns[order], None if values is None else values[order]
    # Not bincount(), which before CuPy 14.2 can write out of bounds.
    return SetBatch(xp.searchsorted(rows, xp.arange(n_rows + 1)), columns, values, shape[1])


def _from_dense(array: Array, weighted: bool) -> SetBatch:
    if array.ndim != 2:
        raise InputError(f"a dense matrix must have two dimensions, got shape {array.shape}; one set of ids is [ids]")
    if array.dtype.kind not in "biufc":
        raise InputTypeError(
            f"a dense matrix must hold numbers, got dtype {array.dtype}; pass tokens as a list of lists"
        )
    if on_device(array):  # where every cell is a stored value, and the kernel skips the zeros
        xp, (n_rows, width) = namespace(array), array.shape
        ids = xp.empty(array.shape, np.int32 if width < 2**31 else np.int64)
        ids[:] = xp.arange(width, dtype=ids.dtype)
        return SetBatch(xp.arange(n_rows + 1, dtype=np.int64) * width, ids.ravel(), array.ravel(), width)
    rows, columns = array.nonzero()
    return from_coordinates(rows, columns, array.shape, array[rows, columns] if weighted else None)


def _weights_in(rows: Any, sets: SetBatch) -> HostArray:
    lengths = np.diff(sets.indptr).tolist()
    values = [
        row.values() if isinstance(row, Mapping) else [1] * length for row, length in zip(rows, lengths, strict=True)
    ]
    weights = list(itertools.chain.from_iterable(values))
    for kind in set(map(type, weights)):
        if not issubclass(kind, numbers.Real | decimal.Decimal | np.bool_):
            row = next(number for number, own in enumerate(values) if kind in map(type, own))
            raise InputTypeError(f"row {row} has a weight that is a {kind.__name__}, not a real number")
    return np.array(weights, np.float64)


def _from_rows(rows: Any, backend: str, weighted: bool = False) -> SetBatch:
    if weighted:
        sets = _from_rows(rows, backend)
        return SetBatch(sets.indptr, sets.ids, _weights_in(rows, sets))
    if not isinstance(rows, list) or not set(map(type, rows)) <= {list, set}:
        rows = [row if type(row) in (list, set) else _as_collection(row, number) for number, row in enumerate(rows)]
    indptr = offsets_from(np.fromiter(map(len, rows), np.int64, len(rows)))
    if rows and all(type(row) is np.ndarray and row.dtype.kind in "iu" and row.dtype == rows[0].dtype for row in rows):
        return SetBatch(indptr, integer_array("a row", np.concatenate(rows)))
    items: list[Any] = []
    for row in rows:
        items.extend(row)
    with contextlib.suppress(TypeError, OverflowError):  # several times as fast as NumPy, and it checks the types too
        return SetBatch(indptr, np.frombuffer(TypedArray("I", items), np.uintc))
    if all(issubclass(kind, int | np.integer) for kind in set(map(type, items))):
        return SetBatch(indptr, integer_array("ids", items))
    return SetBatch(indptr, _ids_of_items(items, backend))


def _as_collection(row: Any, number: int) -> Any:
    if strings.is_missing(row):
        return ()
    if isinstance(row, str | bytes):
        raise InputTypeError(f"row {number} is a text, not a collection of tokens: call hash_text, or split it first")
    if not isinstance(row, Iterable):
        raise InputTypeError(f"row {number} is {row!r}, not a collection; one set of ids is [ids]")
    return row if isinstance(row, np.ndarray | tuple | frozenset) else list(row)


def _ids_of_items(items: list[Any], backend: str) -> HostArray:
    kinds = set(map(type, items))
    for kind in kinds:
        if not issubclass(kind, str | bytes | int | np.integer):
            raise InputTypeError(f"a set can hold ints, str and bytes, got {kind.__name__}")
    if all(issubclass(kind, str | bytes) for kind in kinds):
        return _token_ids(strings.from_tokens(items), backend)
    is_token = np.array([isinstance(item, str | bytes) for item in items])
    integers = list(itertools.compress(items, ~is_token))
    ids = np.empty(len(items), np.uint64)
    ids[is_token] = _token_ids(strings.from_tokens(list(itertools.compress(items, is_token))), backend)
    ids[~is_token] = Sets([0, len(integers)], integers).ids
    return ids


def _token_ids(tokens: Any, backend: str) -> HostArray:
    return dispatch.for_host(backend, numpy_ns=150 * len(tokens)).token_ids(tokens)


def from_arrow_lists(column: Any, backend: str = "auto") -> SetBatch:
    """An Arrow or Polars column of lists of integers, strings or bytes. A missing list is an empty row."""
    import pyarrow as pa
    import pyarrow.compute as pc

    column = strings.as_arrow(column)
    if not hasattr(column.type, "value_field") or pa.types.is_map(column.type):
        raise InputTypeError(f"cannot hash a column of {column.type}: it must hold lists (for texts, call hash_text)")
    indptr = offsets_from(np.asarray(pc.list_value_length(column).fill_null(0)))
    items = pc.list_flatten(column)
    if items.null_count:
        raise InputError("a list holds a null, which is neither an id nor a token")
    if pa.types.is_integer(items.type) or not len(items):
        return SetBatch(indptr, dense(integer_array("ids", np.asarray(items))))
    return SetBatch(indptr, _token_ids(strings.from_arrow(items), backend))
