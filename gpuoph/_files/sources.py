"""Input files: found in folders, taken from pipes, and decompressed whatever their names say."""

import atexit
import contextlib
import dataclasses
import io
import lzma
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from gpuoph._errors import FormatError

COMPRESSED_SUFFIXES = {".gz": "gzip", ".bz2": "bzip2", ".xz": "xz", ".zst": "zstd", ".zstd": "zstd"}
READ_ERRORS: tuple[type[BaseException], ...] = (EOFError, OSError, zlib.error, lzma.LZMAError)
_ZSTD_SKIPPABLE_FRAME = b"\x50\x2a\x4d\x18"


def _compression(head: bytes) -> str | None:
    if head[:3] == b"BZh" and head[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        return "bzip2"
    marks = {b"\x1f\x8b": "gzip", b"\xfd7zXZ\0": "xz", b"\x28\xb5\x2f\xfd": "zstd", _ZSTD_SKIPPABLE_FRAME: "zstd"}
    return next((name for mark, name in marks.items() if head.startswith(mark)), None)


def plain_suffix(name: str) -> str:
    path = Path(name.lower())
    return (path.with_suffix("") if path.suffix in COMPRESSED_SUFFIXES else path).suffix


def through_codec(file: Any, compression: str, mode: str) -> Any:
    """A stream that decompresses from `file` (mode "rb") or compresses into it ("wb")."""
    if compression == "gzip":
        import gzip

        return gzip.GzipFile("", mode, 6, file, mtime=0)
    if compression == "bzip2":
        import bz2

        return bz2.open(file, mode)
    if compression == "xz":
        return lzma.open(file, mode)
    import pyarrow as pa

    return (
        io.BufferedReader(pa.CompressedInputStream(file, "zstd"))
        if mode == "rb"
        else pa.CompressedOutputStream(file, "zstd")
    )


@dataclasses.dataclass
class Source:
    """A regular file, or with `span` a range of its bytes that begins and ends between lines."""

    name: str
    path: Path
    span: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        with self.path.open("rb") as file:
            self.compression = _compression(file.read(10))
        self.stamp = self._current_stamp()
        self.size = self.stamp[0]
        self._file: BinaryIO | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_file": None}

    def _current_stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def require_unchanged(self) -> None:
        if self._current_stamp() != self.stamp:
            raise FormatError(f"{self.name}: the file changed while it was being read")

    @property
    def suffix(self) -> str:
        return plain_suffix(self.name)

    @property
    def bytes_read(self) -> int:
        return 0 if self._file is None else self.size if self._file.closed else self._file.tell()

    @contextlib.contextmanager
    def open(self) -> Iterator[BinaryIO]:
        with self.path.open("rb") as self._file:
            yield through_codec(self._file, self.compression, "rb") if self.compression else self._file

    def head(self, size: int) -> bytes:
        """Damage is left for the real reading to report."""
        head = b""
        with self.open() as file, contextlib.suppress(*READ_ERRORS):
            while len(head) < size and (chunk := file.read1(size - len(head))):  # type: ignore[attr-defined]
                head += chunk
        self._file = None
        return head

    def seekable(self) -> "Source":
        if not self.compression:
            return self
        with self.open() as file, damage_reported(self.name):
            return _spooled(self.name, file)


@contextlib.contextmanager
def damage_reported(name: str, *more_errors: type[BaseException]) -> Iterator[None]:
    """Turn a library's complaint about a file into one that names the file."""
    try:
        yield
    except READ_ERRORS + more_errors as error:
        if isinstance(error, FormatError | MemoryError) or getattr(error, "filename", None):
            raise
        raise FormatError(f"{name}: the file is truncated or damaged ({str(error).strip() or repr(error)})") from error


def _spooled(name: str, stream: BinaryIO) -> Source:
    """Recognising a format, naming a bad line and de-duplicating all read twice, which a pipe does not allow."""
    with tempfile.NamedTemporaryFile(prefix="gpuoph-", delete=False) as file:
        atexit.register(Path(file.name).unlink, missing_ok=True)
        shutil.copyfileobj(stream, file, 1 << 20)
    return Source(name, Path(file.name))


def _files_under(folder: Path) -> Iterator[Path]:
    """Hidden files, and markers such as _SUCCESS, are not data."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name.lower() in (
            "_success",
            "_metadata",
            "_common_metadata",
            "_parts.json",
        ):
            continue
        yield from _files_under(path) if path.is_dir() else [path]


def find(names: Iterable[str | os.PathLike[str]]) -> list[Source]:
    """Sources for files, folders (in order of name) and "-" for standard input."""
    from gpuoph._files import parts

    sources = []
    for name in (os.fspath(given) for given in names):
        path = Path(name)
        if name == "-":
            sources.append(_spooled("standard input", sys.stdin.buffer))
        elif path.is_dir():
            if not (files := parts.listed(path) or list(_files_under(path))):
                raise FormatError(f"{name}: the folder holds no files")
            sources += [Source(str(file), file.absolute()) for file in files]
        elif path.is_file():
            sources.append(Source(name, path.resolve()))
        else:
            with path.open("rb") as pipe:
                sources.append(_spooled(name, pipe))
    return sources
