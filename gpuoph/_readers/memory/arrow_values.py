"""Columns of Arrow tables as batches, with no Python object for any row's text."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuoph._base import strings
from gpuoph._base.arrays import offsets_from
from gpuoph._base.errors import InputError
from gpuoph._base.strings import Strings
from gpuoph._hashing.batch import Batch
from gpuoph._readers import records
from gpuoph._readers.columns import fields, priorities
from gpuoph._readers.columns.survey import SAMPLE_ROWS
from gpuoph._readers.memory import arrow_sizes
from gpuoph._readers.memory.conversion import from_arrow_lists
from gpuoph._readers.records import Content, Path, Selection

_MOST_SAMPLE_BYTES = 32 << 20


def _is_list(kind: Any) -> bool:
    return hasattr(kind, "value_field") and not pa.types.is_map(kind)


def _is_bytes(kind: Any) -> bool:
    return not kind.num_fields and "binary" in str(kind)


def example_of(kind: Any) -> Any:
    """A value of the type with nothing in it, which shows the columns that have no value in the sample."""
    kind = getattr(kind, "storage_type", kind)
    if isinstance(kind, pa.Schema) or pa.types.is_struct(kind):
        return {field.name: example_of(field.type) for field in kind}
    if _is_list(kind):
        return [example_of(kind.value_type)]
    if pa.types.is_null(kind) or pa.types.is_map(kind):
        return None
    return b"" if _is_bytes(kind) else "" if "string" in str(kind) else 0


def telling_columns(schema: Any, named: Sequence[str] = ()) -> list[str]:
    """Those whose values a guess looks at. Images and the like can be huge."""
    return [
        field.name
        for field in schema
        if "string" in str(field.type)
        or pa.types.is_integer(field.type)
        or (field.name in named and _is_list(field.type))
    ]


def _as_python(array: Any) -> list[Any]:
    try:
        values = array.to_pylist()
    except (OverflowError, ValueError):  # a date beyond Python's, beside the texts of an object
        return [None] * len(array)
    return [dict(value or ()) for value in values] if pa.types.is_map(array.type) else list(values)


def sample_of(table: Any, named: Sequence[str] = ()) -> list[dict[str, Any]]:
    names = telling_columns(table.schema, named)
    table = table.select([table.schema.names.index(name) for name in names])[:SAMPLE_ROWS]
    first = table[: arrow_sizes.rows_within(table, _MOST_SAMPLE_BYTES)]
    return [dict(zip(names, row, strict=True)) for row in zip(*map(_as_python, first.columns), strict=True)]


def _plain(array: Any) -> Any:
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    array = getattr(array, "storage", array)
    if not pa.types.is_dictionary(array.type):
        return array
    values = array.dictionary  # of which Arrow cannot take views
    return (values.cast(pa.large_string()) if "string" in str(values.type) else values).take(array.indices)


def _fields(array: Any) -> dict[str, Any]:
    return dict(zip((field.name for field in array.type), array.flatten(), strict=True))


def _child(array: Any, key: str) -> Any:
    if pa.types.is_map(array.type):
        return pc.map_lookup(array, pa.scalar(key, array.type.key_type), "first")
    return _fields(array).get(key, pa.nulls(len(array))) if pa.types.is_struct(array.type) else pa.nulls(len(array))


def _joined(parts: Sequence[Strings]) -> Strings:
    if len(parts) == 1:
        return parts[0]
    nothing = strings.blank(len(parts[0]))
    return strings.from_arrow(pc.binary_join_element_wise(*(part.to_arrow() for part in (*parts, nothing))))


def _scalars(array: Any) -> Strings:
    if pa.types.is_floating(array.type):
        array = pc.if_else(pc.is_nan(array), None, array)
    try:
        return strings.from_arrow(array.cast(pa.large_string()))
    except pa.ArrowInvalid:
        raise InputError("the column holds bytes that are not UTF-8") from None


def _lines(array: Any, path: Path, content: Content) -> Strings:
    """As records.text_of, but with a newline after every piece, so that joining is mere concatenation."""
    array = _plain(array)
    if _is_list(array.type):
        items = _lines(pc.list_flatten(array), path, content)
        return Strings(items.offsets[offsets_from(np.asarray(pc.list_value_length(array).fill_null(0)))], items.data)
    if path:
        return _lines(_child(array, path[0]), path[1:], content)
    if pa.types.is_map(array.type):
        return _lines(pa.ListArray.from_arrays(array.offsets, array.items), (), content)
    if not pa.types.is_struct(array.type):
        texts = _scalars(array)
        is_filled = np.diff(texts.offsets) > 0
        newlines = Strings(offsets_from(is_filled), np.full(len(texts), ord("\n"), np.uint8))
        return _joined([texts, newlines])
    children = _fields(array)
    wanted = [one for key, one in children.items() if key not in content.passed_over and not _is_bytes(one.type)]
    text = _joined([_lines(one, (), content) for one in wanted] or [strings.blank(len(array))])
    for key in set(records.ROLE_KEYS) & set(children) if content.skips_system else ():
        is_system = pc.is_in(
            _scalars(_plain(children[key])).to_arrow(), pa.array(records.SYSTEM_ROLES, pa.large_string())
        )
        text = strings.from_arrow(pc.if_else(is_system, None, text.to_arrow()))
    return text


def _column_at(table: Any, path: Path) -> tuple[Any, Path]:
    """As far down the path as there is one value for each row, and the rest of the path."""
    array, path = _plain(table.column(path[0])), path[1:]
    while path and not _is_list(array.type):
        array, path = _plain(_child(array, path[0])), path[1:]
    return array, path


def _texts(table: Any, content: Content) -> Strings:
    columns = [_column_at(table, path) for path in content.paths]
    if len(columns) == 1 and not columns[0][0].type.num_fields:
        return _scalars(columns[0][0])
    lines = _joined([_lines(array, path, content) for array, path in columns])
    ends = lines.offsets[1:][np.diff(lines.offsets) > 0]
    lengths = np.maximum(np.diff(lines.offsets) - 1, 0)
    return Strings(offsets_from(lengths), np.delete(lines.trimmed().data, ends - 1 - lines.offsets[0]))


def values_at(table: Any, path: Path) -> list[Any]:
    array, rest = _column_at(table, path)
    return [records.value_at(value, rest) for value in array.to_pylist()] if rest else list(array.to_pylist())


def _field_at(table: Any, path: Path) -> list[Any] | Strings:
    array, _ = _column_at(table, path)
    is_plain = not array.type.num_fields and ("string" in str(array.type) or pa.types.is_integer(array.type))
    if is_plain or pa.types.is_temporal(array.type):  # Python's own times lack nanoseconds
        return _scalars(array)
    return values_at(table, path)


def batch_of(table: Any, selection: Selection, backend: str) -> Batch:
    batch, content = Batch(), selection.content
    if content.holds == "texts":
        batch.texts = None if selection.is_exact else _texts(table, content)
    else:
        lists, _ = _column_at(table, content.paths[0])
        needs_cast = pa.types.is_null(lists.type) or content.is_vector
        batch.sets = from_arrow_lists(lists.cast(pa.large_list(pa.int32())) if needs_cast else lists, backend)
    if selection.name:
        batch.names = records.as_names(values_at(table, selection.name))
    if selection.label:
        batch.labels = records.as_labels(values_at(table, selection.label))
    if selection.priority:
        batch.priorities = priorities.from_values(values_at(table, selection.priority))
    return fields.add(batch, selection, functools.partial(_field_at, table))
