"""Neighbours on a cluster. The rows stay in their partitions, and a task is sent only those that it compares.

The client runs the same search as one process does, so it holds the lists and a key for each row.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dask import delayed

from gpuoph._backends import dispatch
from gpuoph._backends.contract import Goal, Lists, SearchBlock, Tick
from gpuoph._backends.offloading import uploaded
from gpuoph._base import threads
from gpuoph._base.arrays import HostArray, offsets_from, ranges, row_slices, to_device, to_host
from gpuoph._core.sets import DeviceSets, SetBatch
from gpuoph._io.checksums import Checksums
from gpuoph._jobs.cluster import partitions
from gpuoph._jobs.cluster.collections import Opener
from gpuoph._jobs.cluster.partitions import Split
from gpuoph._jobs.cluster.session import Session, locations_of, without_readers
from gpuoph._jobs.stages.collect import RowFacts, Rows, signed_batches
from gpuoph._jobs.stages.job import Job
from gpuoph._jobs.stages.read import Batches
from gpuoph._readers.reader import Reader, files_among, held_by
from gpuoph._search.neighbors.searchers import InMemory, keys_of

_STEPS_AT_ONCE = 8  # partitions that some queries meet in one graph


class _Report(NamedTuple):
    """What the client needs of a partition."""

    is_filled: HostArray
    nbytes: int
    facts: list[tuple[int, RowFacts]]  # each with its reader's number
    notes: list[str]
    checksums: list[Checksums]


class _Partition(NamedTuple):
    sets: SetBatch
    report: _Report


def _joined(pieces: Sequence[SetBatch]) -> SetBatch:
    lengths = np.concatenate([np.zeros(0, np.int64), *(np.diff(piece.indptr) for piece in pieces)])
    ids = np.concatenate([np.zeros(0, np.uint32), *(piece.unsigned_ids for piece in pieces)])
    weights = [piece.values for piece in pieces if piece.values is not None]
    return SetBatch(offsets_from(lengths), ids, np.concatenate(weights) if weights else None)


def _read(job: Job, numbered: Sequence[tuple[int, Reader]], notes: list[str]) -> _Partition:
    pieces, facts = [], []
    with threads.Limit(1):
        for number, reader in numbered:
            for _, (batch, row_facts) in signed_batches(dataclasses.replace(job, inputs=[reader]), Batches([reader])):
                pieces.append(batch.compared)
                facts.append((number, row_facts))
    sets = _joined(pieces)
    return _Partition(sets, _Report(np.diff(sets.indptr) > 0, sets.indptr.nbytes + sets.ids.nbytes, facts, notes, []))


def _of_files(job: Job, splits: list[Split]) -> _Partition:
    opened = [partitions.portable(split.reader) for split in splits]
    readers = [(split.file_number, sent.reader) for split, sent in zip(splits, opened, strict=True)]
    found = _read(job, readers, [])
    for reader, notes in opened:
        reader.source.require_unchanged()
        found.report.notes.extend(notes)
        found.report.checksums.append(reader.source.checksums)
    return found


def _of_block(job: Job, opener: Opener, number: int, block: Any) -> _Partition:
    notes: list[str] = []
    return _read(job, [(number, reader) for reader in opener.readers(block, notes.append)], notes)


def _report_of(partition: _Partition) -> _Report:
    return partition.report


def _sets_of(*parts: _Partition) -> SetBatch:
    return parts[0].sets if len(parts) == 1 else _joined([part.sets for part in parts])


class _Runs:
    """Row numbers on their way to a worker, run-length encoded if that is shorter. Most are consecutive."""

    def __init__(self, rows: HostArray) -> None:
        firsts = np.flatnonzero(np.diff(rows, prepend=rows[:1]) != 1)
        is_shorter = 2 * len(firsts) < len(rows)
        self._starts = rows[firsts] if is_shorter else rows
        self._lengths = np.diff(firsts, append=len(rows)) if is_shorter else None

    def decoded(self) -> HostArray:
        return self._starts if self._lengths is None else ranges(self._starts, self._lengths)


def _rows_of(rows: _Runs, sets: SetBatch) -> SetBatch:
    return sets[rows.decoded()]


def _rows_in(blocks: Sequence[SearchBlock]) -> HostArray:
    return np.unique(np.concatenate([rows for block in blocks for rows in (block.rows, block.asked[0])]))


def _keys_of(seed: int, backend: str, sets: SetBatch) -> HostArray:
    with threads.Limit(1):
        return np.asarray(keys_of(sets, seed, dispatch.for_host(backend)))


class _Step:
    """One task's blocks, whose list numbers are positions in the lists that it is given."""

    def __init__(self, blocks: Sequence[SearchBlock], goal: Goal, backend: str) -> None:
        self.blocks = [[_Runs(rows) for rows in (block.rows, *block.asked)] for block in blocks]
        self.goal, self.backend = goal, backend

    def __call__(self, lists: Lists, *pieces: SetBatch) -> Lists:
        given = [SearchBlock(*(rows.decoded() for rows in block)) for block in self.blocks]
        # Rows are numbered anew in their order, which keeps ties. Those that are only listed come as empty rows.
        sent, received = _rows_in(given), _joined(pieces)
        numbers = np.union1d(sent, lists.rows[lists.rows >= 0])
        lengths = np.zeros(len(numbers), np.int64)
        lengths[numbers.searchsorted(sent)] = np.diff(received.indptr)
        sets = SetBatch(offsets_from(lengths), received.ids, received.values)
        blocks = [
            SearchBlock(numbers.searchsorted(block.rows), numbers.searchsorted(block.asked[0]), block.list_numbers)
            for block in given
        ]
        lists = Lists(np.where(lists.rows < 0, -1, numbers.searchsorted(lists.rows)), lists.similarities.copy())
        with threads.Limit(1):
            if self.backend == "cuda":
                sets = uploaded(sets)
            lists = Lists(*map(to_device, lists)) if isinstance(sets, DeviceSets) else lists
            InMemory(sets, self.backend).improve(blocks, self.goal, lists, lambda share: None)
        rows, similarities = map(to_host, lists)
        return Lists(np.where(rows < 0, -1, numbers[rows]), similarities)


