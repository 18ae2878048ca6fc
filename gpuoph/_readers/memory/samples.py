"""The first few rows of sets, with the values or the order that a set leaves out, for telling when that matters."""

import itertools

from gpuoph._core.sets import DeviceSets, SetBatch, is_present
from gpuoph._readers.reader import SampleRow

MOST_ROWS = 50
_MOST_IDS = 20_000


def _on_host(sets: SetBatch) -> list[SampleRow]:
    n_rows = min(len(sets), MOST_ROWS, max(2, int(sets.indptr.searchsorted(_MOST_IDS))))
    rows = []
    for start, end in itertools.pairwise(sets.indptr[: n_rows + 1].tolist()):
        span = slice(start, min(end, start + _MOST_IDS))
        ids = sets.ids[span]
        if sets.values is None:
            rows.append(SampleRow(tuple(ids.tolist())))
        else:
            members = is_present(sets.values[span])
            rows.append(SampleRow(tuple(ids[members].tolist()), tuple(sets.values[span][members].tolist())))
    return rows


def of_sets(sets: SetBatch) -> list[SampleRow]:
    if not isinstance(sets, DeviceSets):
        return _on_host(sets)
    n_ids = min(_MOST_IDS, max(64, len(sets.ids) // 100))  # so that little is downloaded
    starts = sets.offsets[: min(len(sets), MOST_ROWS, max(2, int(sets.offsets.searchsorted(n_ids))))].tolist()
    return [_on_host(sets.rows(row, row + 1, 0, start + n_ids // 2).to_host())[0] for row, start in enumerate(starts)]
