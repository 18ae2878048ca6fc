"""Input files: taken from pipes if need be, and decompressed whatever their names say."""

import atexit
import contextlib
import dataclasses
import functools
import io
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PurePath
from typing import Any, BinaryIO
from urllib.parse import unquote

from gpuoph._base.errors import FormatError
from gpuoph._io.compression import READ_ERRORS, plain_suffix, recognised, through_codec
from gpuoph._io.places import Place
from gpuoph._io.ranges import FIRST_BLOCK
from gpuoph._io.url import Url

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_AHEAD = 16


@dataclasses.dataclass
class Source:
    """A regular file, or with `span` a range of its bytes that begins and ends between records."""

    name: str
    path: Place
    span: tuple[int, int] | None = None
    root: Place | None = None  # the folder that the user named, or else the file's own; None for a pipe
    was_listed: bool = False  # whether it was found in a folder
    data_set: Place | None = None  # its folder, if that is a saved data set with a description

    def __post_init__(self) -> None:
        self.stamp = self._stamp(afresh=False)
        self.size = self.stamp[0]
        self._file: BinaryIO | None = None
        self.original = self  # or the compressed file that this is a copy of

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_file": None}

    @functools.cached_property
    def compression(self) -> str | None:
        with self.open_stored() as file:
            return recognised(file.read(10))

    def _stamp(self, afresh: bool) -> tuple[int, object]:
        if isinstance(self.path, Url):
            return self.path.stamp(afresh)
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def require_unchanged(self) -> None:
        if self._stamp(afresh=True) != self.stamp:
            raise FormatError(f"{self.name}: the file changed while it was being read")

    @property
    def suffix(self) -> str:
        return plain_suffix(self.path.name if isinstance(self.path, Url) else self.name)

    @property
    def bytes_read(self) -> int:
        return 0 if self._file is None else self.size if self._file.closed else self._file.tell()

    @property
    def partitions(self) -> dict[str, str | None]:
        """What folders named in Hive's way, such as lang=en, say about every row of the file."""
        pairs = (folder.split("=", 1) for folder in PurePath(self.name).parts[:-1] if re.match(r"[\w.%-]+=", folder))
        return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}

    def open_stored(self) -> BinaryIO:
        """The file's own bytes, all of them."""
        return self.path.open("rb")

    @contextlib.contextmanager
    def open(self, is_glance: bool = False) -> Iterator[BinaryIO]:
        with self.path.open("rb") as self._file:
            yield through_codec(self._file, self.compression, "rb") if self.compression else self._file
        if (
            isinstance(self.path, Url) and self.size > FIRST_BLOCK and not is_glance
        ):  # the requests might have met different versions
            self.require_unchanged()

    def head(self, size: int) -> bytes:
        """Damage is left for the real reading to report."""
        head = b""
        with self.open(is_glance=True) as file, damage_ignored():
            while len(head) < size and (chunk := file.read1(size - len(head))):  # type: ignore[attr-defined]
                head += chunk
        self._file = None
        return head

    def seekable(self) -> "Source":
        if not self.compression:
            return self
        with self.open() as file, damage_reported(self.name):
            plain = spooled(self.name, file)
        plain.original = self
        return plain


@contextlib.contextmanager
def damage_ignored() -> Iterator[None]:
    """An error that names a file is about reaching it, and not about what it holds."""
    try:
        yield
    except READ_ERRORS as error:
        if getattr(error, "filename", None):
            raise


@contextlib.contextmanager
def damage_reported(name: str, *more_errors: type[BaseException]) -> Iterator[None]:
    """Turn a library's complaint about a file into one that names the file."""
    try:
        yield
    except READ_ERRORS + more_errors as error:
        if isinstance(error, FormatError | MemoryError) or getattr(error, "filename", None):
            raise
        raise FormatError(f"{name}: the file is truncated or damaged ({str(error).strip() or repr(error)})") from error


def spooled(name: str, stream: BinaryIO) -> Source:
    """Recognising a format, naming a bad line and de-duplicating all read twice, which a pipe does not allow."""
    with tempfile.NamedTemporaryFile(prefix="gpuoph-", delete=False) as file:
        atexit.register(Path(file.name).unlink, missing_ok=True)
        shutil.copyfileobj(stream, file, 1 << 20)
    return Source(name, Path(file.name))


def downloaded(url: Url) -> Source:
    """For a server that gives only whole files."""
    copy = spooled(str(url), io.BytesIO()).path
    url.download(str(copy))
    return Source(str(url), copy, root=url.parent)


def looked_at_ahead(sources: Sequence[Source]) -> Iterator[Source]:
    """One after another, a first look at each of many remote files would be spent waiting."""
    with ThreadPoolExecutor(_AHEAD, "gpuoph-ahead") as pool:
        for start in range(0, len(sources), _AHEAD):
            some = sources[start : start + _AHEAD]
            list(pool.map(lambda source: source.compression, [one for one in some if isinstance(one.path, Url)]))
            yield from some
