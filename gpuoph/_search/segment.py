"""A run of indexed rows in flat arrays. Only `alive` ever changes."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from gpuoph._base.arrays import HostArray, ranges
from gpuoph._base.strings import Strings
from gpuoph._search import keys as user_keys
from gpuoph._search.keys import Keys
from gpuoph._store import index_file

MAX_ROWS = 2**32 - 1
_ROW = np.uint64(MAX_ROWS)
_MOST_CANDIDATES = 1 << 21
_SAVED_AT_ONCE = 8  # saved segments merge only in such numbers, so that most saves write just what is new


def tags_of(hashes: HostArray) -> HostArray:
    """The top half of each hash, made odd so that 0 still means an empty row, with the low half left for a row."""
    return np.asarray((hashes >> 32 | hashes & 1) << 32)


@dataclasses.dataclass
class Segment:
    """Each row of `tables` is sorted words of (tag | row): one table for each band, and a last one for the keys."""

    values: HostArray
    keys: Keys
    tables: HostArray
    alive: HostArray
    home: index_file.Home | None = None

    @classmethod
    def of(cls, values: HostArray, keys: Keys, band_keys: HostArray) -> "Segment":
        tables = np.empty((len(band_keys) + 1, len(values)), np.uint64)
        rows = np.arange(len(values), dtype=np.uint64)
        for table, hashes in zip(tables, [*band_keys, user_keys.hashed(keys)], strict=True):
            table[:] = tags_of(hashes) | rows
        tables.sort()
        return cls(values, keys, tables, np.ones(len(values), bool))

    @classmethod
    def merged(cls, segments: Sequence["Segment"]) -> "Segment":
        """Without the removed rows."""
        for segment in segments:
            if segment.home:
                index_file.checksum_of(segment.stored())
        n_rows = sum(int(np.count_nonzero(segment.alive)) for segment in segments)
        values = np.empty((n_rows, segments[0].values.shape[1]), np.uint32)
        tables, start = np.empty((len(segments[0].tables), n_rows), np.uint64), 0
        for segment in segments:
            span = slice(start, start + int(np.count_nonzero(segment.alive)))
            if span.stop - start == len(segment):
                values[span], tables[:, span] = segment.values, segment.tables + np.uint64(start)
            else:
                values[span] = segment.values[segment.alive]
                renumbered = (np.cumsum(segment.alive) + (start - 1)).astype(np.uint64)
                for table, old in zip(tables, segment.tables, strict=True):
                    words = old[segment.alive[old & _ROW]]
                    table[span] = words & ~_ROW | renumbered[words & _ROW]
            start = span.stop
        tables.sort(kind="stable")  # which finds the sorted runs and merges them
        keys = user_keys.joined([segment.keys[segment.alive] for segment in segments])
        return cls(values, keys, tables, np.ones(n_rows, bool))

    @classmethod
    def from_arrays(cls, arrays: Sequence[HostArray], alive: HostArray | None = None) -> "Segment":
        values, tables, *keys = arrays
        alive = np.ones(len(values), bool) if alive is None else alive
        return cls(values, Strings(*keys) if len(keys) == 2 else keys[0], tables, alive)

    def arrays(self) -> list[HostArray]:
        if not isinstance(self.keys, Strings):
            return [self.values, self.tables, self.keys]
        keys = self.keys.trimmed()
        return [self.values, self.tables, keys.offsets, keys.data]

    def stored(self) -> index_file.StoredSegment:
        return index_file.StoredSegment(self.arrays(), self.home)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def nbytes(self) -> int:
        return int(self.values.nbytes + self.tables.nbytes + self.alive.nbytes + user_keys.nbytes(self.keys))

    def find(self, keys: Keys, tags: HostArray) -> tuple[HostArray, HostArray]:
        """The positions in `keys` of those that are here, and their rows."""
        table = self.tables[-1]
        starts = table.searchsorted(tags)
        counts = table.searchsorted(tags | _ROW, "right") - starts
        if not counts.any():
            return starts[:0], starts[:0]
        positions = np.repeat(np.arange(len(tags)), counts)
        rows = (table[ranges(starts, counts)] & _ROW).astype(np.int64)
        here = self.alive[rows] & (user_keys.plain(self.keys[rows]) == user_keys.plain(keys[positions]))
        return positions[here], rows[here]

    def candidates(self, tags: HostArray) -> Iterator[tuple[HostArray, HostArray]]:
        """Each query and row that share a band, once, in batches of whole queries. `tags` is bands x queries."""
        starts = np.array([table.searchsorted(band) for table, band in zip(self.tables, tags, strict=False)])
        ends = np.array(
            [table.searchsorted(band, "right") for table, band in zip(self.tables, tags | _ROW, strict=False)]
        )
        counts = (ends - starts) * (tags != 0)
        starts += np.arange(len(tags))[:, None] * len(self)
        batch_numbers = np.cumsum(counts.sum(axis=0)) // _MOST_CANDIDATES
        for queries in np.split(np.arange(tags.shape[1]), np.flatnonzero(np.diff(batch_numbers)) + 1):
            lengths = counts[:, queries]
            rows = self.tables.reshape(-1)[ranges(starts[:, queries].ravel(), lengths.ravel())] & _ROW
            pairs = np.repeat(np.tile(queries.astype(np.uint64) << 32, len(tags)), lengths.ravel()) | rows
            pairs.sort()
            pairs = pairs[np.diff(pairs, prepend=~pairs[:1]) != 0]
            pairs = pairs[self.alive[pairs & _ROW]]
            yield (pairs >> 32).astype(np.int64), (pairs & _ROW).astype(np.int64)


def rows_held(segments: Sequence[Segment], values: HostArray, keys: Keys) -> HostArray:
    """For each row, whether a segment has its signature under its key."""
    is_held, tags = np.zeros(len(keys), bool), tags_of(user_keys.hashed(keys))
    for segment in segments:
        if user_keys.kind_of(segment.keys) == user_keys.kind_of(keys):
            positions, rows = segment.find(keys, tags)
            is_held[positions] = (segment.values[rows] == values[positions]).all(axis=1)
    return is_held


def with_added(segments: list[Segment], new: Segment) -> list[Segment]:
    """Each unsaved segment is more than twice the next, so there are few, and a row is copied about log n times."""
    start, size = len(segments), len(new)
    while start and not segments[start - 1].home and len(segments[start - 1]) <= min(2 * size, MAX_ROWS - size):
        start, size = start - 1, size + len(segments[start - 1])
    return [*segments[:start], Segment.merged([*segments[start:], new]) if size > len(new) else new]


def for_saving(segments: list[Segment]) -> list[Segment]:
    """Without removed rows, and with the longest final run of segments of like size merged."""
    segments = [one if one.alive.all() else Segment.merged([one]) for one in segments if one.alive.any()]
    sizes = list(map(len, segments))
    for start in range(len(segments)):
        if _SAVED_AT_ONCE * max(sizes[start:]) <= sum(sizes[start:]) <= MAX_ROWS:
            return [*segments[:start], Segment.merged(segments[start:])]
    return segments
