"""What the formats that are text underneath share, so that kept records can be copied byte for byte."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

from gpuoph._base.arrays import HostArray
from gpuoph._io.decoding import MAX_RECORD, TextFile
from gpuoph._io.sources import Source
from gpuoph._readers.reading import FileReader, ReadOptions


class TextReader(FileReader):
    SPLITS_BETWEEN_LINES: ClassVar[bool] = False

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        self.text = TextFile(source, options.encoding, options.notify)

    @classmethod
    def open(cls, source: Source, options: ReadOptions) -> FileReader:
        reader = cls(source, options)
        reader.text.head = reader.text.head.lstrip()[:1]  # all that is needed now, and thousands of files may be open
        if not source.head(1):
            reader.holds = None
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

    def kept_pieces(self, keep: HostArray, is_first: bool) -> Iterator[bytes]:
        """Later files contribute only their records, so that a header stands once."""
        verdicts = iter(keep.tobytes())
        for is_record, piece in self.pieces():
            is_wanted = next(verdicts, False) if is_record else is_first
            if is_wanted:
                yield piece

    @classmethod
    def write_kept(cls, readers: Sequence[Self], keeps: Sequence[HostArray], file: Any) -> None:
        text, owed = readers[0].text, b""
        file.write(text.mark)
        for reader, keep in zip(readers, keeps, strict=True):
            for piece in reader.kept_pieces(keep, reader is readers[0]):
                file.write(reader.stored_like(text, owed + piece))
                owed = b"" if piece.endswith(b"\n") else b"\n"

    def stored_like(self, text: TextFile, piece: bytes) -> bytes:
        try:
            return text.as_stored(piece)
        except UnicodeError as error:
            raise self.error(f"its text cannot be written in the encoding of {text.source.name}") from error
