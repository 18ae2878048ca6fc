"""The steps that every job begins with: read, shingle and hash, in batches and on all threads."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from gpuoph._base import threads
from gpuoph._base.arrays import row_slices
from gpuoph._batch import Batch
from gpuoph._hashers import Hashing
from gpuoph._readers.reading import Job, Reader, held_by
from gpuoph._scheme import Layout
from gpuoph._sets import BadId
from gpuoph._shingling import shingle_sets, shingle_tokens
from gpuoph._signatures import Signatures, no_rows, require_comparable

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


class _Pipeline(Generic[Result]):
    def __init__(
        self, readers: Sequence[Reader], hashing: Hashing, finish: Callable[[Batch], Result], inspect: Inspection | None
    ) -> None:
        self._readers, self._hashing, self._finish, self._inspect = readers, hashing, finish, inspect
        self._scheme = template_of(readers, hashing).scheme
        self._signer = hashing.signer()

    def _jobs(self) -> Iterator[tuple[int, Job]]:
        for number, reader in enumerate(self._readers):
            with reader.blamed():
                yield from ((number, job) for job in reader.jobs())

    def _begin(self, numbered: tuple[int, Job]) -> tuple[int, list[_Outcome], list[Batch]]:
        """The first part of a batch is finished here, while it is in this core's cache. Seldom is there more."""
        number, job = numbered
        with self._readers[number].blamed():
            batch = job()
            if self._inspect:
                self._inspect(batch)
            shingling, backend = self._hashing.shingling, self._hashing.backend
            if batch.texts is not None:
                batch = dataclasses.replace(batch, texts=None, sets=shingle_sets(batch.texts, shingling, backend))
            elif batch.sets is not None and shingling.unit == "token":
                try:
                    batch.sets = shingle_tokens(batch.sets, shingling.size, backend)
                except BadId as error:
                    return number, [_Outcome(len(batch), None, error)], []
            spans = row_slices(len(batch), self._scheme.k, _MOST_BINS)
            parts = [batch] if len(spans) == 1 else [batch[rows] for rows in spans]
            return number, [self._sign(part) for part in parts[:1]], parts[1:]

    def _sign(self, batch: Batch) -> _Outcome:
        if batch.sets is not None:
            try:
                batch.signatures = Signatures(self._signer.values(batch.sets), self._scheme)
            except BadId as error:
                return _Outcome(len(batch), None, error)
        return _Outcome(len(batch), self._finish(batch))

    def __iter__(self) -> Iterator[tuple[int, Result]]:
        most_ahead = min((reader.MOST_AHEAD for reader in self._readers), default=2)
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


def hashed(
    readers: Sequence[Reader], hashing: Hashing, finish: Callable[[Batch], Result], inspect: Inspection | None = None
) -> Iterator[tuple[int, Result]]:
    """For each batch in order, its reader's number and `finish` of it. All but the reading runs on the threads.

    `inspect` sees each batch as it was read, and may note in it what shingling is about to lose.
    """
    yield from _Pipeline(readers, hashing, finish, inspect)
    for reader in readers:
        reader.finish()
