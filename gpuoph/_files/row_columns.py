"""The columns of a signature file that say something about each row: its id, label or labels, and qid."""

from typing import Any

import numpy as np
import pyarrow as pa

from gpuoph._backends.contract import NO_QID
from gpuoph._files.reading import Batch
from gpuoph._text import strings

_TYPES = {"id": pa.large_string(), "label": pa.float64(), "labels": pa.list_(pa.float64()), "qid": pa.int64()}


def needed_by(batch: Batch) -> set[str]:
    needed = {"id"} if batch.names is not None else set()
    if batch.labels is not None and batch.labels.nbytes:
        needed.add("labels" if (batch.labels.trimmed().data == ord(",")).any() else "label")
    return needed | ({"qid"} if batch.qids is not None else set())


def fields(extras: set[str]) -> list[Any]:
    names = extras - {"label"} if "labels" in extras else extras
    return [pa.field(name, kind) for name, kind in _TYPES.items() if name in names]


def arrays(batch: Batch, extras: set[str]) -> list[Any]:
    return [_array(batch, field.name) for field in fields(extras)]


def _array(batch: Batch, name: str) -> Any:
    values = {"id": batch.names, "qid": batch.qids}.get(name, batch.labels)
    if values is None:
        return pa.nulls(len(batch), _TYPES[name])
    if not isinstance(values, strings.Strings):
        valid = np.packbits(values != NO_QID, bitorder="little")
        return pa.Array.from_buffers(pa.int64(), len(values), [pa.py_buffer(valid), pa.py_buffer(values)])
    array = values.to_arrow(empty_is_null=name != "id")
    if name == "labels":
        import pyarrow.compute as pc

        array = pc.split_pattern(array, ",")
    return array if name == "id" else array.cast(_TYPES[name])


def read(table: Any) -> dict[str, Any]:
    """The fields of a Batch."""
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
    return found
