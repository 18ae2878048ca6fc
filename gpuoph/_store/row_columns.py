"""The columns of a signature file that say something about each row: its id, label or labels, and qid."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpuoph._backends.contract import NO_QID
from gpuoph._base import strings
from gpuoph._base.arrays import HostArray

_TYPES = {"id": pa.large_string(), "label": pa.float64(), "labels": pa.list_(pa.float64()), "qid": pa.int64()}


class RowFields(NamedTuple):
    names: strings.Strings | None = None
    labels: strings.Strings | None = None  # as in svmlight: a number, several with commas between, or nothing
    qids: HostArray | None = None

    def of_rows(self, rows: HostArray) -> "RowFields":
        cut: list[Any] = [None if field is None else field[rows] for field in self]
        return RowFields(*cut)


def needed_by(given: RowFields) -> set[str]:
    needed = {"id"} if given.names is not None else set()
    if given.labels is not None and given.labels.nbytes:
        needed.add("labels" if (given.labels.trimmed().data == ord(",")).any() else "label")
    return needed | ({"qid"} if given.qids is not None else set())


def fields(extras: set[str]) -> list[Any]:
    names = extras - {"label"} if "labels" in extras else extras
    return [pa.field(name, kind) for name, kind in _TYPES.items() if name in names]


def arrays(given: RowFields, n_rows: int, extras: set[str]) -> list[Any]:
    return [_array(given, n_rows, field.name) for field in fields(extras)]


def _array(given: RowFields, n_rows: int, name: str) -> Any:
    values = {"id": given.names, "qid": given.qids}.get(name, given.labels)
    if values is None:
        return pa.nulls(n_rows, _TYPES[name])
    if not isinstance(values, strings.Strings):
        valid = np.packbits(values != NO_QID, bitorder="little")
        return pa.Array.from_buffers(pa.int64(), len(values), [pa.py_buffer(valid), pa.py_buffer(values)])
    array = values.to_arrow(empty_is_null=name != "id")
    if name == "labels":
        import pyarrow.compute as pc

        array = pc.split_pattern(array, ",")
    return array if name == "id" else array.cast(_TYPES[name])


def read(table: Any) -> RowFields:
    import pyarrow.compute as pc

    found: dict[str, Any] = {}
    if "id" in table.column_names:
        found["names"] = strings.from_arrow(table["id"])
    if "label" in table.column_names:
        found["labels"] = strings.from_arrow(table["label"].cast(pa.string()))
    if "labels" in table.column_names:
        found["labels"] = strings.from_arrow(pc.binary_join(table["labels"].cast(pa.list_(pa.string())), ","))
    if "qid" in table.column_names:
        found["qids"] = table["qid"].fill_null(NO_QID).to_numpy()
    return RowFields(**found)
