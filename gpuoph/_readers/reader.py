"""What every reader takes and gives."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

from gpuoph._base.arrays import HostArray
from gpuoph._base.errors import FormatError, InputError, InputTypeError, counted
from gpuoph._hashing.batch import Batch
from gpuoph._io.sources import Source
from gpuoph._readers.options import ReadOptions, ignore
from gpuoph._readers.records import WHOLE_RECORD, Content, Reading, Selection, dotted

LazyBatch = Callable[[], Batch]


class Verdicts(NamedTuple):
    """Which of a file's rows to write, and fields to add to each. A missing mark is -1 or NaN."""

    keep: HostArray
    marks: dict[str, HostArray] | None = None

    def rows(self, span: slice) -> "Verdicts":
        return Verdicts(self.keep[span], self.marks and {name: column[span] for name, column in self.marks.items()})


class SampleRow(NamedTuple):
    ids: tuple[Any, ...]
    values: tuple[Any, ...] | None = None  # None for a sequence


def ready(batch: Batch) -> LazyBatch:
    return lambda: batch


class Reader:
    """A source of batches."""

    most_ahead = 16  # batches in flight
    is_on_device = False  # whether its rows are on a GPU
    lends_texts = False  # whether keeping a batch's texts holds on to no other memory

    holds: str | None = None  # "texts", "sets" or "signatures"; None if there are no rows to tell by
    template: Any = None  # if it holds signatures: none, but in their scheme
    selection = WHOLE_RECORD
    has_names = False
    n_rows: int | None = None  # once it has been read
    remembered: Content | None = None  # if it holds signatures: the columns that they were made from

    def __init__(self, options: ReadOptions) -> None:
        self.options = options

    def select(self, selection: Selection) -> None:
        self.selection, self.holds, self.has_names = selection, selection.content.holds, bool(selection.name)

    def read_as(self, reading: Reading) -> None:
        self.selection = self.selection._replace(content=self.selection.content._replace(reading=reading))
        self.holds = self.selection.content.holds

    @property
    def reading(self) -> Reading:
        return self.selection.content.reading

    @property
    def labels(self) -> tuple[str, ...]:
        """Of the places of its vectors, if those are the columns of a table."""
        return self.selection.content.labels

    def content_to_remember(self) -> Content:
        """Return how its rows are read, so that later rows can be read in the same way."""
        content = self.selection.content
        if content.labels or not self.labels or self.reading.how != "vector":
            return content
        paths = tuple((label,) for label in self.labels)
        return content._replace(paths=paths, reading=self.reading._replace(form="cells"))

    @property
    def column(self) -> str:
        return ", ".join(map(dotted, self.selection.content.paths))

    @property
    def title(self) -> str:
        """What an error calls it."""
        return "this data"

    def lazy_batches(self) -> Iterator[LazyBatch]:
        """Reads in order, and leaves what can run on other threads to the jobs."""
        raise NotImplementedError

    def expect_rereading(self) -> None:
        """Called before the reading, if some rows' texts will be needed again."""

    def finish(self) -> None:
        """Called once all its jobs have run."""

    def sample_rows(self) -> list[SampleRow]:
        """The first few rows of sets, with what a set leaves out: their values, or their order."""
        return []

    def read_whole(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def blamed(self) -> contextlib.AbstractContextManager[None]:
        """Within it, an error about the rows says whose they are."""
        return contextlib.nullcontext()


class NoColumn(FormatError):
    """A file is sound, but has no column to read."""


@contextlib.contextmanager
def blamed_on(source: Source) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        if isinstance(error, NoColumn) and not str(error).startswith(source.name):
            raise NoColumn(f"{source.name}: {error}") from None
        raise
    except (InputError, InputTypeError, UnicodeError) as error:
        raise FormatError(f"{source.name}: {error}") from error
    except Exception as error:
        if type(error).__module__.startswith("pyarrow") and not isinstance(error, MemoryError):
            raise FormatError(f"{source.name}: {error}") from error
        raise


class Faults:
    """The records of one file that could not be read. Naming a line is slow, so only the first few are named."""

    _MOST_NAMED = 3

    def __init__(self) -> None:
        self._counts: list[None] = []  # appending is safe between threads
        self._named: list[str] = []
        self.n_absent: list[int] = []  # of each batch's records, those that lack the column
        self.late_fields: set[str] = set()

    def add(self, error: Callable[[], FormatError]) -> None:
        self._counts.append(None)
        if len(self._named) < self._MOST_NAMED:
            self._named.append(str(error()))

    def report(self, kept: bool) -> str | None:
        if not (count := len(self._counts)):
            return None
        fate = "kept as empty" if kept else "left out"
        more = f"; and {count - len(self._named):,} more" if count > len(self._named) else ""
        return f"{counted(count, 'unreadable record')} {fate}: {'; '.join(self._named)}{more}"


class FileReader(Reader):
    """One format of file: how to read its rows, and how to copy some of them."""

    FORMAT: ClassVar[str]
    READS_AS: ClassVar[str | None] = None  # if the format leaves no choice
    IS_ONE_RECORD: ClassVar[bool] = False  # then a file is kept or dropped whole
    IS_SEQUENTIAL: ClassVar[bool] = False  # whether a reading goes from the first byte to the last
    n_judged = 0  # rows that were copied or dropped so far
    most_ahead = 5  # reading and writing take a thread each, and cannot keep more workers busy

    is_empty = False
    row_bytes = math.inf  # of the file, for each row, as far as its start shows
    within = ""  # where in the file the records are, if that had to be found
    field_names: set[str] | None = None  # of its records; None if they have no fields

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(options)
        self.source: Source = source
        self.faults = Faults()
        if self.READS_AS:
            self.read_as(Reading(self.READS_AS))

    @property
    def sources(self) -> list[Source]:
        return [self.source]

    @classmethod
    def open(cls, source: Source, options: ReadOptions) -> "FileReader":
        return cls(source, options)

    @property
    def title(self) -> str:
        return f"{self.source.name} ({self.FORMAT})"

    @property
    def described(self) -> str:
        """How it was understood."""
        separator = self.reading.separator
        split = f"split at {separator!r}" if separator and len(separator) == 1 else ""
        reading = str(self.reading) if self.holds in ("texts", "sets") else ""
        return ", ".join(filter(None, (self.FORMAT, self.within, str(self.selection), reading, split)))

    def blamed(self) -> contextlib.AbstractContextManager[None]:
        return blamed_on(self.source)

    def finish(self) -> None:
        if report := self.faults.report(kept=self.options.input.on_error == "keep"):
            self.options.reporter.notify(f"{self.source.name}: {report}")
        self.faults = Faults()

    def note_unreadable(self, error: Callable[[], FormatError]) -> None:
        """Raises, unless the user has said what to do with such a record."""
        if self.options.input.on_error == "stop":
            raise FormatError(f"{error()}; on_error='keep' or on_error='drop' goes on past such a record") from None
        self.faults.add(error)

    @property
    def suffixes(self) -> tuple[str, ...]:
        """Those that suit a copy of its records, if not all of its format's do."""
        return ()

    def layout(self) -> object:
        """Files can be joined into one only if this is equal."""
        return None

    @classmethod
    def require_copyable(cls, readers: Sequence[Self]) -> None:
        """Raises if one file cannot hold their records unchanged, for a reason that `layout` cannot tell."""

    @contextlib.contextmanager
    def read_whole(self) -> Iterator[None]:
        """The block must read the file to its end."""
        before = self.source.n_whole_readings
        yield
        if self.IS_SEQUENTIAL and not self.is_empty and self.source.n_whole_readings == before:
            raise self.error("the reading stopped before the end of the file, so rows may be missing")

    def judged(self, verdicts: Verdicts, count: int) -> Verdicts:
        """Those of the next rows that the copying has come to. Counting them shows that it met every row once."""
        start, self.n_judged = self.n_judged, self.n_judged + count
        if self.n_judged > len(verdicts.keep):
            raise self.miscounted(len(verdicts.keep))
        return verdicts.rows(slice(start, self.n_judged))

    def miscounted(self, n_rows: int) -> FormatError:
        return self.error(f"the search found {counted(n_rows, 'row')}, but the copying came to {self.n_judged:,}")

    def as_shard(self) -> None:
        """Called before its records are written to a file of their own, in folders named as this one's are."""

    def sidecar_files(self, marks: dict[str, HostArray] | None, digest: str) -> dict[str, bytes]:
        """Files that describe the folder that this one is in, by their paths from there, as they fit the output."""
        return {}

    def spans(self, size: int) -> list[tuple[int, int] | None]:
        """Parts of about this many bytes that can be read apart. None stands for the whole file."""
        return [None]

    def quiet_twin(self) -> Self:
        """For reading the file once more, with nothing said twice."""
        twin = copy.copy(self)
        twin.rebind(self.source, self.options.with_reporter(notify=ignore, read=ignore))
        return twin

    def rebind(self, source: Source, options: ReadOptions) -> None:
        """For a copy of this reader that reads a span, or reports elsewhere."""
        self.source, self.options, self.faults = source, options, Faults()

    @classmethod
    def write_kept(cls, readers: Sequence[Self], verdicts: Sequence[Verdicts], file: Any) -> None:
        """Write each reader's kept records, unchanged but for any marks, as one file of this format."""
        raise NotImplementedError

    def error(self, cause: str) -> FormatError:
        return FormatError(f"{self.source.name}: {cause}")


def files_among(readers: Sequence[Reader]) -> list[FileReader]:
    return [reader for reader in readers if isinstance(reader, FileReader)]


def columns_to_store(readers: Sequence[Reader]) -> dict[str, Any] | None:
    """Those that the readers' signatures are made from, for an index or a signature file to remember."""
    content = next((reader.remembered or reader.selection.content for reader in readers if reader.holds), None)
    is_telling = content and (any(content.paths) or content.reading.is_asked or content.reading.width)
    return content.as_stored() if content and is_telling else None


def held_by(readers: Sequence[Reader]) -> str:
    """Whether the readers hold texts, sets or signatures."""
    telling = [reader for reader in readers if reader.holds]
    for reader in telling:
        if reader.holds == telling[0].holds:
            continue
        if len(files := files_among([telling[0], reader])) < 2:
            raise InputTypeError(
                f"rows that are compared must be of one kind, got {reader.holds} and {telling[0].holds}"
            )
        first, other = (f"{one.title} holds {one.holds}" for one in files)
        raise FormatError(f"{first} but {other}; see format= and read_as=")
    return next((reader.holds for reader in readers if reader.holds), "sets")
