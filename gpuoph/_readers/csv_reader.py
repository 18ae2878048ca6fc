"""CSV and TSV, as spreadsheets and people write them."""

import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

from gpuoph._base.strings import from_tokens
from gpuoph._batch import Batch
from gpuoph._io.decoding import BLOCK, MAX_RECORD
from gpuoph._io.sources import Source
from gpuoph._readers import columns
from gpuoph._readers.reading import Job, ReadOptions, ready
from gpuoph._readers.text_files import TextReader

_DELIMITERS = ",\t;|"
_MOST_TITLE_ROWS = 20
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\r?\n')  # Excel's way to name the delimiter
_NAME = re.compile(r"(?!\d+$)[\w.#/()%:-]{1,40}( [\w.#/()%-]+){0,2}")

Row = tuple[int, list[str], str]  # its line, from 0; its cells; its text


def _is_blank(cells: list[str]) -> bool:
    return not any(map(str.strip, cells))


def _sample(head: str, delimiter: str) -> list[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD))
    rows: list[list[str]] = []
    with contextlib.suppress(csv.Error):
        rows.extend(
            itertools.islice(csv.reader(io.StringIO(head, newline=""), delimiter=delimiter), columns.SAMPLE_ROWS)
        )
    return [cells for cells in rows if not _is_blank(cells)]


def _header_position(rows: list[list[str]], wanted: str | None) -> int:
    """Rows before the header are a title or notes."""
    top = rows[:_MOST_TITLE_ROWS]
    filled = [sum(bool(cell.strip()) for cell in cells) for cells in rows]
    usual = collections.Counter(filled).most_common(1)[0][0] if rows else 0
    first_full = next((number for number in range(len(top)) if filled[number] >= usual), 0)
    for number, cells in enumerate(top[: first_full + 3]):
        is_telling = (
            columns.folded(wanted) in map(columns.folded, cells) if wanted else any(map(columns.is_content_name, cells))
        )
        if is_telling and (number <= first_full or all(_NAME.fullmatch(cell.strip()) for cell in cells if cell)):
            return number
    return first_full


def _evidence(head: str, delimiter: str, wanted: str | None) -> tuple[bool, bool, float]:
    """Whether a header has a telling name, whether it is all names, and the share of rows as wide as it is."""
    rows = _sample(head, delimiter)
    rows = rows[_header_position(rows, wanted) :]
    if not rows or len(rows[0]) < 2:
        return False, False, 0.0
    all_names = all(_NAME.fullmatch(cell.strip()) for cell in rows[0] if cell.strip())
    telling = any(
        columns.is_content_name(cell) or columns.folded(cell) == columns.folded(wanted or "id") for cell in rows[0]
    )
    return telling, all_names, sum(len(cells) == len(rows[0]) for cells in rows) / len(rows)


def looks_like_table(head: str, wanted: str | None) -> bool:
    """For a file without a telling suffix. Prose has commas too, but a space follows them."""
    if _SEPARATOR_LINE.match(head):
        return True
    for delimiter in _DELIMITERS:
        telling, all_names, share = _evidence(head, delimiter, wanted)
        is_prose = f"{delimiter} " in head.partition("\n")[0] or head.strip().count("\n") < 1
        if all_names and ((telling and share > 0.5) if is_prose else (telling or share > 0.95)):
            return True
    return False


def _best_delimiter(head: str, wanted: str | None, default: str) -> str:
    if declared := _SEPARATOR_LINE.match(head):
        return declared[1]
    evidence = {delimiter: _evidence(head, delimiter, wanted) for delimiter in default + _DELIMITERS}
    best = max(evidence, key=evidence.__getitem__)
    first_line = head.lstrip().partition("\n")[0].strip('"\r ')
    is_one_column = columns.is_content_name(first_line) or columns.folded(first_line) == columns.folded(wanted or "")
    return default if is_one_column else best


