"""A URL with as much of pathlib's interface as we use, so that the same code serves disks and object stores."""

import contextlib
import errno
import fnmatch
import functools
import io
import os
import posixpath
import re
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple, TypeVar

from gpuoph._base.errors import without_secrets
from gpuoph._io import remote
from gpuoph._io.ranges import FIRST_BLOCK, RangedFile

Result = TypeVar("Result")
_WEB = "http", "https"
# Where there are no real folders, and an upload appears whole or not at all.
_OBJECT_STORES = "s3", "s3a", "gs", "gcs", "az", "abfs", "oss", "hf"
_VERSION_KEYS = "ETag", "etag", "generation", "blob_id", "Last-Modified"


class _Info(NamedTuple):
    is_folder: bool
    size: int | None
    version: str
    sighting: bytes  # tells this look at the file from any other


def _info_of(entry: dict[str, Any]) -> _Info:
    version = next((str(entry[key]) for key in _VERSION_KEYS if entry.get(key)), "")
    return _Info(entry["type"] == "directory", entry.get("size"), version, os.urandom(8))


@functools.lru_cache(maxsize=128)
def _end_block(url: "Url", sighting: bytes, start: int, end: int) -> bytes:
    """Recognising a file looks at its ends many times."""
    return url.read_range(start, end)


