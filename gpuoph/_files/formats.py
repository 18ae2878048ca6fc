"""Recognising a file's format, and opening its reader."""

import contextlib
import json
import re
from collections.abc import Iterator

from gpuoph import _arguments
from gpuoph._errors import FormatError
from gpuoph._files.csv_reader import CsvReader, looks_like_table
from gpuoph._files.decoding import TextFile
from gpuoph._files.json_readers import JsonLinesReader, JsonReader
from gpuoph._files.line_readers import PlainTextReader, SetsReader, SvmlightReader
from gpuoph._files.matrix_readers import MatrixMarketReader, NpzReader
from gpuoph._files.reading import Reader, ReadOptions, TextReader
from gpuoph._files.sources import Source

_READERS: dict[str, type[Reader]] = {
    "svmlight": SvmlightReader,
    "sets": SetsReader,
    "text": PlainTextReader,
    "jsonl": JsonLinesReader,
    "json": JsonReader,
    "csv": CsvReader,
    "tsv": CsvReader,
    "npz": NpzReader,
    "mtx": MatrixMarketReader,
}
FORMATS = (*_READERS, "parquet")
SUFFIXES = {f".{name}": name for name in FORMATS} | {".tsv": "csv", ".tab": "csv", ".ndjson": "jsonl", ".pq": "parquet"}
SUFFIXES |= {".svm": "svmlight", ".libsvm": "svmlight"}

_LABEL = r"[+-]?[0-9.][0-9.eE,+-]*"
# Loose on purpose: a broken line must get the parser's error, not turn the file into plain text.
_SVMLIGHT = re.compile(rf"({_LABEL}\s+)?[^\s:]+:\S*(\s+[^\s:]+:\S*)*")
_SVMLIGHT_START = re.compile(r"(\S+\s+)?(qid:\d+\s+)?\d+:[-+.\deE]+\s+\d+:[-+.\deE]+\s+\d+:")
_INTEGERS = re.compile(r"[+-]?[0-9]+(\s+[+-]?[0-9]+)*")


def _json_format(head: str) -> str | None:
    first, _, rest = head.lstrip().partition("\n")
    if first.startswith("{"):
        if not re.match(r'\{\s*(["}]|$)', first):
            return None
        with contextlib.suppress(ValueError, RecursionError):
            return "jsonl" if json.JSONDecoder(strict=False).raw_decode(first)[1] == len(first.rstrip()) else "json"
        return "json" if rest[:1].isspace() or rest[:1] == '"' else "jsonl"
    if not re.match(r'\[\s*([\[{"\]]|-?\d+\s*[,\]]\s*([\d\[]|$)|null)', head.lstrip()):
        return None
    return "jsonl" if first.rstrip().endswith("]") and rest.lstrip().startswith("[") else "json"


def _numeric_format(text: TextFile) -> str | None:
    lines = text.head.split("\n")
    lines = lines if text.is_short or len(lines) == 1 else lines[:-1]
    fields = [
        data[:2000].rsplit(" ", len(data) > 2000)[0]
        for line in lines[:1000]
        if (data := line.partition("#")[0].strip())
    ]
    n_svmlight = sum(
        bool(_SVMLIGHT_START.match(line) or (_SVMLIGHT.fullmatch(line) and re.match(r"[-+.\d]", line)))
        for line in fields
    )
    n_label_only = sum(bool(re.fullmatch(_LABEL, line)) for line in fields)
    if n_svmlight and 2 * n_svmlight >= len(fields) - n_label_only:
        return "svmlight"
    return "sets" if fields and 2 * sum(bool(_INTEGERS.fullmatch(line)) for line in fields) >= len(fields) else None


def recognise(source: Source, options: ReadOptions) -> str:
    """Marks inside the file come first, then a telling suffix, then the look of the first lines."""
    magic, by_suffix = source.head(8), SUFFIXES.get(source.suffix)
    if magic.startswith(b"PK\x03\x04"):
        return "npz"
    if magic.startswith(b"PAR1") and (by_suffix == "parquet" or not magic[4:].isalnum()):
        return "parquet"
    text = TextFile(source, options.encoding, options.notify)
    if text.head.lstrip().lower().startswith("%%matrixmarket"):
        return "mtx"
    if by_suffix in ("json", "jsonl"):
        is_one_list = by_suffix == "jsonl" and not re.match(r"\s*\[\s*\{", text.head) and text.head.lstrip()[:1] != "{"
        return "jsonl" if is_one_list else _json_format(text.head) or by_suffix
    if by_suffix:
        return by_suffix
    if len(re.findall(r"[\x00-\x08\x0e-\x1a]", text.head[:4096])) > min(len(text.head), 4096) // 50:
        raise FormatError(f"{source.name}: this is binary data of no format that gpuoph reads; --format overrides that")
    is_table = options.column or options.delimiter or not options.header
    return (
        _json_format(text.head)
        or _numeric_format(text)
        or ("csv" if is_table or looks_like_table(text.head, None) else "text")
    )


@contextlib.contextmanager
def blamed_on(source: Source) -> Iterator[None]:
    """Put the file's name on an error about its contents."""
    try:
        yield
    except FormatError:
        raise
    except (ValueError, TypeError) as error:
        raise FormatError(f"{source.name}: {error}") from error


def open_reader(source: Source, options: ReadOptions) -> Reader:
    name = _arguments.choice("--format", options.format, FORMATS) if options.format else recognise(source, options)
    with blamed_on(source):
        if name == "parquet":
            from gpuoph._files.parquet_readers import open_parquet  # only now, as it loads pyarrow

            return open_parquet(source, options)
        reader = _READERS[name](source, options)
    if isinstance(reader, TextReader):
        reader.text.head = reader.text.head.lstrip()[:1]  # all that is needed now, and thousands of files may be open
    if name in ("text", "sets", "svmlight") and not source.head(1):
        reader.holds = None
    return reader
