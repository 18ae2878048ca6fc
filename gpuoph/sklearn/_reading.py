"""Reading a fitted search's rows, and later its queries, as `nearest_neighbors` reads both at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuoph._base.errors import InputTypeError
from gpuoph._core.sets import SetBatch
from gpuoph._hashing.settings import hashing_for
from gpuoph._jobs.stages import data_warnings
from gpuoph._jobs.stages.collect import collect
from gpuoph._jobs.stages.job import Job, for_search
from gpuoph._jobs.stages.read import Batches
from gpuoph._readers import opening
from gpuoph._readers.options import ReadOptions
from gpuoph._readers.reader import Reader, SampleRow, held_by
from gpuoph._readers.records import Content, Selection
from gpuoph._readers.values import agreement
from gpuoph._search.options import SearchOptions
from gpuoph.sklearn import _inputs


class Rows(NamedTuple):
    sets: SetBatch
    content: dict[str, Any]  # how they were read, in the form in which an index stores that
    were_on_device: bool = False


class Earlier(NamedTuple):
    """What the reading of later rows must know of the fitted ones."""

    sample_rows: Callable[[], list[SampleRow]]
    content: dict[str, Any]


class _Fitted(Reader):
    """A stand-in for the fitted rows beside the readers of some queries."""

    def __init__(self, rows: Earlier, options: ReadOptions) -> None:
        super().__init__(options)
        self._rows = rows
        if content := Content.from_stored(rows.content):
            self.select(Selection(content))

    def sample_rows(self) -> list[SampleRow]:
        return self._rows.sample_rows()


def _by_position(sets: SetBatch, labels: tuple[int, ...]) -> SetBatch:
    """Give each item that is a fitted column's label that column's position, and keep the others clear of those."""
    known, ids = np.array(labels, np.uint64), sets.unsigned_ids.astype(np.uint64)
    order = known.argsort()
    positions = order[known[order].searchsorted(ids).clip(max=len(known) - 1)].astype(np.uint64)
    return SetBatch(sets.indptr, np.where(known[positions] == ids, positions, ids | np.uint64(2**63)), sets.values)


def options_for(weighted: bool) -> ReadOptions:
    options = ReadOptions(reporter=_inputs.reporter("metric='cosine'")).with_policy(keeps_columns_apart=False)
    return for_search(options, SearchOptions(weighted=weighted))


def read(X: Any, weighted: bool, fitted: Earlier | None) -> Rows:
    """Read the rows to fit, or else queries or more rows, which are then read as the fitted rows were."""
    options = options_for(weighted).with_policy(remembered=fitted and Content.from_stored(fitted.content))
    readers, others = opening.open_data(X, options), [_Fitted(fitted, options)] if fitted and fitted.content else []
    if any(reader.holds == "signatures" for reader in readers):
        raise InputTypeError("this needs the texts or sets themselves, not their signatures")
    agreement.settle([*others, *readers])
    holds = held_by([*others, *readers])
    search = SearchOptions(exhaustive=True, weighted=weighted)
    job = Job([], readers, hashing_for(search.scheme, "auto").for_texts(search.shingling), search)
    if (sets := opening.whole_sets(readers)) is None:
        corpus, rows = collect(job, Batches(readers))
        sets = corpus.sets()
        data_warnings.check_short_texts(job, rows.n_short, len(sets) - rows.n_empty)
    if not fitted:
        data_warnings.check_values(job)
    if others and others[0].reading.places:
        sets = _by_position(sets.to_host(), others[0].reading.places)
    first = next((reader for reader in readers if reader.holds == holds), None)
    content = first.content_to_remember().as_stored() if first else {}
    return Rows(sets.to_host(), content, any(reader.is_on_device for reader in readers))
