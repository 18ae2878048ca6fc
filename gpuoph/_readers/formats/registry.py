"""The table of file formats. A new one needs a reader in a file of its own, and a row here."""

import contextlib
import dataclasses
import importlib
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import PurePath
from typing import NamedTuple

from gpuoph._base import arguments
from gpuoph._base.errors import FormatError, InputError, counted, some_of
from gpuoph._io import compression
from gpuoph._io.compression import plain_suffix
from gpuoph._io.decoding import TextFile
from gpuoph._io.locations import shown
from gpuoph._io.sources import Source, looked_at_ahead
from gpuoph._readers.formats import refusals
from gpuoph._readers.formats.recognition import text_format
from gpuoph._readers.formats.sidecars import Opened, beside_the_data
from gpuoph._readers.options import ReadOptions
from gpuoph._readers.reader import FileReader, NoColumn, blamed_on
from gpuoph._readers.values import rule


class Format(NamedTuple):
    reader: str  # module.Class, imported only when needed
    suffixes: tuple[str, ...] = ()
    marks: tuple[bytes, ...] = ()  # what such a file begins with


FORMATS = {
    "svmlight": Format("svmlight.SvmlightReader", (".svmlight", ".svm", ".libsvm")),
    "svmlight-weights": Format("svmlight.SvmlightReader"),
    "sets": Format("set_lines.SetsReader", (".sets",)),
    "fps": Format("set_lines.FpsReader", (".fps",), (b"#FPS1",)),
    "gmt": Format("set_lines.GmtReader", (".gmt",)),
    "text": Format("lines.PlainTextReader", (".text",)),
    "jsonl": Format("json.reader.JsonLinesReader", (".jsonl", ".ndjson")),
    "json": Format("json.reader.JsonReader", (".json",)),
    "csv": Format("csv.reader.CsvReader", (".csv", ".tsv", ".tab")),
    "tsv": Format("csv.reader.CsvReader"),
    "npz": Format("matrices.NpzReader", (".npz",), (b"PK\x03\x04",)),
    "mtx": Format("matrices.MatrixMarketReader", (".mtx",)),
    "parquet": Format("parquet.reader.ParquetReader", (".parquet", ".pq"), (b"PAR1",)),
    "arrow": Format("arrow.reader.ArrowReader", (".arrow", ".arrows", ".feather", ".ipc"), (b"ARROW1\0", b"\xff" * 4)),
    "wet": Format("wet.WetReader", (".wet", ".warc"), (b"WARC/1.",)),
    "document": Format("documents.DocumentReader"),
}


def named_by(name: str) -> str | None:
    suffix = plain_suffix(name)
    return next((title for title, one in FORMATS.items() if suffix in one.suffixes), None)


_OTHER_SUFFIXES = ".xlsx .xls .ods .zip .tar .7z .lz4 .br .snappy .avro .orc .npy .pkl .h5 .sqlite .xml .html .pdf"
_BINARY = "parquet", "arrow", "npz"


def require_fitting_name(output: str, written: str, suffixes: Collection[str] = (), compresses: bool = True) -> None:
    """Raise if an output is not what its name says. `suffixes` are those that fit, if not the format's own."""
    suffix, fitting = plain_suffix(name := shown(output)), suffixes or FORMATS[written].suffixes
    is_telling = named_by(name) or suffix in _OTHER_SUFFIXES.split() or (suffix == ".txt" and written in _BINARY)
    is_text = suffix in (".text", ".sets") and written in ("text", "sets")
    if (is_telling and suffix not in fitting and not is_text) or (compression.named_by(name) and not compresses):
        raise InputError(
            f"{name} would hold {written}, which is not what its name says; end the name in {next(iter(fitting))}, "
            "and convert the file afterwards if need be"
        )


def _recognised(source: Source, options: ReadOptions) -> str:
    """Return a file's format, going by marks inside it, then by its suffix, then by its first lines."""
    head, by_suffix = source.head(512), named_by(source.name)
    refusals.require_no_known_binary(source, head)
    head = head[:8]
    for title, one in FORMATS.items():
        if head.startswith(one.marks) and (title == by_suffix or not head.isalnum()):  # else it may be just a word
            return title
    return text_format(source, options, by_suffix)


class _HeldNotes(list[str]):
    """The notes on a file that is being opened, which wait until it is known to be data."""

    target: Callable[[str], None] | None = None

    def __call__(self, note: str) -> None:
        (self.target or self.append)(note)


