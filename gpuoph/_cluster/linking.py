"""The first pass: which rows are linked, directly or not, by shared band keys.

A row goes by its address, (partition << 32 | row), which has the order of its number and needs no counting.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from dask import delayed
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gpuoph._base import threads
from gpuoph._base.arrays import HostArray
from gpuoph._cluster import frames, partitions
from gpuoph._cluster.partitions import Cut
from gpuoph._io.checksums import Checksums
from gpuoph._jobs import drops, duplicates, matching
from gpuoph._jobs.drops import Drops
from gpuoph._jobs.matching import Facts, Matching
from gpuoph._search.corpus import Piece
from gpuoph._seeding import mix

_KEYS = {"key": np.uint64, "address": np.int64}
_FAN_IN = 8


class Survey(NamedTuple):
    """All that the client learns of a partition."""

    counts: list[int]  # for each cut
    n_empty: int
    has_names: bool
    priority_kinds: set[int]
    remembered: list[Drops]  # whose rows count within the partition
    notes: list[str]
    checksums: list[Checksums]  # for each cut
    n_keys: int = 0


def _read(cuts: list[Cut], plan: Matching, survey: Survey) -> Iterator[tuple[int, Piece, Facts]]:
    with threads.Limit(1):  # Dask's own threads and processes fill the cores
        for number, cut in enumerate(cuts):
            reader, own = partitions.portable(cut.reader)
            for _, piece, facts in matching.pieces(
                dataclasses.replace(plan, inputs=[reader]), duplicates.inspection(plan)
            ):
                yield number, piece, facts
            reader.source.require_unchanged()
            survey.notes.extend(own)
            survey.checksums.append(reader.source.checksums)


def band_keys(cuts: list[Cut], number: int, plan: Matching) -> tuple[Any, Survey]:
    survey, pieces, n_rows, n_empty, has_names = Survey([0] * len(cuts), 0, False, set(), [], [], []), [], 0, 0, False
    for cut_number, piece, facts in _read(cuts, plan, survey):
        bands, rows = piece.keys.nonzero()
        pieces.append((piece.keys[bands, rows] + mix(bands.astype(np.uint64)), rows + (number << 32 | n_rows)))
        if facts.sightings:
            found = drops.from_sightings(facts.sightings, facts.names)
            survey.remembered.append(dataclasses.replace(found, rows=found.rows + n_rows))
        if facts.priorities is not None:
            survey.priority_kinds.update(duplicates.kinds_in(facts.priorities))
        survey.counts[cut_number] += facts.n_rows
        n_rows, n_empty, has_names = (
            n_rows + facts.n_rows,
            n_empty + facts.n_empty,
            has_names or facts.names is not None,
        )
    keys = frames.frame(_KEYS, *pieces)
    return keys, survey._replace(n_empty=n_empty, has_names=has_names, n_keys=len(keys))


def stars_of(*links: HostArray) -> HostArray:
    """The same components with one link a row: (its component's first row, the row), in order of row."""
    addresses, numbers = np.unique(np.concatenate(links), return_inverse=True)
    edges = numbers.reshape(-1, 2).T
    graph = coo_array((np.ones(edges.shape[1], bool), tuple(edges)), (len(addresses), len(addresses)))
    labels = connected_components(graph, directed=False)[1]
    return np.column_stack([addresses[np.unique(labels, return_index=True)[1][labels]], addresses])


def stars_in(keys: Any) -> HostArray:
    shared = keys[keys.duplicated("key", keep=False)]
    firsts = shared.groupby("key", sort=False)["address"].transform("min")
    return stars_of(np.column_stack([firsts, shared["address"]]).astype(np.int64))


def survey(packs: list[Any], plan: Any, method: str) -> tuple[Any, Any, list[Any]]:
    """The stars of the whole corpus, how many keys came through the shuffle, and each partition's Survey, delayed."""
    surveyed = [delayed(band_keys, nout=2)(cuts, number, plan) for number, cuts in enumerate(packs)]
    shuffled = frames.shuffled([keys for keys, _ in surveyed], _KEYS, "key", method)
    stars = [delayed(stars_in)(keys) for keys in shuffled]
    while len(stars) > 1:
        stars = [delayed(stars_of)(*stars[first : first + _FAN_IN]) for first in range(0, len(stars), _FAN_IN)]
    return stars[0], delayed(list)([delayed(len)(keys) for keys in shuffled]), [one for _, one in surveyed]
