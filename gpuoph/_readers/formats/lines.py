"""The formats with a row a line and no columns: sets, and plain text."""

import functools
import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuoph._backends import dispatch, reference
from gpuoph._backends.contract import LINE_PADDING, NO_QID, BadLine, ParsedLines
from gpuoph._base.arrays import HostArray
from gpuoph._base.strings import from_tokens, is_utf8
from gpuoph._hashing.batch import Batch
from gpuoph._io.sources import Source
from gpuoph._readers import records
from gpuoph._readers.formats.text import Block, Piece, TextReader
from gpuoph._readers.memory.conversion import as_sets
from gpuoph._readers.reader import LazyBatch, ReadOptions, ready

_PYTHON_NS_PER_BYTE = 200


def _padded(lines: bytes) -> bytes:
    return lines + (b"" if lines.endswith(b"\n") else b"\n") + bytes(LINE_PADDING)


class IdLinesReader(TextReader):
    """Lines that the back ends parse."""

    SPLITS_BETWEEN_LINES = True
    EMPTY_ROW = b"\n"
    holds = "sets"

    def _plain(self, offset: int, block: bytes | memoryview) -> bytes | memoryview:
        """The padded lines in the dialect that the parsers read, line for line."""
        return block

    def _is_record(self, line: bytes) -> bool:
        return True

    def _values_in(self, lines: bytes) -> HostArray | None:
        """For each id that the parser found in these sound lines."""
        return None

    def _parse(self, block: bytes | memoryview, work: int = 0) -> ParsedLines:
        arguments = np.frombuffer(block, np.uint8), self.FORMAT == "svmlight", int(self.options.one_based)
        backend = dispatch.for_host(self.options.backend, _PYTHON_NS_PER_BYTE * max(len(block), work))
        return backend.parse_lines(*arguments) or reference.parse_lines(*arguments)

    def _faults(self, lines: list[bytes], first: int = 0) -> Iterator[tuple[int, str]]:
        """The number and the fault of each line that cannot be read, by halving, since they are few."""
        try:
            self._parse(_padded(b"".join(lines)))
        except BadLine as error:
            number, cause = error.args
            yield first + number, cause
            rest, middle = lines[number + 1 :], (len(lines) - number) // 2
            for start, half in ((0, rest[:middle]), (middle, rest[middle:])):
                yield from self._faults(half, first + number + 1 + start) if half else ()

    def lazy_batches(self) -> Iterator[LazyBatch]:
        blocks = self.text.padded_blocks(LINE_PADDING)
        return (functools.partial(self._batch, offset, block) for offset, block in blocks)

    def _batch(self, offset: int, block: bytes | memoryview) -> Batch:
        block = self._plain(offset, block)
        try:
            sets, labels, qids = self._parse(block, self.source.size)
        except BadLine:
            lines = io.BytesIO(block[:-LINE_PADDING]).readlines()
            hint = "" if self.options.format else f" (read as {self.FORMAT}; --format overrides that)"
            for number, cause in self._faults(list(lines)):
                self.note_unreadable(functools.partial(self.text.error, offset, number, cause + hint))
                lines[number] = self.EMPTY_ROW if self.options.on_error == "keep" else b""
            sets, labels, qids = self._parse(block := b"".join(lines) + bytes(LINE_PADDING))
        if self.options.weighted:
            sets.values = self._values_in(bytes(block[:-LINE_PADDING]))
        return Batch(sets=sets, labels=labels, qids=qids if qids is not None and (qids != NO_QID).any() else None)

    def pieces(self) -> Iterator[tuple[bool, bytes]]:
        for offset, block in self.text.raw_blocks():
            plain = io.BytesIO(self._plain(offset, _padded(block))[:-LINE_PADDING]).readlines()
            dropped = {number for number, _ in self._faults(plain)} if self.options.on_error == "drop" else set()
            for number, line in enumerate(io.BytesIO(block)):
                if number not in dropped:
                    yield self._is_record(plain[number]), line


class SetsReader(IdLinesReader):
    """Of integers. Where the format is asked for by name, baskets of words too."""

    FORMAT = "sets"

    @classmethod
    def open(cls, source: Source, options: ReadOptions) -> Any:
        head = cls.text_of(source, options).head
        fields = head.replace(",", " ").split()[:10_000]
        if not options.format or 2 * sum(not records.NUMBER.fullmatch(field) for field in fields) <= len(fields):
            return super().open(source, options)
        reader = _BasketsReader.open(source, options)
        reader.separator = next((mark for mark in ",\t" if mark in head), None)
        reader.within = {",": "items between commas", "\t": "items between tabs", None: "words"}[reader.separator]
        return reader


class PlainTextReader(TextReader):
    FORMAT = "text"
    SPLITS_BETWEEN_LINES = True
    holds = "texts"

    def _lines(self) -> Iterator[list[bytes]]:
        for offset, block in self.text.blocks():
            lines = block.replace(b"\r\n", b"\n").removesuffix(b"\n").split(b"\n")
            if self.options.on_error != "stop" and not is_utf8(block):
                for number in (number for number, line in enumerate(lines) if not is_utf8(line)):
                    self.note_unreadable(functools.partial(self.text.error, offset, number, "the line is not UTF-8"))
                is_kept = self.options.on_error == "keep"
                lines = [line if is_utf8(line) else b"" for line in lines if is_kept or is_utf8(line)]
            yield lines

    def lazy_batches(self) -> Iterator[LazyBatch]:
        return (ready(Batch(texts=from_tokens(lines))) for lines in self._lines())

    def pieces(self) -> Iterator[Piece | Block]:
        for _, block in self.blocks():
            if self.options.on_error != "drop" or is_utf8(block):
                yield Block.of_lines(block, self.parser(0).line_ends(block))
            else:
                yield from ((True, line) for line in io.BytesIO(block) if is_utf8(line))


class _BasketsReader(PlainTextReader):
    FORMAT = "sets"
    holds = "sets"
    separator: str | None = None

    def _items(self, line: bytes) -> list[bytes | int]:
        """An integer is the id that it would be in a file of nothing else."""
        items = filter(None, map(bytes.strip, line.split(self.separator.encode() if self.separator else None)))
        return [int(item) if item.isdigit() and len(item) < 20 else item for item in items]

    def lazy_batches(self) -> Iterator[LazyBatch]:
        return (
            ready(Batch(sets=as_sets(list(map(self._items, lines)), self.options.backend))) for lines in self._lines()
        )