@functools.total_ordering
class Url:
    """It prints without its secrets, and has no __fspath__, so that it is never taken for a local path."""

    def __init__(self, text: str, info: _Info | None = None) -> None:
        self.protocol, _, rest = text.partition("://")
        self.is_web = self.protocol in _WEB
        path, *_ = re.split(r"[?#]" if self.is_web else "::", rest, maxsplit=1)
        self._path, self._tail = path if self.is_web else path.rstrip("/"), rest[len(path) :]
        self._text, self._info = f"{self.protocol}://{self._path}{self._tail}", info

    def __str__(self) -> str:
        return without_secrets(f"{self.protocol}://{self._path}" if self.is_web else self._text)

    __repr__ = __str__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Url) and self._text == other._text

    def __lt__(self, other: "Url") -> bool:
        return self._path.split("/") < other._path.split("/")

    def __hash__(self) -> int:
        return hash(self._text)

    def _at(self, path: str, info: _Info | None = None) -> "Url":
        return Url(f"{self.protocol}://{path}{self._tail}", info)

    def __truediv__(self, name: str) -> "Url":
        return self._at(posixpath.join(self._path, name))

    @property
    def name(self) -> str:
        return posixpath.basename(self._path)

    @property
    def parent(self) -> "Url":
        return self._at(posixpath.dirname(self._path))

    @property
    def parents(self) -> list["Url"]:
        return [self.parent, *self.parent.parents] if self.parent != self else []

    def absolute(self) -> "Url":
        return self

    resolve = absolute

    def is_relative_to(self, other: object) -> bool:
        return other in (self, *self.parents)

    def _call(self, action: Callable[[Any, str], Result]) -> Result:
        return remote.attempted(lambda: action(*remote.driver_for(self._text)), self._text)

    def _looked_up(self) -> _Info:
        return self._info or _info_of(self._call(lambda store, path: store.info(path)))

    def _found(self) -> _Info | None:
        with contextlib.suppress(FileNotFoundError):
            return self._looked_up()
        return None

    def as_it_is_now(self) -> "Url":
        """It remembers what it is, as those from a listing do."""
        return Url(self._text, self._found())

    def exists(self) -> bool:
        return self._found() is not None

    def is_dir(self) -> bool:
        return not self.is_web and (info := self._found()) is not None and info.is_folder

    def is_file(self) -> bool:
        return (info := self._found()) is not None and not info.is_folder

    def stamp(self, afresh: bool = False) -> tuple[int, str]:
        """The size, and whatever the store changes with the content."""
        info = (Url(self._text) if afresh else self)._looked_up()  # noqa: SLF001
        return info.size or 0, info.version

    def _below(self, own: str, entries: Any) -> list["Url"]:
        """Without the empty objects that stand for folders."""
        start = len(own.rstrip("/"))
        named = (
            (entry["name"], entry) for entry in entries if entry["type"] == "directory" or entry["name"][-1] != "/"
        )
        relative = ((name[start:].strip("/"), entry) for name, entry in named)
        return [self._at(posixpath.join(self._path, name), _info_of(entry)) for name, entry in relative if name]

    def iterdir(self) -> list["Url"]:
        return self._call(lambda store, path: self._below(path, store.ls(path, detail=True)))

    def glob(self, pattern: str) -> list["Url"]:
        def matches(store: Any, path: str) -> list[Url]:
            if "/" not in pattern and "**" not in pattern:
                listed = self._below(path, store.ls(path, detail=True))
                return [url for url in listed if fnmatch.fnmatchcase(url.name, pattern)]
            return self._below(path, store.glob(posixpath.join(path, pattern), detail=True).values())

        with contextlib.suppress(FileNotFoundError):
            return self._call(matches)
        return []

    def mkdir(self, parents: bool = True, exist_ok: bool = True) -> None:
        if self.protocol not in _OBJECT_STORES:
            self._call(lambda store, path: store.makedirs(path, exist_ok=True))

    def unlink(self, missing_ok: bool = True) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._call(lambda store, path: store.rm(path) if self.protocol == "sftp" else store.rm_file(path))

    def replace(self, target: "Url") -> None:
        self._call(lambda store, path: store.mv(path, remote.driver_for(target._text)[1]))  # noqa: SLF001

    def _settings(self, store: Any, **headers: str) -> dict[str, Any]:
        """Ranges count a file's own bytes, so a web server must not compress them."""
        if not self.is_web:
            return {}
        return {"headers": {**store.kwargs.get("headers", {}), "Accept-Encoding": "identity", **headers}}

    def read_bytes(self) -> bytes:
        return bytes(self._call(lambda store, path: store.cat_file(path)))

    def read_range(self, start: int, end: int) -> bytes:
        def fetch(store: Any, path: str) -> bytes:
            if len(data := store.cat_file(path, start=start, end=end, **self._settings(store))) != end - start:
                raise ConnectionError(f"{end - start:,} bytes were asked for from {start:,}, and {len(data):,} came")
            return bytes(data)

        return self._call(fetch)

    def serves_ranges(self) -> bool:
        def probe(store: Any, path: str) -> bool:
            with store.open(path, block_size=0, size=size, **self._settings(store, Range="bytes=0-0")) as stream:
                return (len(stream.read(1)), len(stream.read(1))) == (1, 0)

        size = self._looked_up().size
        return size is not None and (not self.is_web or size <= FIRST_BLOCK or self._call(probe))

    def open(self, mode: str = "rb") -> BinaryIO:
        info = self._looked_up()
        size = info.size or 0

        def fetch(start: int, end: int) -> bytes:
            if end - start <= FIRST_BLOCK and (not start or end == size):
                return _end_block(self, info.sighting, start, end)
            return self.read_range(start, end)

        return io.BufferedReader(RangedFile(fetch, size), 1 << 16)

    def download(self, local: str) -> None:
        def fetch(store: Any, path: str) -> None:
            store.get_file(path, local, **self._settings(store))
            if size not in (None, came := os.path.getsize(local)):
                raise ConnectionError(f"the file has {size:,} bytes, and {came:,} came")

        size = self._looked_up().size
        self._call(fetch)

    def require_writable(self) -> None:
        if self.is_web:
            raise PermissionError(errno.EACCES, "a web address can only be read", str(self))
        if self.protocol in _OBJECT_STORES and self.protocol != "hf":
            with contextlib.suppress(PermissionError):  # one may have the use of a folder and not of its bucket
                if not self._at(self._path.partition("/")[0]).exists():
                    raise FileNotFoundError(errno.ENOENT, "the output's bucket does not exist", str(self))

    def upload(self, local: str) -> None:
        """It appears whole or not at all."""
        if self.is_web:
            self.require_writable()
        if self.protocol in _OBJECT_STORES:
            self._call(lambda store, path: store.put_file(local, path))
            return
        draft = self.parent / f".{self.name[:50]}.{os.urandom(4).hex()}.part"
        self.parent.mkdir()
        try:
            draft._call(lambda store, path: store.put_file(local, path))  # noqa: SLF001
            draft.replace(self)
        except BaseException:
            with contextlib.suppress(OSError):
                draft.unlink()
            raise
