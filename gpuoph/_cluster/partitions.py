"""Cutting input files into partitions that workers read for themselves."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from gpuoph._readers.reading import FileReader, ignore_progress

PARTITION_BYTES = 64 << 20


class Portable(NamedTuple):
    """A reader that can be pickled, and the notes that it keeps for the client."""

    reader: FileReader
    notes: list[str]


def portable(reader: FileReader, span: tuple[int, int] | None = None) -> Portable:
    twin, source = copy.copy(reader), copy.copy(reader.source)
    source.span = span or reader.source.span
    notes: list[str] = []
    twin.rebind(source, dataclasses.replace(reader.options, notify=notes.append, progress=ignore_progress))
    return Portable(twin, notes)


class Partition(NamedTuple):
    file_number: int
    reader: FileReader


def partitions(readers: Sequence[FileReader], size: int) -> list[Partition]:
    return [
        Partition(number, portable(reader, span).reader)
        for number, reader in enumerate(readers)
        for span in reader.spans(size)
    ]
