"""The steps that every job begins with: read, shingle and hash, in batches and on all threads."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from gpuoph._backends import Gpu
from gpuoph._base import threads
from gpuoph._base.arrays import row_slices
from gpuoph._base.errors import some_of
from gpuoph._batch import Batch
from gpuoph._hashers import Hashing
from gpuoph._jobs.signing import Signing, Wants
from gpuoph._readers.reading import Job, Reader, files_among, held_by
from gpuoph._scheme import Layout
from gpuoph._sets import BadId, DeviceSets
from gpuoph._signatures import no_rows, require_comparable

_MOST_BINS = 1 << 20  # in a batch: a block of short lines would otherwise become gigabytes of signatures

Result = TypeVar("Result")
Inspection = Callable[[Batch], None]


def template_of(readers: Sequence[Reader], hashing: Hashing) -> Any:
    """Signatures of no rows, in the scheme that these readers give."""
    if (holds := held_by(readers)) != "signatures":
        return no_rows(Layout(hashing.scheme_for(holds)))
    first, *others = (reader for reader in readers if reader.holds)
    for reader in others:
        with reader.blamed():
            require_comparable(first.template, reader.template, type(first.template))
    return first.template


class _Outcome(NamedTuple):
    """A bad id travels as a value, because only the consumer knows how many rows came before its batch."""

    n_rows: int
    result: Any
    bad_id: BadId | None = None


class Steps(NamedTuple):
    """What a job adds to the pipeline, or leaves out of it."""

    finish: Callable[[Batch], Any]
    inspect: Inspection | None = None  # sees each batch as it was read, and may note what shingling is about to lose
    wants: Wants = Wants()
    gpu: Gpu | None = None  # if later steps share it


class _Pipeline:
    def __init__(self, readers: Sequence[Reader], hashing: Hashing, steps: Steps) -> None:
        self._readers, self._hashing, self._steps = readers, hashing, steps
        self._scheme = template_of(readers, hashing).scheme
        self._signing = Signing(hashing, self._scheme, steps.wants, steps.gpu or Gpu(hashing.backend))

    def _jobs(self) -> Iterator[tuple[int, Job]]:
        for number, reader in enumerate(self._readers):
            with reader.blamed(), reader.read_whole():
                yield from ((number, job) for job in reader.jobs())

    def _begin(self, numbered: tuple[int, Job]) -> tuple[int, list[_Outcome], list[Batch]]:
        """The first part of a batch is finished here, while it is in this core's cache. Seldom is there more."""
        number, job = numbered
        with self._readers[number].blamed():
            batch = job()
            if self._steps.inspect:
                self._steps.inspect(batch)
            is_for_gpu = self._hashing.backend == "cuda" or isinstance(batch.sets, DeviceSets)
            spans = row_slices(len(batch), self._scheme.k, _MOST_BINS * (4 if is_for_gpu else 1))
            parts = [batch] if len(spans) == 1 else [batch[rows] for rows in spans]
            return number, [self._sign(part) for part in parts[:1]], parts[1:]

    def _sign(self, batch: Batch) -> _Outcome:
        try:
            return _Outcome(len(batch), self._steps.finish(self._signing.signed(batch)))
        except BadId as error:
            return _Outcome(len(batch), None, error)

    def __iter__(self) -> Iterator[tuple[int, Any]]:
        most_ahead = min((reader.most_ahead for reader in self._readers), default=2)
        rows_before = [0] * len(self._readers)
        for number, begun, rest in threads.stream(self._begin, self._jobs(), most_ahead):
            reader = self._readers[number]
            with reader.blamed():
                for outcome in itertools.chain(begun, threads.stream(self._sign, rest, most_ahead)):
                    if outcome.bad_id:
                        raise outcome.bad_id.after(rows_before[number])
                    rows_before[number] += outcome.n_rows
                    reader.options.progress(reader)
                    yield number, outcome.result
        unread = files_among([reader for reader, count in zip(self._readers, rows_before, strict=True) if not count])
        if names := [reader.source.name for reader in unread if not reader.source.span]:
            unread[0].options.notify(f"{some_of(names)} {'has' if len(names) == 1 else 'have'} no rows")


def run(readers: Sequence[Reader], hashing: Hashing, steps: Steps) -> Iterator[tuple[int, Any]]:
    """For each batch in order, its reader's number and what `finish` made of it. All but reading is on the threads."""
    yield from _Pipeline(readers, hashing, steps)
    for reader in readers:
        reader.finish()


def hashed(
    readers: Sequence[Reader], hashing: Hashing, finish: Callable[[Batch], Result]
) -> Iterator[tuple[int, Result]]:
    return run(readers, hashing, Steps(finish))
