"""Dask's collections. How their rows are read is decided once, from the same first rows that one process would see."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from dask import delayed
from dask.sizeof import sizeof

from gpuoph._base import strings
from gpuoph._base.errors import InputTypeError
from gpuoph._jobs.cluster.session import Session
from gpuoph._jobs.cluster.signing import look_at
from gpuoph._readers import opening
from gpuoph._readers.options import ReadOptions, ignore
from gpuoph._readers.policies.survey import SAMPLE_ROWS
from gpuoph._readers.reader import Reader
from gpuoph._readers.records import Selection
from gpuoph._readers.values.kinds import Kind, kind_of

_SAMPLE_BYTES = 64 << 20  # beyond which no further partition adds rows to a sample


def blocks_of(collection: Any) -> list[Any]:
    """List a collection's partitions as delayed values, each of whole rows."""
    if not hasattr(collection, "to_delayed"):
        raise InputTypeError(f"expected a Dask DataFrame, Series, Bag or Array, got {type(collection).__name__}")
    if not hasattr(collection, "numblocks"):
        return list(collection.to_delayed())
    whole_rows = collection.rechunk({1: -1}) if collection.ndim == 2 else collection
    return list(whole_rows.to_delayed().ravel())


def _held(block: Any) -> Any:
    return block if hasattr(block, "shape") else list(block)


def _n_rows(block: Any) -> int:
    return len(block) if isinstance(block, list) else int(block.shape[0])


def _head_of(block: Any) -> Any:
    """Take the first rows of a partition. In a column, missing values tell nothing and are passed over."""
    block = _held(block)
    if hasattr(block, "iloc"):
        return (block.dropna() if block.ndim == 1 else block).iloc[:SAMPLE_ROWS]
    if isinstance(block, list):
        return [row for row in block if not strings.is_missing(row)][:SAMPLE_ROWS]
    if block.ndim == 1 and block.dtype == object:
        block = block[[not strings.is_missing(row) for row in block]]
    return (block.tocsr() if hasattr(block, "tocsr") and hasattr(block, "format") else block)[:SAMPLE_ROWS]


def _joined(heads: list[Any]) -> Any:
    if len(heads) == 1:
        return heads[0]
    if isinstance(heads[0], list):
        return [row for head in heads for row in head][:SAMPLE_ROWS]
    if hasattr(heads[0], "iloc"):
        from dask.dataframe.dispatch import concat

        return concat(heads).iloc[:SAMPLE_ROWS]
    from dask.array.dispatch import concatenate_lookup

    return concatenate_lookup.dispatch(type(heads[0]))(heads, axis=0)[:SAMPLE_ROWS]


def _samples(blocks: list[Any], session: Session) -> Iterator[Any]:
    """Yield the first rows of a collection, however many partitions they lie in, and then those of later partitions."""
    heads: list[Any] = []
    start, step = 0, 1
    while start < len(blocks):
        fetched = session.compute(*map(delayed(_head_of), blocks[start : start + step]))
        start, step = start + step, min(2 * step, 4 * session.n_threads)
        for head in filter(_n_rows, fetched):
            heads.append(head)
            if sum(map(_n_rows, heads)) >= SAMPLE_ROWS or sum(map(sizeof, heads)) >= _SAMPLE_BYTES:
                yield _joined(heads)
                heads = []
        if start >= len(blocks):
            yield _joined(heads or fetched[:1])


def _odd_row(width: int, block: Any) -> list[Any]:
    return [row for row in block if kind_of(row) is Kind.LIST and len(row) not in (0, width)][:1]


def _with_odd_row(sample: Any, width: int, blocks: list[Any], session: Session) -> Any:
    """Add a list of another length than the sample's, if there is one anywhere. It shows that they are no vectors."""
    odd = [row for found in session.compute(*(delayed(_odd_row)(width, block) for block in blocks)) for row in found]
    return [*sample, odd[0]] if odd else sample


def sample_of(blocks: list[Any], options: ReadOptions, session: Session) -> Any:
    """Fetch the rows that stand for a collection when it is opened: the first that tell what it holds."""
    for sample in _samples(blocks, session):
        with contextlib.suppress(ValueError, TypeError):  # the caller meets the same error, if its options cause it too
            if not (look := look_at(sample, options)):
                continue
            is_objects = isinstance(sample, list) or (sample.ndim == 1 and sample.dtype == object)
            for content in (selection.content for selection in look.choices.values()):
                reading = content.reading
                is_guess = reading.how == "vector" and not reading.is_asked and not any(content.paths)
                if is_objects and is_guess and reading.width:
                    return _with_odd_row(sample, reading.width, blocks, session)
        break
    return sample


def settled(blocks: list[Any], options: ReadOptions, session: Session) -> ReadOptions:
    """Give options under which every partition is read alike, even one that is empty or all missing."""
    return settled_by(sample_of(blocks, options, session), options, session)


def settled_by(sample: Any, options: ReadOptions, session: Session) -> ReadOptions:
    """Give the options of `settled`, from a sample that is already here."""
    if not (look := look_at(sample, options)):
        return options.with_policy(wants=options.sought or "texts")
    for note in look.notes:
        session.notify(note)
    return dataclasses.replace(options, choices=look.choices).with_policy(wants=look.holds)


class Opener(NamedTuple):
    """What a worker needs to read a partition as the client's reader read the sample."""

    options: ReadOptions
    selection: Selection | None

    @classmethod
    def like(cls, reader: Reader, holds: str) -> "Opener":
        options = reader.options.with_policy(wants=holds).with_reporter(notify=ignore)
        return cls(options, reader.selection if reader.holds else None)

    def readers(self, block: Any, notify: Callable[[str], None]) -> list[Reader]:
        """Open a partition. One without rows gets no reader, since it may not look like the others."""
        if not _n_rows(block := _held(block)):
            return []
        (reader,) = opening.open_data(block, self.options.with_reporter(notify=notify))
        if self.selection:
            reader.select(self.selection)
        reader.holds = self.options.policy.wants
        return [reader]
