"""JSON Lines and JSON arrays. A record is an object, or just a text or a list."""

import io
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any, Self

from gpuoph._base.arrays import HostArray
from gpuoph._base.errors import FormatError
from gpuoph._base.strings import from_tokens
from gpuoph._batch import Batch
from gpuoph._io.decoding import BLOCK, MAX_RECORD
from gpuoph._io.sources import Source
from gpuoph._readers import columns
from gpuoph._readers.conversion import as_sets
from gpuoph._readers.reading import Job, ReadOptions, ready
from gpuoph._readers.text_files import TextReader

MAX_NESTING = 200
_TOO_DEEP = f"the record is nested deeper than the limit of {MAX_NESTING} levels"
_ABSENT = object()
_decoder = json.JSONDecoder(strict=False)  # a raw tab inside a string can only mean a tab
_SPACE = re.compile(r"[ \t\r\n\ufeff]*")

Place = tuple[int, int]  # a block's offset, and a number of lines after it
Record = tuple[Place, int, Any]  # with its size


def _is_too_deep(value: Any) -> bool:
    if type(value) is dict and {dict, list}.isdisjoint(map(type, value.values())):
        return False
    level = [value]
    for _ in range(MAX_NESTING + 1):
        groups = [item.values() if type(item) is dict else item for item in level if type(item) in (dict, list)]
        if not groups:
            return False
        level = [item for group in groups if not {dict, list}.isdisjoint(map(type, group)) for item in group]
    return True


def _cause(error: Exception) -> str:
    return _TOO_DEEP if isinstance(error, RecursionError) else f"invalid JSON: {getattr(error, 'msg', error)}"


def _field(record: Any, name: str) -> Any:
    """By name, then whatever its letter case, then as a path with dots."""
    if type(record) is not dict:
        return _ABSENT
    if name in record:
        return record[name]
    for key, value in record.items():
        if columns.folded(key) == columns.folded(name):
            return value
    outer, dot, inner = name.partition(".")
    return _field(_field(record, outer), inner) if dot else _ABSENT


