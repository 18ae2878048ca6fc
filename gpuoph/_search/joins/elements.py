"""What each row of a corpus is compared by: ids in a spill, a text that a GPU has hashed, or ids that are on a GPU."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuoph._backends.contract import Rows, Sequences, Taken
from gpuoph._backends.dispatch import Gpu
from gpuoph._base import threads
from gpuoph._base.arrays import HostArray, namespace, offsets_from, run_edges, spans_of, to_device
from gpuoph._base.strings import Strings
from gpuoph._core.sets import DeviceSets, SetBatch
from gpuoph._core.text_rules import Shingling
from gpuoph._hashing.shingling import of_texts, shingled
from gpuoph._io.spill import BorrowingSpill, Spill

_ITEMS_AT_ONCE = 1 << 21


class InFile(Sequences):
    """Texts that are not kept, because they can be read again. `ids` says where their records are."""

    __slots__ = ("reread",)

    def __init__(
        self, indptr: HostArray, shingling: Shingling, extents: HostArray, reread: Callable[[HostArray], Strings]
    ) -> None:
        super().__init__(indptr, extents, shingling)
        self.reread = reread


class _Records(NamedTuple):
    extents: HostArray
    reread: Callable[[HostArray], Strings]
    shingling: Shingling


class _Run(NamedTuple):
    """Consecutive rows that are stored together."""

    first_row: int
    home: Spill | BorrowingSpill | DeviceSets | _Records
    start: int  # in the spill


class Elements:
    def __init__(self, dtype: Any, gpu: Gpu, borrows_texts: bool = False, room: int = 1) -> None:
        self.ids, self._dtype, self._gpu = Spill(dtype, room), dtype, gpu
        self.weights = Spill(np.float64)  # beside the ids, if they have any
        self._unshingled: tuple[Spill | BorrowingSpill, Shingling] | None = None
        self._new_spill = BorrowingSpill if borrows_texts else Spill
        self._lengths: list[HostArray] = []
        self._runs: list[_Run] = []
        self._first_rows = np.zeros(0, np.int64)
        self._n_rows = 0

    @property
    def is_on_device(self) -> bool:
        return any(isinstance(run.home, DeviceSets) for run in self._runs)

    def add(self, rows: SetBatch) -> None:
        if isinstance(rows, DeviceSets):
            self._runs.append(_Run(self._n_rows, rows, 0))
        elif isinstance(rows, InFile):
            self._runs.append(_Run(self._n_rows, _Records(rows.ids, rows.reread, rows.shingling), 0))
        else:
            if isinstance(rows, Sequences):
                self._unshingled = self._unshingled or (self._new_spill(rows.ids.dtype), rows.shingling)
            spill = self._unshingled[0] if self._unshingled and isinstance(rows, Sequences) else self.ids
            if not self._runs or self._runs[-1].home is not spill:
                self._runs.append(_Run(self._n_rows, spill, spill.size))
            spill.append(rows.ids if isinstance(rows, Sequences) else rows.unsigned_ids)
            if rows.values is not None:
                self.weights.append(rows.values)
        self._lengths.append(np.diff(rows.offsets if isinstance(rows, DeviceSets) else rows.indptr))
        self._n_rows += len(rows)

    def release(self) -> None:
        self.ids.release()
        self.weights.release()

    def offsets(self) -> HostArray:
        """Return where each row starts, counted in ids, stored zeros and all, or in bytes."""
        return offsets_from(np.concatenate([np.zeros(0, np.int64), *self._lengths]))

    def parts(self, rows: HostArray, offsets: HostArray) -> Iterator[Rows]:
        """Yield copies of some rows, which must be given in order."""
        if len(self._first_rows) != len(self._runs):
            self._first_rows = np.array([run.first_row for run in self._runs])
        numbers = self._first_rows.searchsorted(rows, "right") - 1
        for first, end in itertools.pairwise(run_edges(numbers).tolist()):
            (first_row, home, start), in_run = self._runs[numbers[first]], rows[first:end]
            if isinstance(home, DeviceSets):
                yield Taken(home, in_run - first_row)
                continue
            if isinstance(home, _Records):
                yield of_texts(home.reread(home.extents[in_run - first_row]), home.shingling)
                continue
            lengths = offsets[in_run + 1] - offsets[in_run]
            items = home.gathered(offsets[in_run] - offsets[first_row] + start, lengths)
            if self._unshingled and home is not self.ids:
                yield Sequences(offsets_from(lengths), items, self._unshingled[1])
            else:
                yield SetBatch(offsets_from(lengths), items)

    def weighted_on_device(self) -> DeviceSets:
        """Return all the rows, which have weights, and of which some are on the device already."""
        offsets, parts = self.offsets(), []
        for run, end_row in zip(self._runs, [*(run.first_row for run in self._runs[1:]), self._n_rows], strict=True):
            if isinstance(run.home, DeviceSets):
                parts.append((run.home.ids, run.home.values))
            else:
                span = slice(run.start, run.start + int(offsets[end_row] - offsets[run.first_row]))
                parts.append((to_device(self.ids.view()[span]), to_device(self.weights.view()[span])))
        if len(parts) == 1:
            return DeviceSets(offsets, *parts[0])
        ids, weights = map(namespace(parts[0][0]).concatenate, zip(*parts, strict=True))
        return DeviceSets(offsets, ids, weights)

    def _on_host(self, part: Rows) -> SetBatch:
        if isinstance(part, Taken):
            return self._gpu.current("search").download(part)
        return shingled(part, self._gpu.backend) if isinstance(part, Sequences) else part

    def as_ids(self, rows: HostArray) -> "Elements":
        """Return elements that hold those rows as ids in the spill. Other rows may have become empty."""
        if all(run.home is self.ids for run in self._runs):
            return self
        rows, offsets = np.sort(rows), self.offsets()
        plain = Elements(self._dtype, self._gpu, room=1 if self._unshingled else 2)  # which kept texts would have had
        spans = spans_of(offsets[rows + 1] - offsets[rows], _ITEMS_AT_ONCE)

        def on_host(span: slice) -> list[SetBatch]:
            return list(map(self._on_host, self.parts(rows[span], offsets)))

        for parts in threads.stream(on_host, spans, 2 if self.is_on_device else 16):
            for sets in parts:
                plain.add(sets)
        lengths = np.zeros(self._n_rows, np.int64)
        lengths[rows] = np.diff(plain.offsets())
        plain._lengths = [lengths]
        return plain
