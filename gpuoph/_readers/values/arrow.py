"""Arrow's arrays as sets, once the rule has said how they are read, with no Python object for any item."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuoph._base import strings
from gpuoph._base.arrays import HostArray, offsets_from, ranges
from gpuoph._base.errors import InputError, InputTypeError
from gpuoph._base.strings import Strings
from gpuoph._core.sets import SetBatch, is_present
from gpuoph._readers.records import NUMBER, Reading
from gpuoph._readers.values import items, matrices, objects, spelling
from gpuoph._readers.values.items import Ids
from gpuoph._readers.values.kinds import are_spark_fields
from gpuoph._readers.values.matrices import Entries


def is_list(kind: Any) -> bool:
    return hasattr(kind, "value_field") and not pa.types.is_map(kind)


def is_bytes(kind: Any) -> bool:
    return not kind.num_fields and "binary" in str(kind)


def is_string(kind: Any) -> bool:
    return not kind.num_fields and "string" in str(kind)


def is_number(kind: Any) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal, pa.types.is_null
    return any(test(kind) for test in tests)


def plain(array: Any) -> Any:
    """Return an array in one piece, and without an extension type, a dictionary or run-end encoding."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    array = getattr(array, "storage", array)
    if pa.types.is_run_end_encoded(array.type):
        return plain(pc.run_end_decode(array))
    if not pa.types.is_dictionary(array.type):
        return array
    values = array.dictionary  # of which Arrow cannot take views
    return (values.cast(pa.large_string()) if is_string(values.type) else values).take(array.indices)


def fields_of(array: Any) -> dict[str, Any]:
    return dict(zip((field.name for field in array.type), array.flatten(), strict=True))


def unpacked(lists: Any) -> tuple[HostArray, Any]:
    """The offsets of some lists or maps, from 0, and all that is in them. A null has nothing."""
    if pa.types.is_null(lists.type):
        return np.zeros(len(lists) + 1, np.int64), pa.nulls(0)
    if pa.types.is_map(lists.type):
        kind = pa.list_(lists.values.type)
        lists = pa.Array.from_buffers(kind, len(lists), lists.buffers()[:2], -1, lists.offset, [lists.values])
    if not lists.null_count and len(lists) and (pa.types.is_list(lists.type) or pa.types.is_large_list(lists.type)):
        offsets = lists.offsets.to_numpy().astype(np.int64)
        return offsets - offsets[0], lists.values[int(offsets[0]) : int(offsets[-1])]
    return offsets_from(pc.list_value_length(lists).fill_null(0).to_numpy()), pc.list_flatten(lists)


def _is_valid(array: Any) -> HostArray | None:
    return array.is_valid().to_numpy(zero_copy_only=False) if array.null_count else None


def numbers_in(array: Any) -> HostArray:
    """A null is 0."""
    array = plain(array)
    if not is_number(array.type):
        raise InputTypeError(f"a vector, and a weight, must hold numbers, got {array.type}")
    if pa.types.is_null(array.type) or pa.types.is_decimal(array.type):
        array = array.cast(pa.float64())
    values = array.to_numpy(zero_copy_only=False) if not array.null_count else None
    if values is None:
        is_half = pa.types.is_float16(array.type)
        array = array.cast(pa.float32()) if is_half else array
        values = array.fill_null(False if pa.types.is_boolean(array.type) else 0).to_numpy(zero_copy_only=False)
    return np.asarray(values)


def ids_of(array: Any, backend: str) -> Ids:
    array = getattr(array, "storage", array)
    is_valid = _is_valid(array)
    if pa.types.is_dictionary(array.type) and len(array.dictionary) <= len(array):
        found, places = ids_of(array.dictionary, backend), numbers_in(array.indices)
        if len(found.ids) and found.is_item is None:
            return Ids(found.ids[places], is_valid)
    array = plain(array)
    is_valid = _is_valid(array)
    if pa.types.is_decimal(array.type):
        return items.of_objects(array.to_pylist(), backend)
    if is_number(array.type):
        found = items.of_numbers(numbers_in(array))
        return found if is_valid is None else Ids(found.ids, is_valid & (found.is_item is None or found.is_item))
    if is_list(array.type):
        indptr, parts = unpacked(array)
        return Ids(items.of_tuples(indptr, ids_of(parts, backend).as_parts()), is_valid)
    if pa.types.is_struct(array.type):
        parts = np.column_stack([ids_of(field, backend).as_parts() for field in array.flatten()])
        return Ids(items.of_tuples(np.arange(len(array) + 1) * parts.shape[1], parts.ravel()), is_valid)
    if not (is_string(array.type) or is_bytes(array.type)):
        raise InputTypeError(f"an item is an integer, a string, bytes or a tuple of them, got {array.type}")
    return Ids(items.of_tokens(strings.from_arrow(array), backend), is_valid)


