"""What the formats that are text underneath share, so that kept records can be copied byte for byte."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

from gpuoph._io.decoding import MAX_RECORD, TextFile
from gpuoph._io.sources import Source
from gpuoph._readers.reader import FileReader, ReadOptions, Verdicts

_PIECES_AT_ONCE = 64


def _marks_by_row(verdicts: Verdicts) -> list[dict[str, Any]]:
    marks = verdicts.marks or {}
    rows = zip(*(column.tolist() for column in marks.values()), strict=True)
    return [
        {name: None if one == -1 or one != one else one for name, one in zip(marks, row, strict=True)} for row in rows
    ]


class TextReader(FileReader):
    IS_SEQUENTIAL = True
    SPLITS_BETWEEN_LINES: ClassVar[bool] = False

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        self.text = self.text_of(source, options)

    @staticmethod
    def text_of(source: Source, options: ReadOptions) -> TextFile:
        return TextFile(source, options.encoding, options.notify, is_lenient=options.on_error != "stop")

    @classmethod
    def open(cls, source: Source, options: ReadOptions) -> Any:
        reader = cls(source, options)
        reader.text.head = reader.text.head.lstrip()[:1]  # all that is needed now, and thousands of files may be open
        if not source.head(1):
            reader.holds, reader.is_empty = None, True
        return reader

    def spans(self, size: int) -> list[tuple[int, int] | None]:
        source = self.source
        if not self.SPLITS_BETWEEN_LINES or source.compression or self.text.needs_recoding or source.size <= size:
            return [None]
        cuts = [0]
        with source.open() as file:
            while cuts[-1] + size < source.size:
                file.seek(cuts[-1] + size)
                if not file.readline(MAX_RECORD).endswith(b"\n"):
                    break
                cuts.append(file.tell())
        return list(itertools.pairwise(sorted({*cuts, source.size})))

    def rebind(self, source: Source, options: ReadOptions) -> None:
        super().rebind(source, options)
        self.text = self.text.for_source(source, options.notify)

    def pieces(self) -> Iterator[tuple[bool, bytes]]:
        """The file's text in order, and for each piece whether it is a record. Blank lines may be left out."""
        raise NotImplementedError

    def marked(self, piece: bytes, marks: dict[str, Any]) -> bytes:
        """A record with fields added, for the formats that have `field_names`."""
        raise NotImplementedError

    def framed(self, piece: bytes, verdicts: Verdicts) -> bytes:
        """What is not a record, such as a header, as it should stand in the output."""
        return piece

    def kept_pieces(self, verdicts: Verdicts, is_first: bool) -> Iterator[bytes]:
        """Later files contribute only their records, so that a header stands once."""
        pieces = self.pieces()
        while some := list(itertools.islice(pieces, _PIECES_AT_ONCE)):
            own = self.judged(verdicts, sum(is_record for is_record, _ in some))
            keeps, marks = iter(own.keep.tobytes()), iter(_marks_by_row(own))
            for is_record, piece in some:
                if is_record and next(keeps):
                    yield self.marked(piece, next(marks)) if verdicts.marks else piece
                elif is_first and not is_record:
                    yield self.framed(piece, verdicts)

    @classmethod
    def write_kept(cls, readers: Sequence[Self], verdicts: Sequence[Verdicts], file: Any) -> None:
        text, owed = readers[0].text, b""
        file.write(text.mark)
        for reader, own in zip(readers, verdicts, strict=True):
            for piece in reader.kept_pieces(own, reader is readers[0]):
                file.write(reader.stored_like(text, owed + piece))
                owed = b"" if piece.endswith(b"\n") else b"\n"

    def stored_like(self, text: TextFile, piece: bytes) -> bytes:
        try:
            return text.as_stored(piece)
        except UnicodeError as error:
            raise self.error(f"its text cannot be written in the encoding of {text.source.name}") from error
