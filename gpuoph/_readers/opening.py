"""From whatever users pass as data to readers of it."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np

from gpuoph._base import arrow_device, foreign, strings
from gpuoph._base.errors import InputError, InputTypeError, warn_of_data
from gpuoph._core.sets import Sets
from gpuoph._hashing.signatures import PackedSignatures, Signatures
from gpuoph._readers import files
from gpuoph._readers.columns.survey import SAMPLE_ROWS
from gpuoph._readers.memory import sequences, tables
from gpuoph._readers.memory.conversion import as_sequences, as_sets
from gpuoph._readers.reader import Reader, ReadOptions

_NO_OPTIONS = ReadOptions()
_FILE_NAME = re.compile(r"[^\n]{1,490}\.\w{1,8}")


def is_table(data: Any, options: ReadOptions) -> bool:
    """One that is not just a matrix."""
    return tables.is_table(data) and (bool(options.column) or not tables.holds_only_numbers(data))


def is_one_set(data: Any) -> bool:
    """One so small that it needs no threads and no GPU."""
    if type(data) is not list or len(data) != 1:
        return False
    row = data[0]
    return (row.size if type(row) is np.ndarray else len(row) if type(row) in (list, set, tuple) else 10_000) < 10_000


def are_few_texts(data: Any) -> TypeGuard[list[str]]:
    """So few that setting up a reader would take longer than hashing them."""
    if type(data) is not list or not 0 < len(data) <= 16 or set(map(type, data)) != {str}:
        return False
    return sum(map(len, data)) < 50_000 and not _are_file_names(data)


def _are_file_names(rows: list[Any]) -> bool:
    return all(
        isinstance(row, str) and len(row) < 500 and _FILE_NAME.fullmatch(row) and os.path.isfile(row) for row in rows
    )


def needs_a_reader(data: Any) -> bool:
    """Whether `hash` cannot take it as it is."""
    if isinstance(data, Sets | np.ndarray):
        return False
    return bool(files.as_files(data)) or (not isinstance(data, list) and is_table(data, _NO_OPTIONS))


def warn_of_records(data: Any) -> None:
    if (
        isinstance(data, list | tuple)
        and data
        and isinstance(data[0], Mapping)
        and tables.looks_like_records(data[:20])
    ):
        warn_of_data(
            "these dicts look like records, but hash takes each as the set of its keys; call hash_text for their "
            "texts, or pass column= for a field of sets"
        )


def _holds_objects(column: Any) -> bool:
    return "struct<" in str(strings.as_arrow(column).type)


def _peeked(data: Any) -> tuple[Any, list[Any]]:
    """The data, still whole, and its first items if it is a run of Python objects."""
    if isinstance(data, list | tuple):
        return data, list(data[:SAMPLE_ROWS])
    is_column = getattr(data, "ndim", None) == 1 and getattr(data, "dtype", None) == np.dtype(object)
    if foreign.is_array(data) or hasattr(data, "tocsr") or isinstance(data, str | bytes | Mapping | Sets):
        return data, list(itertools.islice(data, SAMPLE_ROWS)) if is_column else []
    if not isinstance(data, Iterable):
        return data, []
    rest = iter(data)
    head = list(itertools.islice(rest, SAMPLE_ROWS))
    return data if isinstance(data, Sequence) else itertools.chain(head, rest), head


def _open_rows(data: Any, options: ReadOptions) -> Reader:
    if options.wants != "texts" and isinstance(data, Iterator):
        data = list(data)
    is_blank = isinstance(data, list | tuple) and all(map(strings.is_missing, data))
    if options.wants == "texts" or (not is_blank and not tables.is_table(data) and sequences.looks_like_texts(data)):
        return sequences.TextsReader(data, options)
    sets = as_sequences(data, options.backend) if options.in_order else as_sets(data, options.backend, options.weighted)
    reader = sequences.SetBatchReader(sets, options, data)
    reader.holds = None if is_blank else "sets"
    return reader


def open_data(data: Any, options: ReadOptions) -> list[Reader]:
    if named := files.as_files(data):
        return [*files.open_files(named, options)]
    if isinstance(data, PackedSignatures):
        raise InputTypeError("packed signatures are too coarse to search; pass whole signatures, texts or sets")
    if isinstance(data, Signatures) and options.wants != "texts":
        return [sequences.SignaturesReader(data, options)]
    if hasattr(type(data), "to_pylibcudf") and hasattr(data, "columns") and len(options.column) == 1:
        data = data[options.column[0]]
    if (resident := arrow_device.strings_in(data)) is not None:
        if options.wants == "sets":
            raise InputTypeError("these are texts, and not sets or token ids: call hash_text, with a unit of text")
        return [sequences.DeviceTextsReader(resident, options)]
    if is_table(data, options) or (options.priority_column and tables.is_table(data)):
        return [tables.open_table(data, options)]
    if strings.is_arrow_like(data) and _holds_objects(data):
        return [tables.open_nested_column(strings.as_arrow(data), options)]
    data, head = _peeked(data)
    if head and _are_file_names(head):
        options.notify(f"texts such as {head[0]!r} are names of files; to read the files, pass gpuoph.Files(names)")
    has_columns = bool(options.column or options.within) and not options.column_is_optional
    if tables.looks_like_records(head, options.weighted) or (
        has_columns and any(isinstance(row, Mapping) for row in head)
    ):
        return [tables.RecordsReader(data, options)]
    if has_columns and not (isinstance(data, list) and not data):
        option = options.column_option if options.column else "within"
        raise InputError(f"{option} was given, but a {type(data).__name__} of such rows has no columns")
    return [_open_rows(data, options)]