def _of_map(array: Any, reading: Reading, backend: str, weighted: bool) -> SetBatch:
    indptr, entries = unpacked(array)
    keys, values = entries.flatten()
    found, is_member = ids_of(keys, backend), _is_valid(values)
    if pa.types.is_null(values.type) or not is_number(plain(values).type):
        return found.in_rows(indptr)
    weights = numbers_in(values)
    if reading.how == "vector":
        is_member = is_present(weights)
    elif weights.dtype.kind == "f" and not weighted and np.isnan(weights.min(initial=0)):
        is_member = (weights == weights) & (True if is_member is None else is_member)
    return Ids(found.ids, is_member).in_rows(indptr, weights if weighted else None)


def _of_fields(array: Any, reading: Reading, backend: str, weighted: bool) -> SetBatch:
    """A struct of numbers, which is how a mapping is stored when nobody asks for a map."""
    fields, columns = fields_of(array), []
    for id_, field in zip(items.of_tokens(strings.from_tokens(fields), backend), fields.values(), strict=True):
        cells, is_valid = numbers_in(field), _is_valid(field)
        is_member = is_present(cells) if reading.how == "vector" else (cells == cells) | weighted
        rows = np.flatnonzero(is_member if is_valid is None else is_member & is_valid)
        columns.append(Entries(rows, id_, cells[rows]))
    return matrices.from_columns(columns, (len(array), None), weighted)


def _of_spark(array: Any, weighted: bool) -> SetBatch:
    fields = fields_of(array)
    indptr, cells = unpacked(plain(fields["values"]))
    indices = plain(fields.get("indices", pa.nulls(len(array))))
    index_offsets, places = unpacked(indices)
    ids, values, lengths = numbers_in(places), numbers_in(cells), np.diff(indptr)
    is_dense = indices.is_null().to_numpy(zero_copy_only=False)
    if "type" in fields:
        is_dense |= (numbers_in(fields["type"]) == 1) & (np.diff(index_offsets) == 0)
    if not np.array_equal(np.diff(index_offsets), lengths * ~is_dense):
        raise InputError("a sparse vector has more indices than values, or fewer")
    if len(ids) < len(values):
        every = ranges(np.zeros_like(lengths), lengths)
        every[np.repeat(~is_dense, lengths)] = ids
        ids = every
    is_whole = values.min(initial=1) > 0  # as it nearly always is, and NaN is not
    found = Ids(items.of_numbers(ids).ids, None if is_whole else is_present(values))
    return found.in_rows(indptr, values if weighted else None)


