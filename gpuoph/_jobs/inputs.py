"""Input files as one stream of hashed batches."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from gpuoph import _threads
from gpuoph._arrays import row_slices
from gpuoph._errors import FormatError
from gpuoph._files.formats import blamed_on, open_reader
from gpuoph._files.reading import Batch, Job, Reader, ReadOptions
from gpuoph._files.sources import Source
from gpuoph._hashers import Hasher
from gpuoph._scheme import Scheme
from gpuoph._sets import BadId
from gpuoph._signatures import Signatures, require_comparable
from gpuoph._text.shingling import shingle_sets

_MOST_BINS = 1 << 20  # in a batch: a block of short lines would otherwise become gigabytes of signatures
_MOST_AHEAD = 5  # reading and writing take a thread each, and cannot keep more workers busy

Progress = Callable[[Reader], None]


@dataclasses.dataclass(frozen=True)
class Hashing:
    hasher: Hasher
    shingle: int = 5
    unit: str = "word"

    def scheme_for(self, holds: str) -> Scheme:
        return self.hasher._text_scheme(self.shingle, self.unit) if holds == "texts" else self.hasher.scheme


def open_all(sources: Iterable[Source], options: ReadOptions) -> list[Reader]:
    return [open_reader(source, options) for source in sources]


def held_by(readers: Sequence[Reader]) -> str:
    """Whether the files hold texts, sets or signatures."""
    telling = [reader for reader in readers if reader.holds]
    for reader in telling:
        if reader.holds != telling[0].holds:
            first = f"{telling[0].source.name} ({telling[0].FORMAT}) holds {telling[0].holds}"
            raise FormatError(f"{first} but {reader.source.name} ({reader.FORMAT}) holds {reader.holds}; see --format")
    return next((reader.holds for reader in readers if reader.holds), "sets")


def template_of(readers: Sequence[Reader], hashing: Hashing) -> Any:
    """Signatures of no rows, in the scheme that these files give."""
    if (holds := held_by(readers)) != "signatures":
        return Signatures._unchecked(np.empty((0, hashing.hasher.k), np.uint32), hashing.scheme_for(holds))
    saved: list[Any] = [reader for reader in readers if reader.holds]
    for reader in saved:
        with blamed_on(reader.source):
            require_comparable(saved[0].template, reader.template, type(saved[0].template))
    return saved[0].template


def _set_batches(reader: Reader, hashing: Hashing) -> Iterator[tuple[int, Batch]]:
    def parse(job: Job) -> Batch:
        batch = job()
        if batch.texts is None:
            return batch
        sets = shingle_sets(batch.texts, hashing.shingle, hashing.unit, hashing.hasher._backend)
        return dataclasses.replace(batch, texts=None, sets=sets)

    first_row = 0
    for batch in _threads.stream(parse, reader.jobs(), _MOST_AHEAD):
        width = hashing.hasher.k if batch.signatures is None else batch.signatures.scheme.k
        slices = row_slices(len(batch), width, _MOST_BINS)
        for rows in slices:
            yield first_row + rows.start, batch[rows] if len(slices) > 1 else batch
        first_row += len(batch)


def hashed(
    readers: Sequence[Reader],
    hashing: Hashing,
    finish: Callable[[Batch], Any] = lambda batch: batch,
    progress: Progress = lambda reader: None,
) -> Iterator[tuple[int, Any]]:
    """For each batch in order, its reader's number and `finish` of it. All but the reading runs on the threads."""
    scheme, signer = template_of(readers, hashing).scheme, hashing.hasher._signer()

    def work(item: tuple[int, Batch]) -> Any:
        first_row, batch = item
        if batch.sets is not None:
            try:
                batch.signatures = Signatures._unchecked(signer.values(batch.sets), scheme)
            except BadId as error:
                id_, row, reason = error.args
                raise BadId(id_, first_row + row, reason) from None
        return finish(batch)

    for number, reader in enumerate(readers):
        with blamed_on(reader.source):
            for result in _threads.stream(work, _set_batches(reader, hashing), _MOST_AHEAD):
                progress(reader)
                yield number, result
