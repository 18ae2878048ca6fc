"""What every reader takes and gives."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

from gpuoph._arrays import HostArray
from gpuoph._errors import FormatError
from gpuoph._files.decoding import TextFile
from gpuoph._files.sources import Source
from gpuoph._sets import Sets
from gpuoph._signatures import PackedSignatures, Signatures
from gpuoph._text.strings import Strings


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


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
    backend: str = "auto"
    notify: Callable[[str], None] = _warn


@dataclasses.dataclass
class Batch:
    """Some rows of a file. The last three fields are what the file says about each row, where it says anything."""

    texts: Strings | None = None
    sets: Sets | None = None
    signatures: Signatures | PackedSignatures | None = None
    labels: Strings | None = None  # as in svmlight: a number, several with commas between, or nothing
    qids: HostArray | None = None
    names: Strings | None = None

    def __len__(self) -> int:
        return len(next(rows for rows in (self.texts, self.sets, self.signatures) if rows is not None))

    def __getitem__(self, rows: slice) -> "Batch":
        fields: dict[str, Any] = {name: value for name, value in vars(self).items() if value is not None}
        cut = {
            name: value._slice(rows.start, rows.stop) if name == "sets" else value[rows]
            for name, value in fields.items()
        }
        return Batch(**cut)


Job = Callable[[], Batch]


def ready(batch: Batch) -> Job:
    return lambda: batch


class Reader:
    FORMAT: ClassVar[str]
    SPLITS_BETWEEN_LINES: ClassVar[bool] = False

    holds: str | None = None  # "texts", "sets" or "signatures"; None if there are no rows to tell by
    column: str | None = None
    has_ids = False

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.source, self.options = source, options

    def jobs(self) -> Iterator[Job]:
        """Reads in order, and leaves what can run on other threads to the jobs."""
        raise NotImplementedError

    def layout(self) -> object:
        """Files can be joined into one only if this is equal."""
        return None

    @classmethod
    def write_kept(cls, readers: Sequence[Self], keeps: Sequence[HostArray], file: Any) -> None:
        """Write the rows that each mask keeps, unchanged, as one file of this format."""
        raise NotImplementedError

    def _error(self, cause: str) -> FormatError:
        return FormatError(f"{self.source.name}: {cause}")


class TextReader(Reader):
    """A format that is text underneath, so that kept records can be copied byte for byte."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        self.text = TextFile(source, options.encoding, options.notify)

    def _pieces(self) -> Iterator[tuple[bool, bytes]]:
        """The file's text in order, and for each piece whether it is a record. Blank lines may be left out."""
        raise NotImplementedError

    def _kept_pieces(self, keep: HostArray, is_first: bool) -> Iterator[bytes]:
        """Later files contribute only their records, so that a header stands once."""
        verdicts = iter(keep.tobytes())
        for is_record, piece in self._pieces():
            if next(verdicts, False) if is_record else is_first:
                yield piece

    @classmethod
    def write_kept(cls, readers: Sequence[Self], keeps: Sequence[HostArray], file: Any) -> None:
        text, owed = readers[0].text, b""
        file.write(text.mark)
        for reader, keep in zip(readers, keeps, strict=True):
            for piece in reader._kept_pieces(keep, reader is readers[0]):
                file.write(reader.stored_like(text, owed + piece))
                owed = b"" if piece.endswith(b"\n") else b"\n"

    def stored_like(self, text: TextFile, piece: bytes) -> bytes:
        try:
            return text.as_stored(piece)
        except UnicodeError as error:
            raise self._error(f"its text cannot be written in the encoding of {text.source.name}") from error
