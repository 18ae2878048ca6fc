"""Writing what de-duplication decided: the kept records, and a report of the others."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuoph._base import strings
from gpuoph._base.errors import FormatError
from gpuoph._io.output import whole_compressed_file
from gpuoph._jobs.matching import Matching, Rows
from gpuoph._readers.reading import FileReader, files_among
from gpuoph._search.verdicts import Deduplication
from gpuoph._writers import report_file


class Outputs(NamedTuple):
    kept: str
    report: str | None


def _described(reader: FileReader) -> str:
    layout = f": {reader.layout()}" if reader.layout() else ""
    return f"{reader.source.name} ({reader.FORMAT}{layout})"


def with_rows(readers: Sequence[FileReader]) -> list[int]:
    """The numbers of the files to copy records from. One output can hold only one format and layout."""
    numbers = [number for number, reader in enumerate(readers) if reader.holds] or [0]
    first = readers[numbers[0]]
    for reader in (readers[number] for number in numbers):
        if (reader.FORMAT, reader.layout()) != (first.FORMAT, first.layout()):
            both = f"{_described(first)} and {_described(reader)}"
            raise FormatError(f"{both} cannot be written as one file; convert one, or use --against")
    return numbers


def write_verdicts(matching: Matching, rows: Rows, result: Deduplication, outputs: Outputs) -> None:
    """Neither output appears until both are written."""
    inputs = files_among(matching.inputs)
    keeps = np.split(result.keep, np.cumsum(rows.input_counts[:-1], dtype=int))
    numbers = with_rows(inputs)
    with contextlib.ExitStack() as stack:
        if outputs.report:
            report = stack.enter_context(whole_compressed_file(outputs.report))
            report_file.write(report, _report(result, rows, has_against=bool(matching.against)))
            report.flush()
        kept = stack.enter_context(whole_compressed_file(outputs.kept))
        readers = [inputs[number] for number in numbers]
        readers[0].write_kept(readers, [keeps[number] for number in numbers], kept)
        for reader in files_among(matching.readers):
            reader.source.require_unchanged()


def _report(result: Deduplication, rows: Rows, has_against: bool) -> report_file.Columns:
    dropped = np.flatnonzero(~result.keep)
    originals, in_against = result.duplicate_of[dropped], result.in_against[dropped]
    columns: report_file.Columns = {"row": dropped, "duplicate_of": originals, "similarity": result.similarity[dropped]}
    if has_against:
        columns["duplicate_in"] = strings.from_tokens(["input", "against"]), in_against.astype(np.uint8)
    if (names := rows.names()) is not None:
        columns["id"] = names, dropped + rows.n_against
        columns["duplicate_of_id"] = names, np.where(in_against, originals, originals + rows.n_against)
    return columns
