"""Cutting input files into partitions that workers read for themselves."""

import copy
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

from gpuoph._files.decoding import MAX_RECORD
from gpuoph._files.reading import Reader, TextReader

PARTITION_BYTES = 64 << 20


def portable(reader: Reader, span: tuple[int, int] | None = None) -> Any:
    """A copy that can be pickled, and that keeps its notes for the client in `notes`."""
    twin: Any = copy.copy(reader)
    twin.notes = []
    twin.source = copy.copy(reader.source)
    twin.source.span = span or reader.source.span
    twin.options = dataclasses.replace(reader.options, notify=twin.notes.append)
    if isinstance(reader, TextReader):
        twin.text = reader.text.for_source(twin.source, twin.notes.append)
    return twin


def _line_starts(reader: Reader, size: int) -> list[int]:
    cuts = [0]
    with reader.source.path.open("rb") as file:
        while cuts[-1] + size < reader.source.size:
            file.seek(cuts[-1] + size)
            if not file.readline(MAX_RECORD).endswith(b"\n"):
                break
            cuts.append(file.tell())
    return sorted({*cuts, reader.source.size})


def partitions(readers: Sequence[Reader], size: int) -> list[tuple[int, Reader]]:
    """Each partition with its file's number. A file that is compressed, or not a record to a line, is one partition."""
    found = []
    for number, reader in enumerate(readers):
        is_plain = isinstance(reader, TextReader) and not reader.source.compression and not reader.text.needs_recoding
        if is_plain and reader.SPLITS_BETWEEN_LINES and reader.source.size > size:
            found += [(number, portable(reader, span)) for span in itertools.pairwise(_line_starts(reader, size))]
        else:
            found.append((number, portable(reader)))
    return found
