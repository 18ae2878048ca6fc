"""Which rows should be kept?"""

import dataclasses
from typing import Any

import numpy as np

from gpuoph._base.arrays import HostArray
from gpuoph._base.errors import InputError
from gpuoph._batch import PRIORITY, Batch
from gpuoph._jobs import drops, suspicions
from gpuoph._jobs.drops import Decision, Known
from gpuoph._jobs.matching import Matching, Rows, read_corpus
from gpuoph._jobs.preference import Preference
from gpuoph._jobs.steps import Inspection
from gpuoph._readers.reading import files_among
from gpuoph._search.joins import originals_in
from gpuoph._shingling import symbol_digests


def preferring(matching: Matching, preference: Preference) -> Matching:
    for reader in matching.inputs:
        if preference.column and reader.holds and not reader.selection.priority:
            whose: Any = next((f"{one.source.name} ({one.FORMAT})" for one in files_among([reader])), "this data")
            raise InputError(f"{whose} has no columns, so {preference.column!r} cannot decide which rows to keep")
    return dataclasses.replace(matching, preference=preference)


def inspection(matching: Matching) -> Inspection:
    unit = matching.hashing.shingling.unit

    def inspect(batch: Batch) -> None:
        matching.preference.measure(batch, in_order=unit == "token")
        if batch.texts is not None and unit == "word":
            batch.symbols = symbol_digests(batch.texts, matching.hashing.backend)

    return inspect


def kinds_in(priorities: HostArray) -> set[int]:
    return set(np.flatnonzero(np.bincount(priorities["kind"])).tolist())


def _order(preference: Preference, rows: Rows) -> HostArray | None:
    if preference.is_first:
        return None
    if (given := preference.given) is None:
        values = rows.priorities()
    elif len(given) != sum(rows.input_counts):
        raise InputError(f"priority has {len(given):,} values for {sum(rows.input_counts):,} rows")
    else:
        values = np.concatenate([np.zeros(rows.n_against, PRIORITY), given])
    preference.require_comparable(kinds_in(values[rows.n_against :]))
    return preference.order(values, rows.n_against)


def decide(matching: Matching) -> Decision:
    corpus, rows = read_corpus(matching, inspection(matching))
    originals, names = originals_in(corpus, rows.n_against, _order(matching.preference, rows)), rows.names()
    dropped = drops.from_originals(originals, Known(None, names, rows.symbols()), rows.n_against)
    if matching.remembered:
        dropped = drops.joined([dropped, drops.from_sightings(rows.sightings(), names)])
    return Decision(rows.counts, rows.n_against, rows.n_empty, names is not None, dropped)


def check(matching: Matching, decision: Decision) -> None:
    suspicions.check_rows(matching, decision.n_empty, sum(decision.counts))
    suspicions.check_symbols(matching, int(decision.drops.lost_symbols.sum()), len(decision.drops))

    suspicions.check_drops(matching, decision.drops, decision.n_rows)