class CsvReader(TextReader):
    FORMAT = "csv"

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        default = "\t" if options.format == "tsv" or source.suffix in (".tsv", ".tab") else ","
        given = {"\\t": "\t", "tab": "\t"}.get(options.delimiter or "", options.delimiter)
        if given is not None and len(given) != 1:
            raise ValueError(f"--delimiter must be one character or 'tab', got {given!r}")
        self._delimiter = given or (
            "\t" if options.format == "tsv" else _best_delimiter(self.text.head, options.column, default)
        )
        self._padded = re.search(rf'{re.escape(self._delimiter)} +"', self.text.head.partition("\n")[0]) is not None
        filled_rows = (row for row in self._rows() if not _is_blank(row[1]) and not _SEPARATOR_LINE.match(row[2]))
        self._header: list[str] = []
        self._first_line = 2**63
        if top := list(itertools.islice(filled_rows, columns.SAMPLE_ROWS)):
            self._read_header(top)

    def _read_header(self, top: list[Row]) -> None:
        self.holds, rows = "texts", [cells for _, cells, _ in top]
        if self.options.header:
            position = _header_position(rows, self.options.column)
            self._header, self._first_line, rows = rows[position], top[position][0] + 1, rows[position + 1 :]
            if position:
                self.options.notify(
                    f"{self.source.name}: the header is on line {self._first_line}; what is above is a title"
                )
        else:
            self._header, self._first_line = [str(number + 1) for number in range(max(map(len, rows)))], top[0][0]
        names = [name.strip() for name in self._header]
        sample = {name: [cells[number] for cells in rows if number < len(cells)] for number, name in enumerate(names)}
        hint = "; if the first row is data, pass --no-header and a column's number"
        try:
            self._columns = columns.choose(sample, self.options)
        except ValueError as error:
            is_header = all(_NAME.fullmatch(name) for name in names if name)
            raise self.error(str(error) if is_header else f"{error}{hint}") from None
        self.column, self.has_ids = self._columns.content, bool(self._columns.name)
        is_phrase = (
            len(names) == 1 and " " in self.column and not any(map(columns.is_content_name, self.column.split()))
        )
        if self.options.header and self.options.column is None and (is_phrase or not _NAME.fullmatch(self.column)):
            raise self.error(f"{self.column[:40]!r} does not look like a column's name; confirm it with --column{hint}")
        if names.count(self.column) > 1:
            raise self.error(f"two columns are named {self.column!r}; rename one")
        self._numbers = [None if name is None else names.index(name) for name in self._columns]

    def layout(self) -> object:
        return self._delimiter.join(self._header)

    def _rows(self) -> Iterator[Row]:
        csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD))
        used: list[str] = []
        line = 0

        def lines() -> Iterator[str]:
            size = 0
            for _, block in self.text.blocks():
                for text in io.StringIO(block.decode(), newline="\n"):
                    size = size + len(text) if used else len(text)
                    if size > MAX_RECORD:
                        raise csv.Error(f"the record is over the limit of {MAX_RECORD >> 20} MiB")
                    used.append(text)
                    yield text

        quoting: Any = csv.QUOTE_MINIMAL if self.options.quotes else csv.QUOTE_NONE
        try:
            for cells in csv.reader(
                lines(), delimiter=self._delimiter, quoting=quoting, strict=True, skipinitialspace=self._padded
            ):
                yield line, cells, "".join(used)
                line += len(used)
                used.clear()
        except csv.Error as error:
            cause = "a quote is never closed" if "end of data" in str(error) else str(error).partition(" - ")[0]
            raise self.text.error(
                0, line, f"{cause}; if quotes are ordinary text in this file, pass --no-quotes"
            ) from None

    def _is_record(self, row: Row) -> bool:
        return row[0] >= self._first_line and not _is_blank(row[1])

    def pieces(self) -> Iterator[tuple[bool, bytes]]:
        return ((self._is_record(row), row[2].encode()) for row in self._rows())

    def jobs(self) -> Iterator[Job]:
        width = max((number + 1 for number, name in enumerate(self._header) if name.strip()), default=0)
        oddities: dict[str, list[int]] = {}
        chunk, size = [], 0
        for line, cells, text in filter(self._is_record, self._rows()):
            if len(self._header) == 1:
                cells = [self._delimiter.join(cells)]  # with one column, a delimiter can only be part of the text
            if len(cells) > width and not _is_blank(cells[width:]):
                oddities.setdefault("have cells beyond the named columns, which are not hashed", [0, line + 1])[0] += 1
            if len(cells) <= (self._numbers[0] or 0):
                oddities.setdefault(f"end before {self.column!r}, and count as empty", [0, line + 1])[0] += 1
            chunk.append(cells + [""] * (len(self._header) - len(cells)))
            size += len(text) + 64
            if size >= BLOCK:
                yield ready(self._batch(chunk))
                chunk, size = [], 0
        if chunk:
            yield ready(self._batch(chunk))
        for oddity, (count, first) in oddities.items():
            self.options.notify(f"{self.source.name}: {count:,} rows {oddity} (the first on line {first})")

    def _batch(self, chunk: list[list[str]]) -> Batch:
        texts, names, labels = (
            None if number is None else [cells[number] for cells in chunk] for number in self._numbers
        )
        return Batch(
            texts=from_tokens(text.replace("\r\n", "\n") for text in texts or ()),
            names=None if names is None else columns.as_names(map(str.strip, names)),
            labels=None if labels is None else columns.as_labels(labels),
        )
