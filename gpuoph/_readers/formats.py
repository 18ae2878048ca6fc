"""The table of file formats. A new one needs a reader in a file of its own, and a row here."""

import importlib
from collections.abc import Sequence
from typing import NamedTuple

from gpuoph._base import arguments
from gpuoph._io.compression import plain_suffix
from gpuoph._io.sources import Source, looked_at_ahead
from gpuoph._readers.reading import FileReader, ReadOptions, blamed_on
from gpuoph._readers.recognition import text_format


class Format(NamedTuple):
    reader: str  # module.Class, imported only when needed
    suffixes: tuple[str, ...] = ()
    marks: tuple[bytes, ...] = ()  # what such a file begins with


FORMATS = {
    "svmlight": Format("svmlight_reader.SvmlightReader", (".svmlight", ".svm", ".libsvm")),
    "svmlight-weights": Format("svmlight_reader.SvmlightReader"),
    "sets": Format("line_readers.SetsReader", (".sets",)),
    "text": Format("line_readers.PlainTextReader", (".text",)),
    "jsonl": Format("json_readers.JsonLinesReader", (".jsonl", ".ndjson")),
    "json": Format("json_readers.JsonReader", (".json",)),
    "csv": Format("csv_reader.CsvReader", (".csv", ".tsv", ".tab")),
    "tsv": Format("csv_reader.CsvReader"),
    "npz": Format("matrix_readers.NpzReader", (".npz",), (b"PK\x03\x04",)),
    "mtx": Format("matrix_readers.MatrixMarketReader", (".mtx",)),
    "parquet": Format("parquet_reader.ParquetReader", (".parquet", ".pq"), (b"PAR1",)),
    "arrow": Format("arrow_reader.ArrowReader", (".arrow", ".arrows", ".feather", ".ipc"), (b"ARROW1\0", b"\xff" * 4)),
    "wet": Format("wet_reader.WetReader", (".wet", ".warc"), (b"WARC/1.",)),
    "document": Format("document_reader.DocumentReader"),
}


def named_by(name: str) -> str | None:
    suffix = plain_suffix(name)
    return next((title for title, one in FORMATS.items() if suffix in one.suffixes), None)


def _recognised(source: Source, options: ReadOptions) -> str:
    """Marks inside the file come first, then a telling suffix, then the look of the first lines."""
    head, by_suffix = source.head(8), named_by(source.name)
    for title, one in FORMATS.items():
        if head.startswith(one.marks) and (title == by_suffix or not head.isalnum()):  # else it may be just a word
            return title
    return text_format(source, options, by_suffix)


def open_reader(source: Source, options: ReadOptions) -> FileReader:
    title = arguments.choice("--format", options.format, FORMATS) if options.format else _recognised(source, options)
    module, name = FORMATS[title].reader.split(".")
    kind: type[FileReader] = getattr(importlib.import_module(f"{__package__}.{module}"), name)
    with blamed_on(source):
        return kind.open(source, options)


def open_all(sources: Sequence[Source], options: ReadOptions) -> list[FileReader]:
    readers = [open_reader(source, options) for source in looked_at_ahead(sources)]
    if (
        not options.format
        and (n_texts := sum(reader.FORMAT == "text" and not reader.is_empty for reader in readers)) > 1
    ):
        ways = (
            f"{options.spelled('format', 'document')} makes each file one row, and {options.spelled('format', 'text')}"
        )
        options.notify(f"each line of {n_texts:,} text files was read as a row; {ways} confirms this reading")
    return readers