def _packed(array: Any, reading: Reading) -> Strings:
    if pa.types.is_fixed_size_binary(array.type) and len(array) and not array.null_count:
        offsets = (array.offset + np.arange(len(array) + 1)) * array.type.byte_width
        return Strings(offsets, np.frombuffer(array.buffers()[1], np.uint8))
    if not is_list(array.type):
        return strings.from_arrow(array)
    indptr, words = unpacked(array)
    data = matrices.as_bytes(numbers_in(words), reading) if len(words) else np.zeros(0, np.uint8)
    return Strings(indptr * (len(data) // max(1, len(words))), data)


def to_sets(array: Any, reading: Reading, backend: str, weighted: bool = False) -> SetBatch:
    """Of a column with a value for each row."""
    array = plain(array)
    kind = array.type
    if reading.how == "bits" and (is_list(kind) or is_bytes(kind)):
        return matrices.from_bits(_packed(array, reading), backend)
    if pa.types.is_map(kind):
        return _of_map(array, reading, backend, weighted)
    if pa.types.is_struct(kind):
        is_spark = are_spark_fields(field.name for field in kind) and not is_number(kind.field("values").type)
        return _of_spark(array, weighted) if is_spark else _of_fields(array, reading, backend, weighted)
    if not is_list(kind):
        return objects.to_sets(array.to_pylist(), reading, backend, weighted)
    indptr, inside = unpacked(array)
    if reading.how != "vector":
        return ids_of(inside, backend).in_rows(indptr)
    for length in np.unique(np.diff(indptr)).tolist():
        reading.require_width(length)
    return matrices.from_vectors(indptr, numbers_in(inside), weighted)


def _filled(cells: Any) -> Any:
    """Spelled cells, with a null for each that is blank."""
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.is_in(cells, pa.array(["", *spelling.MISSING], cells.type)), None, cells)


def _spelled_numbers(cells: Any) -> Any:
    """As spelling.value_in."""
    cells = _filled(cells)
    try:
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        pass
    words = pc.unique(cells.filter(pc.invert(pc.match_substring_regex(cells, f"^{NUMBER.pattern}$")))).to_pylist()
    for word in words:
        if isinstance(value := spelling.value_in(word), str):
            raise InputError(f"{word[:40]!r} is not a number, as the first rows of its column are")
        cells = pc.if_else(pc.equal(cells, word), None if value is None else str(int(value)), cells)
    return pc.replace_substring_regex(cells, r"^\+", "").cast(pa.float64())


def _spelled_ids(cells: Any, backend: str) -> Ids:
    """As spelling.item_in."""
    encoded = pc.dictionary_encode(cells)
    distinct = _filled(encoded.dictionary)
    is_short = pc.match_substring_regex(distinct, "^(0|[1-9][0-9]{0,17})$").fill_null(False)
    is_other = pc.and_not(pc.match_substring_regex(distinct, f"^{spelling.INTEGER}$").fill_null(False), is_short)
    ids = items.of_tokens(strings.from_arrow(distinct), backend)
    ids[np.asarray(is_short)] = distinct.filter(is_short).cast(pa.int64()).to_numpy()
    others = list(map(spelling.item_in, distinct.filter(is_other).to_pylist()))
    ids[np.asarray(is_other)] = items.of_objects(others, backend).ids
    places, is_valid = encoded.indices.to_numpy(), _is_valid(distinct)
    return Ids(ids[places], None if is_valid is None else is_valid[places])


def _items_in(column: Any, backend: str, is_spelled: bool) -> SetBatch:
    """Each cell is an item, or holds some."""
    column = plain(column)
    if column.type.num_fields:
        return to_sets(column, Reading("items"), backend)
    if is_string(column.type) and not is_spelled:
        column = column.cast(pa.large_string())
        column = pc.if_else(pc.equal(column, ""), None, column)
    found = _spelled_ids(column, backend) if is_spelled else ids_of(column, backend)
    return found.in_rows(np.arange(len(column) + 1))


def from_cells(
    columns: Sequence[Any], reading: Reading, backend: str, weighted: bool, is_spelled: bool = False
) -> SetBatch:
    """Of rows that lie across several columns. `is_spelled` says that the format has only strings, as CSV has."""
    n_rows, typed = len(columns[0]), _spelled_numbers if is_spelled else plain
    if reading.form == "entry":
        sets = _items_in(columns[0], backend, is_spelled)
        if len(columns) == 1:
            return sets
        cells, lengths = typed(columns[1]), np.diff(sets.indptr)
        weights, is_valid = numbers_in(cells), _is_valid(cells)
        is_member = (weights == weights) if is_valid is None else is_valid & (weights == weights)
        found = Ids(sets.ids, None if is_member.all() else np.repeat(is_member, lengths))
        return found.in_rows(sets.indptr, np.repeat(weights, lengths) if weighted else None)
    if reading.how == "items":
        entries = [Entries.of_sets(_items_in(column, backend, is_spelled)) for column in columns]
        return matrices.from_columns(entries, (n_rows, None), weighted=False)
    if reading.how == "bits":
        words = [_spelled_ids(one, backend).ids if is_spelled else numbers_in(one) for one in columns]
        return matrices.from_dense(np.column_stack(words), reading, backend, weighted)
    entries = [Entries.of_cells(numbers_in(typed(column)), place) for place, column in enumerate(columns)]
    return reading.placed(matrices.from_columns(entries, (n_rows, len(columns)), weighted))
