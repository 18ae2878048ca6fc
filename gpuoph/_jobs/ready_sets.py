"""Sets in memory that a neighbour search takes as they are, with no job around them."""

import numpy as np

from gpuoph._core import weights
from gpuoph._core.measures import Measure
from gpuoph._core.sets import SetBatch
from gpuoph._readers.memory import samples
from gpuoph._readers.options import ReadOptions
from gpuoph._readers.values import doubts
from gpuoph._search.neighbors.search import Nearest, Reports, Request, nearest
from gpuoph._search.neighbors.searchers import InMemory


def searchable(sets: SetBatch, weighted: bool, signed: bool = False) -> SetBatch:
    """Return host sets with checked ids, and with weights or else no values. Only `signed` ones may be negative."""
    if weighted:
        return weights.for_comparing(sets, signed)
    if sets.unsigned_ids.max(initial=0) > sets.largest_allowed(None):
        sets.check_ids(None)
    return sets.without_zeros()


def stacked(first: SetBatch, second: SetBatch) -> SetBatch:
    """Return the rows of two batches in one. Both have weights, or neither has."""
    values = None if first.values is None else np.concatenate([first.values, np.asarray(second.values)])
    indptr = np.concatenate([first.indptr, second.indptr[1:] + first.indptr[-1]])
    return SetBatch(indptr, np.concatenate([first.unsigned_ids, second.unsigned_ids]), values)


def check_rows(given: SetBatch, lengths: np.ndarray, measure: Measure, options: ReadOptions) -> None:
    """Say what a job says of many empty rows, and of values that will not count."""
    empty = doubts.of_empty_rows(int(np.count_nonzero(lengths == 0)), len(lengths))
    for note in filter(None, (empty, doubts.of_values(samples.of_sets(given), measure, options))):
        options.reporter.notify(note)


def find_nearest(
    rows: SetBatch, queries: SetBatch | None, request: Request, options: ReadOptions, reports: Reports
) -> Nearest:
    def checked(sets: SetBatch) -> SetBatch:
        return weights.for_measure(sets, request.goal.measure) if options.policy.weighted else searchable(sets, False)

    sets = checked(rows)
    if queries is not None:
        if rows.width and queries.width and rows.width != queries.width:
            options.reporter.notify(doubts.of_widths(*sorted((rows.width, queries.width))))
        sets = stacked(sets, checked(queries))
    check_rows(rows if queries is None else queries, np.diff(sets.indptr), request.goal.measure, options)
    sets = SetBatch(sets.indptr, sets.unsigned_ids, sets.values)
    return nearest(InMemory(sets, request.backend), len(rows), queries is not None, request, reports)
