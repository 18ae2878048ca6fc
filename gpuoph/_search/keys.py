"""The keys by which users know the rows of an index: all integers or all strings, in flat arrays."""

import zlib
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from gpuoph._base import strings
from gpuoph._base.arrays import HostArray, to_host
from gpuoph._base.errors import InputError, InputTypeError
from gpuoph._base.strings import Strings
from gpuoph._core.seeds import mix

Keys: TypeAlias = HostArray | Strings


def checked(keys: Any) -> Keys:
    """A private copy. One key stands for a list of one."""
    if isinstance(keys, Strings):
        return keys
    if isinstance(keys, str | bytes | int | np.integer):
        keys = [keys]
    items = to_host(keys).tolist() if hasattr(keys, "__array__") else list(keys)
    kinds = set(map(type, items))
    if kinds and all(issubclass(kind, str) for kind in kinds):
        return strings.from_tokens(items)
    if not all(issubclass(kind, int | np.integer) and kind is not bool for kind in kinds):
        found = ", ".join(sorted(kind.__name__ for kind in kinds))
        raise InputTypeError(f"keys must be all integers or all strings, got {found}")
    try:
        return np.array(items, np.int64)
    except OverflowError:
        raise InputError("integer keys must fit in int64; pass larger ones as strings") from None


def kind_of(keys: Keys) -> str:
    return "strings" if isinstance(keys, Strings) else "integers"


def nbytes(keys: Keys) -> int:
    return keys.nbytes + (keys.offsets.nbytes if isinstance(keys, Strings) else 0)


def hashed(keys: Keys) -> HostArray:
    words = np.fromiter(map(zlib.crc32, keys), np.int64, len(keys)) if isinstance(keys, Strings) else keys
    return mix(words.view(np.uint64)) | 1


def joined(pieces: Sequence[Any]) -> Keys:
    return strings.joined(pieces) if isinstance(pieces[0], Strings) else np.concatenate(pieces)


def plain(keys: Keys) -> HostArray:
    """An array of int64, or of str objects."""
    if isinstance(keys, Strings):
        return np.array([key.decode("utf-8", "surrogatepass") for key in keys], object)
    return keys
