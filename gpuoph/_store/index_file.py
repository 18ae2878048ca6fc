"""A saved index: one file in a folder, so that one rename replaces it. docs/formats.md describes it."""

import contextlib
import errno
import itertools
import json
import mmap
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from gpuoph._base.arrays import HostArray, dense
from gpuoph._base.errors import FormatError
from gpuoph._io.output import whole_file_in
from gpuoph._scheme import Scheme, as_stored

FILE_NAME = "index.gpuoph"
FORMAT_VERSION = 1
_MAGIC = b"GPUOPHIX"
_START = struct.Struct("<8sIIQ")  # magic, format version, the header's checksum, the header's length
_ALIGNMENT = 64


class Stored(NamedTuple):
    """A segment is its arrays: signatures, tables, and either integer keys or the offsets and bytes of string keys."""

    threshold: float | None
    bits: int
    banding: tuple[int, ...] | None  # bands, rows, bits
    scheme: Scheme | None
    next_key: int
    segments: list[list[HostArray]]


def _body(segments: list[list[HostArray]]) -> Iterator[Any]:
    for array in itertools.chain.from_iterable(segments):
        yield dense(array).reshape(-1).data
        yield bytes(-array.nbytes % _ALIGNMENT)


def is_index(path: str | os.PathLike[str]) -> bool:
    return Path(path, FILE_NAME).is_file()


def require_place(path: str | os.PathLike[str]) -> None:
    """An index goes in a new folder, an empty one, or over another index."""
    folder = Path(path)
    if folder.exists() and not (folder / FILE_NAME).exists():
        if not folder.is_dir() or any(not name.startswith(".") for name in os.listdir(folder)):
            raise FileExistsError(errno.EEXIST, "this exists and is neither an index nor an empty folder", str(path))
    elif not folder.resolve().parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "the output's folder does not exist", str(path))


def write(path: str | os.PathLike[str], stored: Stored) -> None:
    require_place(path)
    segments, checksum = [segment for segment in stored.segments if len(segment[0])], 0
    for chunk in _body(segments):
        checksum = zlib.crc32(chunk, checksum)
    description = stored._asdict() | {
        "scheme": stored.scheme and as_stored(stored.scheme),
        "segments": [
            {"rows": len(values), "key_bytes": len(keys[1]) if len(keys) == 2 else None}
            for values, _, *keys in segments
        ],
        "crc32": checksum,
    }
    header = json.dumps(description).encode()
    header += b" " * (-(_START.size + len(header)) % _ALIGNMENT)
    with whole_file_in(Path(path), FILE_NAME) as file:
        file.write(_START.pack(_MAGIC, FORMAT_VERSION, zlib.crc32(header), len(header)) + header)
        file.writelines(_body(segments))


def _description(file: BinaryIO, size: int) -> dict[str, Any]:
    start = file.read(_START.size)
    if not _MAGIC.startswith(start[:8]):
        raise FormatError("not a gpuoph index, or its first bytes were altered")
    if len(start) < _START.size:
        raise FormatError("the index is truncated")
    _, version, checksum, length = _START.unpack(start)
    if version != FORMAT_VERSION:
        raise FormatError(f"format version {version} is newer than this release reads; upgrade gpuoph")
    header = file.read(min(length, size))
    if zlib.crc32(header) != checksum:
        raise FormatError("the index is truncated or altered: its header's checksum does not match")
    return dict(json.loads(header))


def _read(file: BinaryIO, verify: bool) -> Stored:
    size = os.fstat(file.fileno()).st_size
    description = _description(file, size)
    position, mapped = file.tell(), mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)

    def take(dtype: str, *shape: int) -> HostArray:
        nonlocal position
        start, count = position, int(np.prod(shape))
        position += -(-count * np.dtype(dtype).itemsize // _ALIGNMENT) * _ALIGNMENT
        if position > size:
            raise FormatError("the index is truncated")
        return np.frombuffer(mapped, dtype, count, start).reshape(shape)

    scheme = description["scheme"] and Scheme(**description["scheme"])
    banding = description["banding"] and tuple(description["banding"])
    segments = []
    for entry in description["segments"]:
        n_rows, key_bytes = entry["rows"], entry["key_bytes"]
        values, tables = take("<u4", n_rows, scheme.k), take("<u8", banding[0] + 1, n_rows)
        keys = [take("<i8", n_rows)] if key_bytes is None else [take("<i8", n_rows + 1), take("u1", key_bytes)]
        segments.append([values, tables, *keys])
    if verify:
        checksum = 0
        while chunk := file.read(1 << 20):  # not through the map, whose pages would stay resident
            checksum = zlib.crc32(chunk, checksum)
        if checksum != description["crc32"]:
            raise FormatError("the index was altered: its checksum does not match")
    return Stored(description["threshold"], description["bits"], banding, scheme, description["next_key"], segments)


def read(path: str | os.PathLike[str], verify: bool) -> Stored:
    if not os.path.exists(path):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if not is_index(path):
        raise FormatError(f"{path}: not an index, which is a folder that holds {FILE_NAME}")
    with Path(path, FILE_NAME).open("rb") as file:
        try:
            return _read(file, verify)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            cause = error if isinstance(error, FormatError) else f"the index is damaged ({error!r})"
            raise FormatError(f"{path}: {cause}") from None


@contextlib.contextmanager
def locked(path: str) -> Iterator[None]:
    """Makes processes that extend one index take turns, so that neither loses the other's rows."""
    if os.name != "posix" or not os.path.isdir(path):
        yield
        return
    import fcntl

    descriptor = os.open(path, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