class _Chain(NamedTuple):
    """Steps that follow each other on some of the lists."""

    list_numbers: HostArray
    steps: list[list[SearchBlock]]


class OnCluster:
    def __init__(self, session: Session, parts: list[Any], backend: str) -> None:
        self._session, self._backend, parts = session, backend, session.persist(*parts)
        self.reports: list[_Report] = session.compute(*map(delayed(_report_of), parts))
        for note in dict.fromkeys(note for report in self.reports for note in report.notes):
            session.notify(note)
        self.is_filled = np.concatenate([np.zeros(0, bool), *(report.is_filled for report in self.reports)])
        # Every partition meets every other in a task, so small ones are merged.
        size = session.size_for(sum(report.nbytes for report in self.reports))
        packs = partitions.packed(range(len(parts)), lambda number: self.reports[number].nbytes, size)
        self._parts = session.persist(*(delayed(_sets_of)(*(parts[number] for number in pack)) for pack in packs))
        lengths = [sum(len(self.reports[number].is_filled) for number in pack) for pack in packs]
        self._edges = offsets_from(np.array(lengths))

    def new_lists(self, n_lists: int, n: int) -> Lists:
        return Lists.empty(n_lists, n)

    def _by_partition(self, rows: HostArray) -> list[tuple[int, slice]]:
        """Return each partition's number and its slice of some sorted rows."""
        cuts = itertools.pairwise(rows.searchsorted(self._edges).tolist())
        return [(number, slice(start, end)) for number, (start, end) in enumerate(cuts) if end > start]

    def _pieces(self, rows: HostArray) -> list[Any]:
        return [
            delayed(functools.partial(_rows_of, _Runs(rows[span] - self._edges[number])))(self._parts[number])
            for number, span in self._by_partition(rows)
        ]

    def take(self, rows: HostArray) -> SetBatch:
        return _joined(self._session.compute(*self._pieces(rows)))

    def keys(self, seed: int) -> HostArray:
        keys = delayed(functools.partial(_keys_of, seed, self._backend))
        return np.concatenate(self._session.compute(*map(keys, self._parts)))

    def _chains(self, blocks: Sequence[SearchBlock]) -> list[_Chain]:
        if len(blocks) > 1:
            rows_per_thread = sum(len(block.rows) for block in blocks) // self._session.n_threads
            size = min(int(np.diff(self._edges).max()), rows_per_thread)
            return [_of_blocks(pack) for pack in partitions.packed(blocks, lambda block: len(block.rows), size)]
        rows, (queries, list_numbers) = blocks[0].rows, blocks[0].asked
        order = np.argsort(queries, kind="stable")
        groups = [order[span] for _, span in self._by_partition(queries[order])]
        searched = [rows[span] for _, span in self._by_partition(rows)]
        chains = []
        for group in groups:
            asked = queries[group], np.arange(len(group))
            chains.append(_Chain(list_numbers[group], [[SearchBlock(part, *asked)] for part in searched]))
        return chains if searched else []

    def _continued(self, lists: Any, steps: list[list[SearchBlock]], goal: Goal) -> Any:
        for blocks in steps:
            lists = delayed(_Step(blocks, goal, self._backend).__call__)(lists, *self._pieces(_rows_in(blocks)))
        return lists

    def improve(self, blocks: Sequence[SearchBlock], goal: Goal, lists: Lists, tick: Tick) -> None:
        n_pairs, every = _n_pairs(blocks), self._chains(blocks)
        for chains in (every[some] for some in row_slices(len(every), 1, 4 * self._session.n_threads)):
            held, n_steps = [_delayed_lists(lists, chain.list_numbers) for chain in chains], len(chains[0].steps)
            for some in row_slices(n_steps, 1, _STEPS_AT_ONCE):
                held = [
                    self._continued(chain_lists, chain.steps[some], goal)
                    for chain_lists, chain in zip(held, chains, strict=True)
                ]
                if some.stop < n_steps:  # the lists stay with the workers, and we only wait for them
                    held = self._session.persist(*held)
                    self._session.compute(*map(delayed(len), held))
                else:
                    for chain, chain_lists in zip(chains, self._session.compute(*held), strict=True):
                        lists.rows[chain.list_numbers], lists.similarities[chain.list_numbers] = chain_lists
                tick(sum(_n_pairs(step) for chain in chains for step in chain.steps[some]) / n_pairs)


