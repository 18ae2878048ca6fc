"""De-duplication on a cluster, with the result of a single process.

A row's fate depends only on the rows that it is linked to. So a first pass finds the links, a second reads the linked
rows and shuffles them by group, and each group gets the single process's join.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask import delayed

from gpuoph._base import threads
from gpuoph._base.arrays import HostArray, offsets_from
from gpuoph._batch import PRIORITY
from gpuoph._cluster import frames, groups, linking, partitions
from gpuoph._cluster.groups import Context
from gpuoph._cluster.partitions import Cut
from gpuoph._cluster.session import Session, without_readers
from gpuoph._jobs import drops, duplicates, matching
from gpuoph._jobs.drops import Decision
from gpuoph._jobs.matching import Matching
from gpuoph._readers.reading import Job, Reader, files_among, ready
from gpuoph._seeding import mix

FEWEST_IN_A_SLAB = 2000  # rows: for fewer, joining is quicker than sharing out


class _Giant(NamedTuple):
    """A group that is cut into slabs, in order of preference."""

    group: int
    buckets: range


def _large_groups(stars: HostArray, fewest: int) -> tuple[list[tuple[int, int]], int]:
    firsts, sizes = np.unique(stars[:, 0], return_counts=True)
    return list(zip(firsts[sizes >= fewest].tolist(), sizes[sizes >= fewest].tolist(), strict=True)), len(stars)


def _giants(large: list[tuple[int, int]], slab_rows: int, first_bucket: int) -> list[_Giant]:
    giants = []
    for group, size in large:
        if (n_slabs := size // slab_rows) > 1:
            giants.append(_Giant(group, range(first_bucket, first_bucket + n_slabs)))
            first_bucket += n_slabs
    return giants


def _by_partition(stars: HostArray, count: int) -> list[HostArray]:
    return np.split(stars, stars[:, 1].searchsorted(np.arange(1, count) << 32))


class _Picked(Reader):
    """Only the wanted rows of a partition, so that the others are not shingled again."""

    def __init__(self, cuts: list[Cut], wanted: HostArray) -> None:
        self._readers, self._wanted = [partitions.portable(cut.reader).reader for cut in cuts], wanted
        telling = next(reader for reader in self._readers if reader.holds)
        super().__init__(telling.options)
        self.holds, self.template = telling.holds, telling.template

    def jobs(self) -> Iterator[Job]:
        start = 0
        for reader in self._readers:
            for batch in (job() for job in reader.jobs()):
                first, end = self._wanted.searchsorted([start, start + len(batch)])
                if first < end:
                    yield ready(batch[self._wanted[first:end] - start])
                if (start := start + len(batch)) > self._wanted[-1]:
                    break
            reader.source.require_unchanged()
            if start > self._wanted[-1]:
                return


def linked_rows(cuts: list[Cut], stars: HostArray, first_row: int, n_buckets: int, plan: Matching) -> Any:
    wanted, pieces, done = stars[:, 1] & 0xFFFFFFFF, [], 0
    if not len(wanted):
        return frames.frame(groups.COLUMNS)
    plain = dataclasses.replace(plan.search, exhaustive=True)  # which spares the hashing
    own_plan = dataclasses.replace(plan, inputs=[_Picked(cuts, wanted)], search=plain, remembered=None)
    with threads.Limit(1):
        for _, piece, facts in matching.pieces(own_plan, duplicates.inspection(plan)):
            span, done = slice(done, done + facts.n_rows), done + facts.n_rows
            priorities = np.zeros(facts.n_rows, PRIORITY) if facts.priorities is None else facts.priorities
            columns = (
                (mix(stars[span, 0].astype(np.uint64)) % n_buckets).astype(np.int64),
                stars[span, 0],
                first_row + wanted[span],
                np.array(plan.search.as_bytes(piece.compared), object),
                np.array([b""] * facts.n_rows if facts.names is None else list(facts.names), object),
                np.zeros(facts.n_rows, np.uint32) if facts.symbols is None else facts.symbols,
                *(priorities[field] for field in PRIORITY.names or ()),
            )
            pieces.append(columns)
    return frames.frame(groups.COLUMNS, *pieces)


def _ranks_in(rows: Any, giants: list[_Giant]) -> Any:
    return rows.loc[rows["group"].isin([giant.group for giant in giants]), ["group", "row", *(PRIORITY.names or ())]]


def _slabs(ranks: list[Any], giants: list[_Giant], context: Context, starts: list[int]) -> list[Any]:
    """For each partition, the buckets of its rows that are in a giant group, by row."""
    every, buckets = pd.concat(ranks), []
    for giant in giants:
        rows = groups.in_order(every[every["group"] == giant.group], context)["row"].to_numpy()
        buckets.append(pd.Series(giant.buckets.start + np.arange(len(rows)) * len(giant.buckets) // len(rows), rows))
    by_row = pd.concat(buckets).sort_index()
    return [by_row.loc[start : end - 1] for start, end in itertools.pairwise(starts)]


def _redirected(rows: Any, buckets: Any) -> Any:
    changed = rows["bucket"].to_numpy().copy()
    changed[rows["row"].to_numpy().searchsorted(buckets.index)] = buckets.to_numpy()
    return rows.assign(bucket=changed)


def _join(linked: list[Any], giants: list[_Giant], context: Any, starts: list[int], method: str) -> list[Any]:
    """The rows that came through the shuffle, and then the drops."""
    n_plain = len(linked)
    if giants:
        sent = delayed(giants, traverse=False)
        slabs = delayed(_slabs)([delayed(_ranks_in)(rows, sent) for rows in linked], sent, context, starts)
        linked = [delayed(_redirected)(rows, slabs[number]) for number, rows in enumerate(linked)]
    buckets = frames.dealt(linked, groups.COLUMNS, "bucket", giants[-1].buckets.stop if giants else n_plain, method)
    found = [delayed(groups.drops_in_groups)(rows, context) for rows in buckets[:n_plain]]
    for giant in giants:
        found += groups.drops_in_slabs([buckets[number] for number in giant.buckets], context)
    return [delayed(list)([delayed(len)(rows) for rows in buckets]), *found]


def decide(session: Session, plan: Matching) -> Decision:
    packs, shared = session.partitions_of(files_among(plan.readers)), delayed(without_readers(plan), traverse=False)
    sent = [delayed(cuts, traverse=False) for cuts in packs]
    with dask.config.set({"dataframe.convert-string": False}):  # members are bytes, not text
        stars, arrived, surveys = linking.survey(sent, shared, session.shuffle_method)
        stars, *rest = dask.persist(stars, arrived, *surveys, scheduler=session.client)
        (large, n_linked), arrived, *surveys = session.compute(
            delayed(_large_groups)(stars, 2 * FEWEST_IN_A_SLAB), *rest
        )
        frames.require_all(sum(survey.n_keys for survey in surveys), arrived)
        counts = [0] * len(plan.readers)
        for cuts, survey in zip(packs, surveys, strict=True):
            for cut, count in zip(cuts, survey.counts, strict=True):
                counts[cut.file_number] += count
            partitions.note_checksums(files_among(plan.readers), cuts, survey.checksums)
            for note in survey.notes:
                plan.options.notify(note)
        plan.preference.require_comparable(set().union(*(survey.priority_kinds for survey in surveys)))
        n_against, starts = (
            sum(counts[: len(plan.against)]),
            offsets_from(np.array([sum(one.counts) for one in surveys])).tolist(),
        )

        # Every slab meets every earlier one, so they are as few as will fill the workers and fit in their memory.
        row_bytes = sum(partitions.cost_of(cut.reader) for cuts in packs for cut in cuts) / max(1, starts[-1])
        slab_rows = max(
            FEWEST_IN_A_SLAB, min(n_linked // (2 * session.n_threads), int(4 * session.partition_bytes / row_bytes))
        )
        giants = [] if plan.search.components else _giants(large, slab_rows, len(packs))
        own = delayed(_by_partition)(stars, len(packs))
        linked = [
            delayed(linked_rows)(delayed(cuts, traverse=False), own[number], starts[number], len(packs), shared)
            for number, cuts in enumerate(packs)
        ]
        context = delayed(Context)(shared, n_against)
        arrived, *found = session.compute(*_join(linked, giants, context, starts, session.shuffle_method))
        frames.require_all(n_linked, arrived)

    remembered = [
        dataclasses.replace(one, rows=one.rows + start)
        for survey, start in zip(surveys, starts, strict=False)
        for one in survey.remembered
    ]
    n_empty, has_names = sum(survey.n_empty for survey in surveys), any(survey.has_names for survey in surveys)
    return Decision(counts, n_against, n_empty, has_names, drops.joined([*found, *remembered]))
