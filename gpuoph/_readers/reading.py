"""What every reader takes and gives."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

from gpuoph._base.arrays import HostArray
from gpuoph._base.errors import FormatError
from gpuoph._batch import Batch
from gpuoph._io.sources import Source

Job = Callable[[], Batch]


def ready(batch: Batch) -> Job:
    return lambda: batch


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def ignore_progress(reader: "Reader") -> None:
    pass


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    format: str | None = None
    column: str | None = None
    id_column: str | None = None
    label_column: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header: bool = True
    quotes: bool = True
    one_based: bool = False
    needs_labels: bool = False
    backend: str = dataclasses.field(default="auto", repr=False)
    on_command_line: bool = dataclasses.field(default=False, repr=False)
    notify: Callable[[str], None] = dataclasses.field(default=_warn, repr=False)
    progress: Callable[["Reader"], None] = dataclasses.field(default=ignore_progress, repr=False)

    def spelled(self, name: str, value: object = None) -> str:
        """An option as this user would write it."""
        if not self.on_command_line:
            return f"{name}=" if value is None else f"{name}={value!r}"
        flag = "--" + name.replace("_", "-")
        return flag if value in (None, True) else f"{flag} {value}"


class Reader:
    """A source of batches."""

    MOST_AHEAD: ClassVar[int] = 16  # batches in flight

    holds: str | None = None  # "texts", "sets" or "signatures"; None if there are no rows to tell by
    template: Any = None  # if it holds signatures: none, but in their scheme
    column: str | None = None
    has_ids = False

    def __init__(self, options: ReadOptions) -> None:
        self.options = options

    def jobs(self) -> Iterator[Job]:
        """Reads in order, and leaves what can run on other threads to the jobs."""
        raise NotImplementedError

    def blamed(self) -> contextlib.AbstractContextManager[None]:
        """Within it, an error about the rows says whose they are."""
        return contextlib.nullcontext()


@contextlib.contextmanager
def blamed_on(source: Source) -> Iterator[None]:
    try:
        yield
    except FormatError:
        raise
    except (ValueError, TypeError) as error:
        raise FormatError(f"{source.name}: {error}") from error


class FileReader(Reader):
    """One format of file: how to read its rows, and how to copy some of them."""

    FORMAT: ClassVar[str]
    MOST_AHEAD = 5  # reading and writing take a thread each, and cannot keep more workers busy

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(options)
        self.source = source

    @classmethod
    def open(cls, source: Source, options: ReadOptions) -> "FileReader":
        return cls(source, options)

    def blamed(self) -> contextlib.AbstractContextManager[None]:
        return blamed_on(self.source)

    def layout(self) -> object:
        """Files can be joined into one only if this is equal."""
        return None

    def spans(self, size: int) -> list[tuple[int, int] | None]:
        """Parts of about this many bytes that can be read apart. None stands for the whole file."""
        return [None]

    def rebind(self, source: Source, options: ReadOptions) -> None:
        """For a copy of this reader that reads a span, or reports elsewhere."""
        self.source, self.options = source, options

    @classmethod
    def write_kept(cls, readers: Sequence[Self], keeps: Sequence[HostArray], file: Any) -> None:
        """Write the rows that each mask keeps, unchanged, as one file of this format."""
        raise NotImplementedError

    def error(self, cause: str) -> FormatError:
        return FormatError(f"{self.source.name}: {cause}")


def files_among(readers: Sequence[Reader]) -> list[FileReader]:
    return [reader for reader in readers if isinstance(reader, FileReader)]


def held_by(readers: Sequence[Reader]) -> str:
    """Whether the readers hold texts, sets or signatures."""
    telling = [reader for reader in readers if reader.holds]
    for reader in telling:
        if reader.holds == telling[0].holds:
            continue
        if len(files := files_among([telling[0], reader])) < 2:
            raise TypeError(f"the data and `against` must be of one kind, got {reader.holds} and {telling[0].holds}")
        first, other = (f"{one.source.name} ({one.FORMAT}) holds {one.holds}" for one in files)
        raise FormatError(f"{first} but {other}; see --format")
    return next((reader.holds for reader in readers if reader.holds), "sets")
