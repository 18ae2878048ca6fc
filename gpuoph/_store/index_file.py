"""A saved index: a folder of segments that never change, and a head that lists them. See docs/formats.md."""

import contextlib
import contextvars
import errno
import json
import mmap
import os
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from gpuoph._base.arrays import HostArray, dense
from gpuoph._base.errors import FormatError
from gpuoph._io.output import require_home, whole_file, whole_folder
from gpuoph._io.places import Place, locate, open_locally, shown
from gpuoph._io.url import Url
from gpuoph._scheme import Scheme, as_stored

FILE_NAME = "index.gpuoph"
FORMAT_VERSION = 2
_MAGIC = b"GPUOPHIX"
_START = struct.Struct("<8sIIQ")  # magic, format version, the header's checksum, the header's length
_ALIGNMENT = 64
_SEGMENT_NAME = re.compile(r"segment-[0-9a-f]{16}\.gpuoph")
_LEFT_OVER = re.compile(rf"{_SEGMENT_NAME.pattern}|\.({_SEGMENT_NAME.pattern}|index\.gpuoph)\.[0-9a-f]{{8}}\.part")
_locked: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("gpuoph_locked", default=())


class Home(NamedTuple):
    """A segment's file. Its name is drawn at random, so a file of that name has that content in any folder."""

    file: str
    crc32: int


class StoredSegment(NamedTuple):
    arrays: list[HostArray]  # signatures, tables, and either integer keys or the offsets and bytes of string keys
    home: Home | None


class Stored(NamedTuple):
    threshold: float | None
    bits: int
    banding: tuple[int, ...] | None  # bands, rows, bits
    scheme: Scheme | None
    next_key: int
    segments: list[StoredSegment]


def _body(arrays: list[HostArray]) -> Iterator[Any]:
    for array in arrays:
        yield dense(array).reshape(-1).view(np.uint8).data
        yield bytes(-array.nbytes % _ALIGNMENT)


def checksum_of(segment: StoredSegment) -> int:
    """Raises if it is not the stored one, so that damage never gets a fresh checksum."""
    checksum = 0
    for chunk in _body(segment.arrays):
        checksum = zlib.crc32(chunk, checksum)
    if segment.home and checksum != segment.home.crc32:
        raise FormatError(f"{segment.home.file}: the index was altered: its checksum does not match")
    return checksum


def is_index(path: str | os.PathLike[str]) -> bool:
    folder = locate(path)
    if isinstance(folder, Url) and folder.is_web and Path(folder.name).suffix:  # a server may answer for any path
        return False
    return (folder / FILE_NAME).is_file()


def is_part_of(output: str, folder: str) -> bool:
    path = locate(output).resolve()
    return path.parent == locate(folder).resolve() and bool(path.name == FILE_NAME or _LEFT_OVER.fullmatch(path.name))


def require_place(path: str | os.PathLike[str]) -> None:
    """An index goes in a new folder, an empty one, or over another index."""
    folder = locate(path)
    if folder.exists() and not (folder / FILE_NAME).exists():
        names = (entry.name for entry in folder.glob("*"))
        if not folder.is_dir() or any(name[0] != "." and not _LEFT_OVER.fullmatch(name) for name in names):
            raise FileExistsError(errno.EEXIST, "this exists and is neither an index nor an empty folder", shown(path))
    else:
        require_home(path)


def _housed(folder: Place, segment: StoredSegment) -> Home:
    if segment.home and (folder / segment.home.file).exists():
        return segment.home
    home = Home(f"segment-{os.urandom(8).hex()}.gpuoph", checksum_of(segment))
    with whole_file(folder / home.file, durable=True) as file:
        file.writelines(_body(segment.arrays))
    return home


def _head(stored: Stored, homes: list[Home]) -> bytes:
    entries = [
        {"rows": len(values), "key_bytes": len(keys[1]) if len(keys) == 2 else None, **home._asdict()}
        for ((values, _, *keys), _), home in zip(stored.segments, homes, strict=True)
    ]
    description = stored._asdict() | {"scheme": stored.scheme and as_stored(stored.scheme), "segments": entries}
    header = json.dumps(description).encode()
    return _START.pack(_MAGIC, FORMAT_VERSION, zlib.crc32(header), len(header)) + header


def _sweep(folder: Place) -> None:
    """Removes the segments that the head does not list: replaced ones, and those of a failed or killed write."""
    listed = set()
    with contextlib.suppress(OSError, ValueError):
        if (folder / FILE_NAME).exists():
            with (folder / FILE_NAME).open("rb") as file:
                listed = {entry.get("file") for entry in _description(file)["segments"]}
        for path in folder.iterdir():
            if _LEFT_OVER.fullmatch(path.name) and path.name not in listed:
                path.unlink()


