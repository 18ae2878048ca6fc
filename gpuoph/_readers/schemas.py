"""One Arrow schema for shards whose own differ, and their tables in it."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gpuoph._readers.reading import Verdicts


def _common(kind: Any) -> Any:
    """Arrow promotes neither dictionaries nor views."""
    if pa.types.is_dictionary(kind):
        return _common(kind.value_type)
    return {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}.get(kind, kind)


def unified(schemas: Sequence[Any]) -> Any:
    """Raises ValueError if they cannot be joined."""
    if all(schema.equals(schemas[0]) for schema in schemas):
        return schemas[0]
    types: dict[str, set[Any]] = {}
    for field in (field for schema in schemas for field in schema):
        types.setdefault(field.name, set()).add(field.type)

    def loosened(field: Any) -> Any:
        return pa.field(field.name, field.type if len(types[field.name]) == 1 else _common(field.type))

    try:  # without the metadata, which would describe only one of them
        return pa.unify_schemas([pa.schema(map(loosened, schema)) for schema in schemas], promote_options="permissive")
    except pa.ArrowException as error:
        raise ValueError(str(error)) from None


def for_output(schema: Any, marks: dict[str, Any] | None) -> Any:
    index = (schema.pandas_metadata or {}).get("index_columns")
    if index and isinstance(index[0], dict):  # a range of row numbers, which no longer holds
        described = json.dumps(schema.pandas_metadata | {"index_columns": []})
        schema = schema.with_metadata(schema.metadata | {b"pandas": described})
    for name, column in (marks or {}).items():
        schema = schema.append(pa.field(name, _as_arrow(column[:0]).type))
    return schema


def _as_arrow(marks: Any) -> Any:
    if marks.dtype == object:
        return pa.array(marks.tolist(), pa.string())
    return pa.array(marks, mask=(marks == -1) | np.isnan(marks))


def _kept(table: Any, keep: Any) -> Any:
    try:
        return table.filter(
            pa.Array.from_buffers(pa.bool_(), len(keep), [None, pa.py_buffer(np.packbits(keep, bitorder="little"))])
        )
    except pa.ArrowNotImplementedError:  # Arrow cannot filter every type
        runs = np.flatnonzero(np.diff(keep, prepend=False, append=False)).reshape(-1, 2).tolist()
        return pa.concat_tables([table[:0], *(table[start:end] for start, end in runs)]).combine_chunks()


def written(batch: Any, verdicts: Verdicts, schema: Any) -> Any:
    """The batch's kept rows, marked, in that schema. A value that would not survive the cast raises ValueError."""
    table = pa.Table.from_batches([batch])
    for name, column in (verdicts.marks or {}).items():
        table = table.append_column(name, _as_arrow(column))
    table = _kept(table, verdicts.keep)
    if table.schema.names == schema.names and table.schema.types == schema.types:
        return pa.Table.from_arrays(table.columns, schema=schema)
    columns = []
    for field in schema:
        try:
            is_present = field.name in table.schema.names
            columns.append(table[field.name].cast(field.type) if is_present else pa.nulls(len(table), field.type))
        except pa.ArrowException as error:
            raise ValueError(f"column {field.name!r} cannot be joined with the other files' ({error})") from None
    return pa.Table.from_arrays(columns, schema=schema)