def _paths(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        yield from _paths(value, f"{prefix}{key}.") if type(value) is dict and value else [(prefix + key, value)]


class _JsonReader(TextReader):
    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        records = [record for _, _, record in next(self._chunks(), [])]
        self._columns = columns.Columns("", None, None)
        if objects := [record for record in records if type(record) is dict]:
            sample: dict[str, list[Any]] = {}
            for name, value in itertools.chain.from_iterable(map(_paths, objects[: columns.SAMPLE_ROWS])):
                sample.setdefault(name, []).append(value)
            self._columns = columns.choose(sample, options)
            self.column, self.has_ids = self._columns.content, bool(self._columns.name)
        if records:
            contents = [value for value in map(self._content, records) if value not in (None, _ABSENT)]
            self.holds = "sets" if contents and type(contents[0]) is list else "texts"

    def _records(self) -> Iterator[Record]:
        raise NotImplementedError

    def _chunks(self) -> Iterator[list[Record]]:
        chunk, chunk_size = [], 0
        for record in self._records():
            place, size, value = record
            if size > 2 * MAX_NESTING and _is_too_deep(value):
                raise self.text.error(*place, _TOO_DEEP)
            chunk.append(record)
            chunk_size += size
            if chunk_size >= BLOCK:
                yield chunk
                chunk, chunk_size = [], 0
        if chunk:
            yield chunk

    def _content(self, record: Any) -> Any:
        return _field(record, self._columns.content) if type(record) is dict else record

    def jobs(self) -> Iterator[Job]:
        n_absent = 0
        for chunk in self._chunks():
            contents = [self._content(record) for _, _, record in chunk]
            n_absent += sum(value is _ABSENT for value in contents)
            yield ready(self._batch(chunk, [None if value is _ABSENT else value for value in contents]))
        if n_absent:
            self.options.notify(f"{self.source.name}: {n_absent:,} records lack {self.column!r}, and count as empty")

    def _batch(self, chunk: list[Record], contents: list[Any]) -> Batch:
        for (place, _, _), value in zip(chunk, contents, strict=True):
            if type(value) is dict or (value is not None and (type(value) is list) != (self.holds == "sets")):
                kind = {"dict": "an object", "list": "a list"}.get(type(value).__name__, "a single value")
                raise self.text.error(*place, f"found {kind} among {self.holds}; --column names the field to read")
        batch = Batch(texts=from_tokens(map(columns.as_text, contents))) if self.holds == "texts" else Batch()
        if self.holds == "sets":
            batch.sets = self._converted(lambda rows: as_sets(rows, self.options.backend), chunk, contents)
        if self._columns.name:
            batch.names = columns.as_names(self._values(chunk, self._columns.name))
        if self._columns.label:
            batch.labels = self._converted(columns.as_labels, chunk, self._values(chunk, self._columns.label))
        return batch

    def _values(self, chunk: list[Record], name: str) -> list[Any]:
        return [None if (value := _field(record, name)) is _ABSENT else value for _, _, record in chunk]

    def _converted(self, convert: Any, chunk: list[Record], values: list[Any]) -> Any:
        """On failure, converts the records one by one to name the line."""
        try:
            return convert(values)
        except (ValueError, TypeError) as error:
            if len(chunk) == 1:
                raise self.text.error(*chunk[0][0], str(error)) from None
            for record, value in zip(chunk, values, strict=True):
                self._converted(convert, [record], [value])
            raise


class JsonLinesReader(_JsonReader):
    FORMAT = "jsonl"
    SPLITS_BETWEEN_LINES = True

    def _records(self) -> Iterator[Record]:
        for offset, block in self.text.blocks():
            for number, line in enumerate(io.BytesIO(block)):
                if line.isspace():
                    continue
                text = line.decode().lstrip(" \t\r\ufeff")
                try:
                    value, end = _decoder.raw_decode(text)
                except (ValueError, RecursionError) as error:
                    raise self.text.error(offset, number, _cause(error)) from None
                if text[end:].strip():
                    raise self.text.error(offset, number, "invalid JSON: more follows the record on its line")
                yield (offset, number), len(line), value

    def pieces(self) -> Iterator[tuple[bool, bytes]]:
        return ((not line.isspace(), line) for _, block in self.text.blocks() for line in io.BytesIO(block))


class JsonReader(_JsonReader):
    """One array of records, or objects one after another however they are indented."""

    FORMAT = "json"

    @property
    def is_array(self) -> bool:
        return self.text.head.lstrip().startswith("[")

    def layout(self) -> object:
        return "an array" if self.is_array else "a run of objects"

    def _scan(self) -> Iterator[tuple[int, str, Any]]:
        """Each record's line, its text with the white space before it, and its value."""
        cursor = _Cursor(self)
        if not self.is_array:
            while cursor.peek():
                yield cursor.record()
            return
        cursor.expect("[")
        while cursor.peek() != "]":
            yield cursor.record()
            if cursor.peek() != "]":
                cursor.expect(",")
        cursor.expect("]")
        if cursor.peek():
            raise cursor.error("more follows the array; for an array on each line, pass --format jsonl")

    def _records(self) -> Iterator[Record]:
        return (((0, line), len(text), value) for line, text, value in self._scan())

    def pieces(self) -> Iterator[tuple[bool, bytes]]:
        return ((True, text.encode()) for _, text, _ in self._scan())

    @classmethod
    def write_kept(cls, readers: Sequence[Self], keeps: Sequence[HostArray], file: Any) -> None:
        text, is_array, separator = readers[0].text, readers[0].is_array, b""
        file.write(text.mark + text.as_stored(b"[" if is_array else b""))
        for reader, keep in zip(readers, keeps, strict=True):
            for piece in reader.kept_pieces(keep, False):
                file.write(reader.stored_like(text, separator + piece))
                separator = b"," if is_array else b""
        file.write(text.as_stored(b"\n]\n" if is_array else b"\n"))


class _Cursor:
    """A position in a JSON text of any length, of which only a window is in memory."""

    def __init__(self, reader: JsonReader) -> None:
        self._text, self._blocks = reader.text, reader.text.blocks(whole_lines=False)
        self._window, self._position, self._line = "", 0, 0

    def error(self, cause: str, position: int | None = None) -> FormatError:
        position = self._start() if position is None else position
        return self._text.error(0, self._line + self._window.count("\n", self._position, position), cause)

    def _start(self) -> int:
        return _SPACE.match(self._window, self._position).end()  # type: ignore[union-attr]

    def _extend(self) -> bool:
        """Doubles what is unread, so that a long record is not parsed again for every block."""
        unread = len(self._window) - self._position
        if unread > MAX_RECORD:
            raise self.error(f"the record is over the limit of {MAX_RECORD >> 20} MiB")
        more = [block.decode() for _, block in itertools.islice(self._blocks, 1 + min(unread // BLOCK, 64))]
        if more:
            self._window, self._position = "".join([self._window[self._position :], *more]), 0
        return bool(more)

    def _advance(self, end: int) -> None:
        self._line, self._position = self._line + self._window.count("\n", self._position, end), end

    def peek(self) -> str:
        while self._start() == len(self._window) and self._extend():
            pass
        return self._window[self._start() : self._start() + 1]

    def expect(self, character: str) -> None:
        if (found := self.peek()) != character:
            raise self.error(f"invalid JSON: expected {character!r}, found {repr(found) if found else 'the end'}")
        self._advance(self._start() + 1)

    def record(self) -> tuple[int, str, Any]:
        while True:
            try:
                value, end = _decoder.raw_decode(self._window, self._start())
                if end < len(self._window) - 2 or not self._extend():  # a number may go on in the next block
                    break
            except (ValueError, RecursionError) as error:
                position = getattr(error, "pos", None)
                cut_short = position is not None and (position > len(self._window) - 16 or "Unterminated" in str(error))
                if not (cut_short and self._extend()):
                    raise self.error(_cause(error), position) from None
        line, text = (
            self._line + self._window.count("\n", self._position, self._start()),
            self._window[self._position : end],
        )
        self._advance(end)
        return line, text, value