def write(path: str | os.PathLike[str], stored: Stored) -> list[Home]:
    """Only the segments that are not there yet are written. Replacing the head then changes the index at once."""
    require_place(path)
    with locked(path), whole_folder(locate(path)) as folder:
        try:
            homes = [_housed(folder, segment) for segment in stored.segments]
            with whole_file(folder / FILE_NAME, durable=True) as file:
                file.write(_head(stored, homes))
        finally:
            _sweep(folder)
    return homes


def _description(file: BinaryIO) -> dict[str, Any]:
    start = file.read(_START.size)
    if not _MAGIC.startswith(start[:8]):
        raise FormatError("not a gpuoph index, or its first bytes were altered")
    if len(start) < _START.size:
        raise FormatError("the index is truncated")
    _, version, checksum, length = _START.unpack(start)
    if not 1 <= version <= FORMAT_VERSION:
        raise FormatError(f"format version {version} is newer than this release reads; upgrade gpuoph")
    header = file.read(min(length, 1 << 26))
    if zlib.crc32(header) != checksum:
        raise FormatError("the index is truncated or altered: its header's checksum does not match")
    return dict(json.loads(header), version=version)


class _Mapped:
    """The arrays in the rest of a file, one after another."""

    def __init__(self, file: BinaryIO, checksum: int | None) -> None:
        self._position, found = file.tell(), 0
        if not os.fstat(file.fileno()).st_size:
            raise FormatError("the index is truncated")
        self._map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        while checksum is not None and (chunk := file.read(1 << 20)):  # not through the map, whose pages would stay
            found = zlib.crc32(chunk, found)
        self.is_altered = checksum not in (None, found)

    def take(self, dtype: str, *shape: int) -> HostArray:
        start, count = self._position, int(np.prod(shape))
        self._position += -(-count * np.dtype(dtype).itemsize // _ALIGNMENT) * _ALIGNMENT
        if self._position > len(self._map):
            raise FormatError("the index is truncated")
        return np.frombuffer(self._map, dtype, count, start).reshape(shape)


def _segments(file: BinaryIO, description: dict[str, Any], entries: list[Any], checksum: int | None) -> list[Any]:
    mapped, segments = _Mapped(file, checksum), []
    for entry in entries:
        n_rows, key_bytes, take = entry["rows"], entry["key_bytes"], mapped.take
        values, tables = (
            take("<u4", n_rows, description["scheme"]["k"]),
            take("<u8", description["banding"][0] + 1, n_rows),
        )
        keys = [take("<i8", n_rows)] if key_bytes is None else [take("<i8", n_rows + 1), take("u1", key_bytes)]
        segments.append(
            StoredSegment([values, tables, *keys], Home(entry["file"], entry["crc32"]) if "file" in entry else None)
        )
    if mapped.is_altered:
        raise FormatError("the index was altered: its checksum does not match")
    return segments


def _read(folder: Place, verify: bool, to_extend: bool) -> Stored:
    with open_locally(folder / FILE_NAME) as head:
        description = _description(head)
        if description["version"] == 1:  # whose segments follow the head, under one checksum
            checksum = description["crc32"] if verify or to_extend else None
            segments = _segments(head, description, description["segments"], checksum)
        else:
            segments = []
            for entry in description["segments"]:
                with open_locally(folder / Path(entry["file"]).name) as file:
                    segments += _segments(file, description, [entry], entry["crc32"] if verify else None)
    scheme = description["scheme"] and Scheme(**description["scheme"])
    banding = description["banding"] and tuple(description["banding"])
    return Stored(description["threshold"], description["bits"], banding, scheme, description["next_key"], segments)


def read(path: str | os.PathLike[str], verify: bool, to_extend: bool = False) -> Stored:
    """With `to_extend`, what a later `write` could not check is checked now."""
    folder, name = locate(path), shown(path)
    if not is_index(path):
        if not folder.exists():
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)
        raise FormatError(f"{name}: not an index, which is a folder that holds {FILE_NAME}")
    missing = None
    while True:
        try:
            return _read(folder, verify, to_extend)
        except FileNotFoundError as error:  # a writer may just have replaced it, and then the new head names another
            if missing == (missing := error.filename):
                raise FormatError(f"{name}: the index is incomplete: {Path(error.filename).name} is missing") from None
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            cause = error if isinstance(error, FormatError) else f"the index is damaged ({error!r})"
            raise FormatError(f"{name}: {cause}") from None


@contextlib.contextmanager
def locked(path: str | os.PathLike[str]) -> Iterator[None]:
    """Makes processes that extend one index take turns, so that neither loses the other's rows."""
    if os.name != "posix" or not os.path.isdir(path) or os.path.realpath(path) in _locked.get():
        yield
        return
    import fcntl

    descriptor = os.open(path, os.O_RDONLY)
    token = _locked.set((*_locked.get(), os.path.realpath(path)))
    try:
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        _locked.reset(token)
        os.close(descriptor)
