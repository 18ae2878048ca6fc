"""The job that finds the pairs of rows that resemble each other."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuoph._base import strings
from gpuoph._base.errors import InputError, Remark
from gpuoph._base.strings import Strings
from gpuoph._core.measures import Measure
from gpuoph._hashing.batch import Batch
from gpuoph._io.output import whole_compressed_file
from gpuoph._jobs.reports import report_file
from gpuoph._jobs.stages import data_warnings, origins, stored
from gpuoph._jobs.stages.collect import collect
from gpuoph._jobs.stages.job import Job, warner_for
from gpuoph._jobs.stages.read import Batches
from gpuoph._jobs.stages.sign import SETS, sign
from gpuoph._jobs.stages.stored import StoredMatches, StoredRows
from gpuoph._search.joins.copies import AllPairs, Pairs
from gpuoph._search.joins.groups import candidates_in, pairs_in

_MANY_PAIRS = 10**7


class ListedPairs(NamedTuple):
    pairs: AllPairs
    n_rows: int
    more_columns: Callable[[Pairs], report_file.Columns]  # of a piece of them


def _with_stored(job: Job, known: StoredRows) -> ListedPairs:
    warner = warner_for(job.options)

    def finish(batch: Batch) -> tuple[int, StoredMatches, Strings]:
        found = known.matches(batch, only_first=False, warner=warner)
        return len(batch), found, strings.blank(len(found.rows)) if batch.names is None else batch.names[found.rows]

    n_rows, parts, names = 0, [], []
    for _, (count, found, batch_names) in sign(batches := Batches(job.inputs), job.hashing, finish, SETS):
        parts.append(found.after(n_rows))
        names.append(batch_names)
        n_rows += count
    whole = stored.joined(parts)
    every = np.arange(len(whole.rows))
    columns: report_file.Columns = {"similarity_is": (strings.from_tokens(["estimate"]), np.zeros_like(every))}
    if known.has_names or any(reader.has_names for reader in job.inputs):
        columns |= {"left_id": (strings.joined(names), every), "right_id": (whole.names, every)}
    if origins.are_wanted(job):
        columns |= origins.columns(job, batches.counts, whole.rows, "left_")
    pairs = AllPairs(Pairs(whole.rows, whole.numbers, whole.similarity))
    return ListedPairs(pairs, n_rows, lambda piece: columns)


def require_threshold(measure: Measure, is_given: bool) -> None:
    """Raise for dot with the usual threshold, which would list nearly every pair of rows that share anything."""
    if measure.is_dot and not is_given:
        raise InputError("a dot product is not between 0 and 1, so it has no default threshold; give one")


def find(job: Job) -> ListedPairs:
    if job.stored:
        return _with_stored(job, job.stored)
    corpus, rows = collect(job, Batches(job.readers))
    data_warnings.check_rows(job, rows.n_empty, sum(rows.counts), rows.n_short)
    candidates = candidates_in(corpus, rows.n_against, across=bool(job.against))
    was_on_device = any(reader.is_on_device for reader in job.readers)
    pairs = pairs_in(corpus, candidates, rows.n_against if job.against else None, was_on_device)
    names = rows.names()

    def more_columns(piece: Pairs) -> report_file.Columns:
        left, columns = piece.left + rows.n_against, report_file.Columns()
        if names is not None:
            columns |= {"left_id": (names, left), "right_id": (names, piece.right)}
        if origins.are_wanted(job):
            columns |= origins.columns(job, rows.counts, left, "left_")
            columns |= origins.columns(job, rows.counts, piece.right, "right_")
        return columns

    return ListedPairs(pairs, len(corpus), more_columns)


def write(job: Job, found: ListedPairs, output: str) -> None:
    if found.pairs.count >= _MANY_PAIRS:
        way_out = "if many rows are copies, `gpuoph dedup` with report= lists each once"
        job.options.reporter.notify(Remark(f"there are {found.pairs.count:,} pairs to write; {way_out}"))
    with whole_compressed_file(output) as file:
        for number, piece in enumerate(found.pairs):
            report_file.write(file, dict(piece._asdict()) | found.more_columns(piece), header=not number)
