"""The first few rows of sets, with the values or the order that a set leaves out, for telling when that matters."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuoph._core.sets import DeviceSets, SetBatch
from gpuoph._readers.reader import SampleRow

MOST_ROWS = 50
_MOST_IDS = 20_000


def of_sets(sets: SetBatch) -> list[SampleRow]:
    n_rows = min(len(sets), MOST_ROWS, max(2, int(sets.indptr.searchsorted(_MOST_IDS))))
    rows = []
    for start, end in itertools.pairwise(sets.indptr[: n_rows + 1].tolist()):
        span = slice(start, min(end, start + _MOST_IDS))
        ids = sets.ids[span]
        if sets.values is None:
            rows.append(SampleRow(tuple(ids.tolist())))
        else:
            values = sets.values[span]
            rows.append(SampleRow(tuple(ids[values != 0].tolist()), tuple(values[values != 0].tolist())))
    return rows


def rows_of(data: Any, sets: SetBatch) -> list[SampleRow]:
    """`sets` were made of `data`."""
    if isinstance(sets, DeviceSets):  # of which little is downloaded
        n_ids = min(_MOST_IDS, max(64, len(sets.ids) // 100))
        starts = sets.offsets[: min(len(sets), MOST_ROWS, max(2, int(sets.offsets.searchsorted(n_ids))))].tolist()
        return [
            of_sets(sets.rows(row, row + 1, 0, start + n_ids // 2).to_host())[0] for row, start in enumerate(starts)
        ]
    if isinstance(data, list | tuple) and data and isinstance(data[0], Mapping):
        mappings = (row for row in data[:MOST_ROWS] if isinstance(row, Mapping))
        return [SampleRow(tuple(row), tuple(row.values())) for row in mappings]
    if sets.values is None and sets.width is not None:  # a matrix whose values were left behind
        if hasattr(data, "tocsr"):
            head = data.tocsr()[:MOST_ROWS]
            return of_sets(SetBatch(head.indptr, head.indices, head.data))
        dense = np.asarray(data[:MOST_ROWS])[:, :_MOST_IDS]
        return [SampleRow(tuple(np.flatnonzero(row).tolist()), tuple(row[row != 0].tolist())) for row in dense]
    return of_sets(sets)