def _n_pairs(blocks: Sequence[SearchBlock]) -> int:
    return sum(len(block.rows) * len(block.asked[0]) for block in blocks)


def _delayed_lists(lists: Lists, list_numbers: HostArray) -> Any:
    """Send some of the lists, or have a worker make them if they are still empty."""
    selected = Lists(*(array[list_numbers] for array in lists))
    if (selected.rows < 0).all() and not selected.similarities.any():
        return delayed(Lists.empty)(*selected.rows.shape)
    return delayed(selected, traverse=False)


def _of_blocks(blocks: Sequence[SearchBlock]) -> _Chain:
    edges = offsets_from(np.array([len(block.asked[0]) for block in blocks])).tolist()
    sent_blocks = [
        SearchBlock(block.rows, block.asked[0], np.arange(*span))
        for block, span in zip(blocks, itertools.pairwise(edges), strict=True)
    ]
    return _Chain(np.concatenate([block.asked[1] for block in blocks]), [sent_blocks])


def read_files(session: Session, job: Job) -> tuple[OnCluster, Rows]:
    readers = files_among(job.readers)
    session.require_sight(locations_of(readers))
    packs, shared = session.partitions_of(readers), delayed(without_readers(job), traverse=False)
    parts = [delayed(_of_files)(shared, delayed(splits, traverse=False)) for splits in packs]
    searcher = OnCluster(session, parts, job.search.backend)
    for splits, report in zip(packs, searcher.reports, strict=True):
        partitions.note_checksums(readers, splits, report.checksums)
    return searcher, _rows_read(job, searcher)


def read_blocks(session: Session, sides: Sequence[list[Any]], job: Job) -> tuple[OnCluster, Rows]:
    """Read the partitions of Dask's collections, each as the job's reader of that collection's sample does."""
    shared, holds = delayed(without_readers(job), traverse=False), held_by(job.readers)
    openers = [delayed(Opener.like(reader, holds), traverse=False) for reader in job.readers]
    parts = [
        delayed(_of_block)(shared, openers[number], number, block)
        for number, blocks in enumerate(sides)
        for block in blocks
    ]
    searcher = OnCluster(session, parts, job.search.backend)
    return searcher, _rows_read(job, searcher)


def _rows_read(job: Job, searcher: OnCluster) -> Rows:
    rows = Rows(job)
    for report in searcher.reports:
        for number, facts in report.facts:
            rows.add(number, facts)
    for reader, count in zip(job.readers, rows.counts, strict=True):
        reader.n_rows = count
    return rows
