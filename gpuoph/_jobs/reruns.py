"""Running `dedup` again after its output was added to the index that it compares with.

Each kept row would then find itself there. So if all the rows of the output that we are about to replace are in the
index, and in the input too, the index's copies of them are left out of the comparison.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from gpuoph._base.arrays import HostArray
from gpuoph._base.errors import FormatError, InputError, counted
from gpuoph._batch import Batch
from gpuoph._io.output import is_stream
from gpuoph._io.places import Place, locate, shown
from gpuoph._jobs import shards, steps
from gpuoph._jobs.matching import Matching
from gpuoph._jobs.signing import Wants
from gpuoph._readers import finding, formats
from gpuoph._readers.reading import FileReader, files_among, ignore
from gpuoph._scheme import EMPTY

_MOSTLY = 0.9


def _copies(matching: Matching, readers: Sequence[FileReader]) -> Iterator[tuple[Batch, HostArray, HostArray]]:
    """For each batch, its rows that the index has exactly, and their numbers there."""

    def finish(batch: Batch) -> tuple[Batch, HostArray, HostArray]:
        assert matching.remembered
        found = matching.remembered.sightings(batch, only_first=False)
        return batch, found.rows[found.similarity == 1], found.numbers[found.similarity == 1]

    wants = Wants(signatures=False, sets=True)
    return (found for _, found in steps.run(readers, matching.hashing, steps.Steps(finish, wants=wants)))


def _filled_rows(batch: Batch) -> HostArray:
    if batch.sets is not None:
        return np.flatnonzero(np.diff(batch.sets.without_zeros().indptr))
    return np.flatnonzero((np.asarray(batch.signatures) != EMPTY).any(axis=1))


def _numbers_in_index(matching: Matching, old: Place, like: FileReader, side_mark: str | None) -> HostArray | None:
    """Of an old output's rows, if the index has all of them."""
    options = dataclasses.replace(like.options, notify=ignore, progress=ignore, needs_ids=False, id_column=side_mark)
    options = dataclasses.replace(options, priority_column=None, choices={})
    numbers, first, n_rows = [], None, 0
    try:
        named = [name for name in like.column.split(", ") if name]
        (reader,) = formats.open_all(finding.find([old]), options if options.column else options.with_columns(named))
        if reader.holds != like.holds:
            return None
        for batch, rows, own in _copies(matching, [reader]):
            if not np.isin(_filled_rows(batch), rows).all():
                return None
            # A marked output also holds copies of earlier rows of the index, which must stay.
            was_new = np.array([name != b"against" for name in batch.names or ()] or [True] * len(batch))[rows]
            if first is None and was_new.any():
                first = own[was_new][0] - rows[was_new][0] - n_rows if side_mark else np.iinfo(np.int64).min
            numbers.append(own)
            n_rows += len(batch)
    except FormatError:  # so it is no output of such a job
        return None
    found = np.unique(np.concatenate(numbers)) if first is not None else None
    return None if found is None else found[found >= first]


def without_own_output(matching: Matching, output: str, mark_names: dict[str, str] | None) -> Matching:
    known, inputs = matching.remembered, files_among(matching.inputs)
    if known is None or known.scheme is None or (is_stream(output) and not shards.is_folder(output, inputs)):
        return matching
    if shards.is_folder(output, inputs):
        names = shards.names_for(inputs, output)
        olds = [(locate(output) / name, [reader]) for name, reader in zip(names, inputs, strict=True)]
    else:
        olds = [(locate(output), inputs)]
    own = []
    for old, readers in olds:
        if not (readers := [reader.quiet_twin() for reader in readers if reader.holds]) or not _is_there(old):
            continue
        if (numbers := _numbers_in_index(matching, old, readers[0], (mark_names or {}).get("duplicate_in"))) is None:
            continue
        in_input = np.isin(numbers, np.concatenate([numbers[:0], *(found for *_, found in _copies(matching, readers))]))
        if in_input.all():
            own.append(numbers)
        elif in_input.mean() >= _MOSTLY:
            raise InputError(
                f"{old} was added to the index, and most of its rows are in the input, so this run would drop them for "
                "matching themselves; write to another output, or compare with an index that lacks them"
            )
    if not own:
        return matching
    left_out = np.unique(np.concatenate(own))
    matching.options.notify(
        f"{shown(output)} is already in the index, so its {counted(len(left_out), 'row')} there were not compared with"
    )
    return dataclasses.replace(matching, remembered=known.without(left_out))


def _is_there(place: Place) -> bool:
    try:
        return place.is_file()
    except PermissionError:
        return False