def _reader_of(source: Source, title: str, options: ReadOptions) -> FileReader:
    path = FORMATS[title].reader
    if options.input.group_by and title in ("sets", "text", "csv", "tsv", "svmlight"):
        from gpuoph._readers.formats import edges  # only now, as it loads pyarrow

        head = TextFile(source, options.input.encoding, options.reporter.notify).head
        if edges.is_edge_list(head, title.replace("tsv", "csv"), options):
            with contextlib.suppress(*[NoColumn] * options.input.read_as_is_optional):
                return edges.EdgesReader.open(source, options)  # type: ignore[no-any-return]
    module, name = path.rsplit(".", 1)
    kind: type[FileReader] = getattr(importlib.import_module(f"{__package__}.{module}"), name)
    reader = kind.open(source, options)
    if reader.holds and not options.input.read_as_is_optional:
        if options.input.group_by and not reader.selection.content.group_by:
            raise NoColumn(f"{reader.FORMAT} has no columns, so group_by= cannot apply")
        if reader.READS_AS:
            rule.of_format(reader.READS_AS, f"{reader.FORMAT} records", options)
    return reader


def _open(source: Source, options: ReadOptions) -> Opened:
    title, notes = options.input.format and arguments.choice("format", options.input.format, FORMATS), _HeldNotes()
    options = options.with_reporter(notify=notes)
    try:
        with blamed_on(source):
            title = title or _recognised(source, options)
            return Opened(source, title, _reader_of(source, title, options), notes)
    except FormatError as error:
        if source.is_named:
            raise
        return Opened(source, title, error, notes)


def _with_way_out(error: FormatError, file: Opened, files: list[Opened]) -> FormatError:
    if file.source.is_named or len(files) == 1:
        return error
    other = next((one for one in files if isinstance(one.outcome, FileReader)), file)
    pattern = str(PurePath(other.source.name).with_name("*" + "".join(PurePath(other.name).suffixes)))
    return type(error)(f"{error}. To leave it out, name the other files, or a quoted pattern such as {pattern!r}")


def _data_among(files: list[Opened], options: ReadOptions) -> Iterator[FileReader]:
    are_left_out = (
        [False] * len(files)
        if files[0].source.is_named or options.input.format == "document"
        else beside_the_data(files)
    )
    for file, is_left_out in zip(files, are_left_out, strict=True):
        if not is_left_out:
            if isinstance(file.outcome, FormatError):
                raise _with_way_out(file.outcome, file, files)
            file.outcome.options.reporter.notify.target = options.reporter.notify  # type: ignore[attr-defined]
            for note in file.notes:
                options.reporter.notify(note)
            yield file.outcome
    if names := [file.source.name for file in itertools.compress(files, are_left_out)]:
        what = f"{counted(len(names), 'file')} that seem{'s' * (len(names) == 1)} to be no data"
        options.reporter.notify(f"left out {what}: {some_of(names, 10)}; name a file as an input to have it read")


def open_all(sources: Sequence[Source], options: ReadOptions) -> list[FileReader]:
    options = dataclasses.replace(options, has_other_files=len(sources) > 1)
    opened = (_open(source, options) for source in looked_at_ahead(sources))
    folders = itertools.groupby(opened, lambda file: (file.source.root, file.source.is_named))
    readers = [reader for _, files in folders for reader in _data_among(list(files), options)]
    if not options.input.column_is_optional and options.has_other_files:
        tables = [reader.selection for reader in readers if not reader.is_empty and reader.field_names]
        for name in options.input.column:
            if tables and all(name in one.absent for one in tables):
                raise NoColumn(f"{options.input.column_option} {name!r} is not a column of any file")
    if (
        not options.input.format
        and (n_texts := sum(reader.FORMAT == "text" and not reader.is_empty for reader in readers)) > 1
    ):
        ways = "format='document' makes each file one row, and format='text'"
        options.reporter.notify(f"each line of {n_texts:,} text files was read as a row; {ways} confirms this reading")
    if not any(reader.selection.content.group_by for reader in readers):
        return readers
    from gpuoph._readers.formats.grouped import GroupedReader

    lines = [reader for reader in readers if reader.selection.content.group_by or reader.is_empty]
    return [GroupedReader(lines), *(reader for reader in readers if reader not in lines)]
