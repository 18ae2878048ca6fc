"""What sort of thing one Python value is. Other libraries' objects are known by their methods, and never imported."""

import enum
import numbers
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from gpuoph._base.strings import is_missing
from gpuoph._readers.records import ABSENT, SCALARS

NUMBERS = numbers.Number, np.bool_
BYTES = bytes, bytearray, memoryview
_SPARK_FIELDS = frozenset({"type", "size", "indices", "values"})


class Kind(enum.Enum):
    MISSING = "a missing value"
    STRING = "a text"
    BYTES = "bytes"
    SCALAR = "a single value"
    SET = "a set"
    LIST = "a list"
    MAPPING = "a mapping"
    RECORD = "an object"
    SPARSE = "a sparse vector"
    UNKNOWN = "an object of another library"


_BY_TYPE: dict[type, Kind] = {str: Kind.STRING, list: Kind.LIST, tuple: Kind.LIST, set: Kind.SET, frozenset: Kind.SET}


def are_spark_fields(names: Iterable[Any]) -> bool:
    fields = set(names)
    return "values" in fields and len(fields) > 1 and fields <= _SPARK_FIELDS


def is_weight(value: Any) -> bool:
    return isinstance(value, NUMBERS) or is_missing(value)


def _is_adjacency(mapping: Mapping[Any, Any]) -> bool:
    """A node's neighbours, each with its edge's attributes. A plain dict of dicts with text in them is a record."""
    edges = mapping.values()
    if not all(isinstance(edge, Mapping) for edge in edges):
        return False
    if not isinstance(mapping, dict) or not any(isinstance(key, str) for key in mapping):
        return True
    return all(edge.keys() <= {"weight"} for edge in edges)


def _kind_of_mapping(mapping: Mapping[Any, Any]) -> Kind:
    if len(mapping) <= 4 and are_spark_fields(mapping) and kind_of(mapping["values"]) is Kind.LIST:
        return Kind.SPARSE
    return Kind.MAPPING if all(map(is_weight, mapping.values())) or _is_adjacency(mapping) else Kind.RECORD


def kind_of(value: Any) -> Kind:
    if kind := _BY_TYPE.get(type(value)):
        return kind
    if isinstance(value, np.ndarray) and value.ndim > 0:
        return Kind.LIST
    if value is ABSENT or is_missing(value):
        return Kind.MISSING
    if isinstance(value, str):
        return Kind.STRING
    if isinstance(value, BYTES):
        return Kind.BYTES
    if isinstance(value, SCALARS) or getattr(value, "ndim", None) == 0:
        return Kind.SCALAR
    if isinstance(value, Mapping):
        return _kind_of_mapping(value)
    if any(hasattr(value, method) for method in ("tocoo", "toArray", "GetOnBits", "GetNonzeroElements")):
        return Kind.SPARSE
    if isinstance(value, Set):
        return Kind.SET
    return Kind.LIST if isinstance(value, Iterable) else Kind.UNKNOWN


def as_list(value: Any) -> Any:
    """A value of the kind LIST as a list, a tuple, a range or an array of one dimension."""
    if isinstance(value, list | tuple | range):
        return value
    if hasattr(value, "as_py") or hasattr(value, "to_pylist"):
        return (value.as_py() if hasattr(value, "as_py") else value.to_pylist()) or []
    if not hasattr(value, "__array__"):
        return list(value)
    array = value if np.ma.isMaskedArray(value) else np.asarray(value)
    if array.ndim == 2 and len(array) == 1 and isinstance(value, np.matrix):
        array = array[0]
    return array.tolist() if np.ma.isMaskedArray(array) or array.ndim > 1 else array


def sparse_width(vector: Any) -> int | None:
    """Of a value of the kind SPARSE."""
    if isinstance(vector, Mapping):
        size = vector.get("size")
        is_dense = is_missing(vector.get("indices"))
        return len(vector["values"]) if is_dense else None if size is None or is_missing(size) else int(size)
    if hasattr(vector, "tocoo"):
        return int(vector.shape[-1])
    if hasattr(vector, "toArray"):
        return len(vector)
    return int(vector.GetNumBits() if hasattr(vector, "GetNumBits") else vector.GetLength())
