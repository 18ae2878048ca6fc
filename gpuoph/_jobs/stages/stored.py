"""Comparing with rows of which only signatures remain: indexes, and saved signatures."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuoph._base import strings
from gpuoph._base.arrays import HostArray, row_slices
from gpuoph._base.errors import InputError
from gpuoph._base.strings import Strings
from gpuoph._core.scheme import Scheme, require_same
from gpuoph._hashing.batch import Batch
from gpuoph._hashing.hashers import Hashing, hashing_for
from gpuoph._hashing.shingling import shingle_sets
from gpuoph._hashing.signatures import Signatures
from gpuoph._jobs.stages.read import Batches
from gpuoph._jobs.stages.sign import sign
from gpuoph._readers.reader import Reader
from gpuoph._search.index import LSHIndex, segments_of
from gpuoph._search.segment import Segment

_LEAST_RECALL = 0.99
_QUERIES_AT_ONCE = 256  # since each may match every one of many copies

Store = LSHIndex | str | Reader  # a str is an index's folder


class StoredMatches(NamedTuple):
    """Rows of the data, and the stored rows that they resemble, in order of both."""

    rows: HostArray
    numbers: HostArray
    similarity: HostArray
    names: Strings

    def at(self, positions: HostArray) -> "StoredMatches":
        return StoredMatches(
            self.rows[positions], self.numbers[positions], self.similarity[positions], self.names[positions]
        )

    def after(self, n_rows: int) -> "StoredMatches":
        return self._replace(rows=self.rows + n_rows)


def joined(parts: Sequence[StoredMatches]) -> StoredMatches:
    parts = [StoredMatches(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), strings.blank(0)), *parts]
    rows, numbers, similarity, names = zip(*parts, strict=True)
    return StoredMatches(
        np.concatenate(rows), np.concatenate(numbers), np.concatenate(similarity), strings.joined(names)
    )


class _NumberedIndex(NamedTuple):
    """An index whose keys are the rows' numbers, and the names that go with those numbers."""

    rows: LSHIndex
    names: Strings | None

    @property
    def end(self) -> int:
        return max((int(np.max(segment.keys, initial=-1)) + 1 for segment in segments_of(self.rows)), default=0)  # type: ignore[arg-type]


def _numbered(index: LSHIndex, backend: str) -> _NumberedIndex:
    """String keys become names. The arrays are shared, not copied."""
    segments, twin, start = segments_of(index), LSHIndex(backend=backend), 0
    if not segments or not isinstance(segments[0].keys, Strings):
        return _NumberedIndex(index, None)
    twin.__setstate__(index.__getstate__() | {"segments": [], "backend": backend})
    names: list[Any] = []
    for segment in segments:
        segments_of(twin).append(
            Segment(segment.values, np.cumsum(segment.alive) + (start - 1), segment.tables, segment.alive)
        )
        names.append(segment.keys if segment.alive.all() else segment.keys[segment.alive])
        start += len(names[-1])
    return _NumberedIndex(twin, strings.joined(names))


