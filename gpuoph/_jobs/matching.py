"""Pairs and de-duplication over files."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuoph._errors import FormatError
from gpuoph._files import report_file
from gpuoph._files.output import whole_compressed_file
from gpuoph._files.reading import Batch, Reader
from gpuoph._jobs.inputs import Hashing, Progress, hashed, held_by, template_of
from gpuoph._search.corpus import Corpus, Piece, Search
from gpuoph._search.duplicates import Deduplication
from gpuoph._signatures import Signatures
from gpuoph._text import strings
from gpuoph._text.strings import Strings


class Rows:
    """How many rows each file has, and their ids."""

    def __init__(self, n_files: int) -> None:
        self.counts = [0] * n_files
        self._names: list[Strings | int] = []

    def add(self, file_number: int, count: int, names: Strings | None) -> None:
        self.counts[file_number] += count
        self._names.append(count if names is None else names)

    def names(self) -> Strings | None:
        if all(isinstance(names, int) for names in self._names):
            return None
        return strings.joined([strings.blank(names) if isinstance(names, int) else names for names in self._names])


def search_for(readers: Sequence[Reader], hashing: Hashing, search: Search) -> Search:
    """Saved signatures bring their own k."""
    if held_by(readers) != "signatures":
        return search
    template = template_of(readers, hashing)
    if not isinstance(template, Signatures):
        raise ValueError("signatures cut to b bits are too coarse to search; give the original data")
    if not search.estimate:
        raise ValueError("signatures allow only estimates: pass --estimate, or give the original data")
    return dataclasses.replace(search, k=template.scheme.k)


def piece_of(search: Search, batch: Batch) -> tuple[Piece, Strings | None]:
    assert isinstance(batch.signatures, Signatures)
    return search.piece(batch.sets, batch.signatures), batch.names


def read_corpus(readers: Sequence[Reader], hashing: Hashing, search: Search, progress: Progress) -> tuple[Corpus, Rows]:
    corpus, rows = Corpus(search), Rows(len(readers))
    for number, (piece, names) in hashed(readers, hashing, lambda batch: piece_of(search, batch), progress):
        corpus.add(piece)
        rows.add(number, len(piece.compared), names)
    return corpus, rows


def with_rows(readers: Sequence[Reader]) -> list[int]:
    """The numbers of the files to copy records from. One output can hold only one format and layout."""
    numbers = [number for number, reader in enumerate(readers) if reader.holds] or [0]
    first = readers[numbers[0]]
    for reader in (readers[number] for number in numbers):
        if (reader.FORMAT, reader.layout()) != (first.FORMAT, first.layout()):
            ours, theirs = (
                f"{one.source.name} ({one.FORMAT}{f': {one.layout()}' * bool(one.layout())})" for one in (first, reader)
            )
            raise FormatError(f"{ours} and {theirs} cannot be written as one file; convert one, or use --against")
    return numbers


class Outputs(NamedTuple):
    kept: str
    report: str | None


def write_verdicts(
    readers: Sequence[Reader], n_against: int, rows: Rows, result: Deduplication, outputs: Outputs
) -> None:
    """The first n_against readers are the files to keep clear of. Neither output appears until both are written."""
    inputs, numbers = readers[n_against:], with_rows(readers[n_against:])
    keeps = np.split(result.keep, np.cumsum(rows.counts[n_against:-1], dtype=int))
    with contextlib.ExitStack() as stack:
        if outputs.report:
            report = stack.enter_context(whole_compressed_file(outputs.report))
            report_file.write(report, _report(result, rows, n_against))
            report.flush()
        kept = stack.enter_context(whole_compressed_file(outputs.kept))
        inputs[numbers[0]].write_kept(
            [inputs[number] for number in numbers], [keeps[number] for number in numbers], kept
        )
        for reader in readers:
            reader.source.require_unchanged()


def _report(result: Deduplication, rows: Rows, n_against: int) -> report_file.Columns:
    dropped, first_row = np.flatnonzero(~result.keep), sum(rows.counts[:n_against])
    originals, in_against = result.duplicate_of[dropped], result.in_against[dropped]
    columns: report_file.Columns = {"row": dropped, "duplicate_of": originals, "similarity": result.similarity[dropped]}
    if n_against:
        columns["duplicate_in"] = strings.from_tokens(["input", "against"]), in_against.astype(np.uint8)
    if (names := rows.names()) is not None:
        columns["id"], columns["duplicate_of_id"] = (
            (names, dropped + first_row),
            (names, originals + first_row * ~in_against),
        )
    return columns