@dataclasses.dataclass
class StoredRows:
    """Rows are numbered through the stores, in the order of adding. An index's integer keys stand in for that."""

    stores: Sequence[Store]
    threshold: float
    backend: str
    left_out: HostArray | None = None  # numbers of rows that nothing is compared with

    def without(self, numbers: HostArray) -> "StoredRows":
        twin = dataclasses.replace(self, left_out=numbers)
        vars(twin)["_indexes"] = self._indexes
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """Each worker opens the stores for itself."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _from_signatures(self, reader: Reader) -> _NumberedIndex:
        if not isinstance(reader.template, Signatures):
            raise InputError("signatures cut to b bits are too coarse to search; give whole ones")
        index, names = LSHIndex(self.threshold, backend=self.backend), []
        index.add(reader.template)
        for _, batch in sign(Batches([reader]), hashing_for(Scheme(k=1), self.backend), lambda batch: batch):
            assert isinstance(batch.signatures, Signatures)
            index.add(batch.signatures)
            names.append(strings.blank(len(batch)) if batch.names is None else batch.names)
        return _NumberedIndex(index, strings.joined(names) if reader.has_names else None)

    def _with_bands_that_fit(self, numbered: _NumberedIndex) -> _NumberedIndex:
        """An index made for a higher threshold would miss rows at this one."""
        if numbered.rows.scheme is None or numbered.rows.recall(self.threshold) >= _LEAST_RECALL:
            return numbered
        index = LSHIndex(self.threshold, backend=self.backend)
        index.add(Signatures(np.zeros((0, numbered.rows.scheme.k), np.uint32), numbered.rows.scheme))
        for segment in segments_of(numbered.rows):
            index.add(
                Signatures(segment.values[segment.alive], numbered.rows.scheme), np.asarray(segment.keys)[segment.alive]
            )
        return _NumberedIndex(index, numbered.names)

    def _numbered_index(self, store: Store) -> _NumberedIndex:
        if isinstance(store, Reader):
            return self._from_signatures(store)
        index = LSHIndex.load(store, backend=self.backend) if isinstance(store, str) else store
        return self._with_bands_that_fit(_numbered(index, self.backend))

    @functools.cached_property
    def _indexes(self) -> list[_NumberedIndex]:
        indexes = [numbered for numbered in map(self._numbered_index, self.stores) if numbered.rows.scheme]
        if any(-1 in numbered.rows for numbered in indexes):
            raise InputError("the index has the key -1, which in a result means no duplicate; give that row another")
        has_negative = any(
            np.min(np.asarray(segment.keys)) < 0 for numbered in indexes[1:] for segment in segments_of(numbered.rows)
        )
        if has_negative or sum(numbered.end for numbered in indexes) > 2**63:
            raise InputError("these indexes' keys cannot be counted in one series; compare with one index at a time")
        return indexes

    @functools.cached_property
    def scheme(self) -> Scheme | None:
        """None if all the stores are indexes that never had a row."""
        schemes = [numbered.rows.scheme for numbered in self._indexes if numbered.rows.scheme]
        for scheme in schemes:
            require_same(schemes[0], scheme)
        return next(iter(schemes), None)

    @functools.cached_property
    def _hashing(self) -> Hashing:
        assert self.scheme
        return hashing_for(self.scheme, self.backend)

    @functools.cached_property
    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(numbered.end for numbered in self._indexes[:-1])]

    @property
    def has_names(self) -> bool:
        return any(numbered.names is not None for numbered in self._indexes)

    def matches(self, batch: Batch, only_first: bool) -> StoredMatches:
        if self.scheme is None:
            return joined([])
        signatures: Any = batch.signatures
        sets = batch.sets
        if batch.as_stored is not None:
            sets = shingle_sets(batch.as_stored, self._hashing.shingling, self.backend)
        if sets is not None:
            signatures = Signatures(
                self._hashing.router().values(sets), dataclasses.replace(self.scheme, densified=False)
            )
            signatures = signatures.densify() if self.scheme.densified else signatures
        least = self._least(np.zeros(len(batch)) if batch.stored_share is None else batch.stored_share)
        spans = row_slices(len(batch), 1, _QUERIES_AT_ONCE)
        return joined([self._in_span(signatures[span], least[span], only_first).after(span.start) for span in spans])

    def _least(self, share: HostArray) -> HostArray:
        """The similarity of two rows that have that share in common, such as a system turn, if the rest is similar."""
        union = 2 * (1 - share) / (1 + self.threshold)
        return np.where(share > 0, (share + self.threshold * union) / (share + union), 0)

    def _in_span(self, signatures: Signatures, least: HostArray, only_first: bool) -> StoredMatches:
        parts = []
        for (index, names), start in zip(self._indexes, self._starts, strict=False):
            rows, keys, similarity = index.query(signatures, self.threshold)
            parts.append(
                StoredMatches(
                    rows, keys + start, similarity, strings.blank(len(rows)) if names is None else names[keys]
                )
            )
        found = joined(parts)
        if least.any():
            found = found.at(np.flatnonzero(found.similarity >= least[found.rows]))
        if self.left_out is not None:
            nearest = self.left_out.take(self.left_out.searchsorted(found.numbers), mode="clip")
            found = found.at(np.flatnonzero(nearest != found.numbers))
        order = np.lexsort((found.numbers, found.rows))
        return found.at(order[np.diff(found.rows[order], prepend=-1) != 0] if only_first else order)
