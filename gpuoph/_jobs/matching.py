"""What the jobs that compare rows share: their plan, and the corpus that they read."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuoph import _weights
from gpuoph._backends import Gpu
from gpuoph._base import strings
from gpuoph._base.arrays import HostArray, to_host
from gpuoph._base.errors import InputError
from gpuoph._base.strings import Strings
from gpuoph._batch import PRIORITY, Batch
from gpuoph._hashers import Hashing, hashing_for
from gpuoph._jobs import remembered, steps
from gpuoph._jobs.preference import Preference
from gpuoph._jobs.remembered import Remembered, Sightings, Store
from gpuoph._jobs.signing import Wants
from gpuoph._jobs.steps import Inspection, template_of
from gpuoph._readers.reading import Reader, ReadOptions, held_by
from gpuoph._scheme import WEIGHTED, require_same
from gpuoph._search.corpus import Corpus, Piece, Search
from gpuoph._signatures import PackedSignatures, Signatures
from gpuoph._text_rule import Shingling, takes_texts


@dataclasses.dataclass(frozen=True)
class Matching:
    """Rows are numbered through `against` and then through `inputs`."""

    against: Sequence[Reader]
    inputs: Sequence[Reader]
    hashing: Hashing
    search: Search
    preference: Preference = dataclasses.field(default_factory=Preference)
    remembered: Remembered | None = None  # in place of `against`

    @property
    def readers(self) -> list[Reader]:
        return [*self.against, *self.inputs]

    @property
    def options(self) -> ReadOptions:
        return (self.inputs or self.against)[0].options


def _remembered_in(against: Sequence[Store], data_are_signatures: bool, search: Search) -> Remembered | None:
    """None if `against` is rows of the same kind as the data."""
    stores = [one for one in against if not isinstance(one, Reader) or one.holds == "signatures"]
    if not stores or (data_are_signatures and all(isinstance(one, Reader) for one in stores)):
        return None
    if any(isinstance(one, Reader) and one.holds not in (None, "signatures") for one in against):
        raise InputError("an index or signatures, and original data, cannot both be compared with in one run")
    if search.components or search.exhaustive:
        wanted = "components" if search.components else "an exhaustive search"
        raise InputError(f"{wanted} would need the other rows themselves, not an index or signatures of them")
    return Remembered(stores, search.threshold, search.backend)


def _shingling_for(known: Remembered, inputs: Sequence[Reader], asked: Shingling) -> Shingling:
    """Rows must be read as the remembered ones were."""
    scheme, holds = known.scheme, held_by(inputs)
    if scheme is None or not any(reader.holds for reader in inputs):
        return asked
    if holds == "signatures":
        require_same(scheme, next(reader.template.scheme for reader in inputs if reader.holds))
        return asked
    if (holds == "texts") != takes_texts(scheme):
        raise InputError(f"the data holds {holds}, but the other side's signatures were not made from {holds}")
    theirs = Shingling.of(scheme)
    for name, ours, usual, own in (
        ("shingle", asked.size, Shingling.size, theirs.size),
        ("unit", asked.unit, Shingling.unit, theirs.unit),
    ):
        if ours != own and (ours != usual or own == "token"):
            raise InputError(f"the other side's signatures were made with {name} {own}, but this is {name} {ours}")
    return theirs


def plan(others: Sequence[Store], inputs: Sequence[Reader], search: Search, shingling: Shingling) -> Matching:
    """Saved signatures bring their own k, and as `others` their own shingling."""
    if known := _remembered_in(others, held_by(inputs) == "signatures", search):
        if known.scheme and held_by(inputs) != "signatures" and (known.scheme.kind == WEIGHTED) != search.weighted:
            option = inputs[0].options.spelled("weighted", True)
            raise InputError(
                f"the other side's signatures were made {'without' if search.weighted else 'with'} {option}"
            )
        own = plan([], inputs, search, _shingling_for(known, inputs, shingling))
        return dataclasses.replace(own, remembered=known)
    against = [one for one in others if isinstance(one, Reader)]
    readers, hashing = [*against, *inputs], hashing_for(search.scheme, search.backend).for_texts(shingling)
    if held_by(readers) == "signatures":
        template = template_of(readers, hashing)
        if not isinstance(template, Signatures):
            raise InputError("signatures cut to b bits are too coarse to search; give the original data")
        if not search.estimate:
            option = readers[0].options.spelled("estimate", True)
            raise InputError(f"signatures allow only estimates: pass {option}, or give the original data")
        if search.weighted and template.scheme.kind != WEIGHTED:
            raise InputError("these signatures were made without weights; give the original data")
        search = dataclasses.replace(search, k=template.scheme.k)
    return Matching(against, inputs, hashing, search)


class Facts(NamedTuple):
    """What is remembered of a batch's rows besides what the search needs."""

    n_rows: int
    n_empty: int
    names: Strings | None
    symbols: HostArray | None
    priorities: HostArray | None
    sightings: Sightings | None


class Rows:
    """The facts about all rows, and how many each reader has."""

    def __init__(self, matching: Matching) -> None:
        self.counts = [0] * len(matching.readers)
        self._n_against_readers = len(matching.against)
        self._facts: list[Facts] = []
        self._sightings: list[Sightings] = []
        self._n_rows = self.n_empty = 0

    def add(self, reader_number: int, facts: Facts) -> None:
        if facts.sightings:
            self._sightings.append(facts.sightings.after(self._n_rows))
        self._n_rows += facts.n_rows
        self.counts[reader_number] += facts.n_rows
        self.n_empty += facts.n_empty
        self._facts.append(facts)

    @property
    def n_against(self) -> int:
        return sum(self.counts[: self._n_against_readers])

    @property
    def input_counts(self) -> list[int]:
        return self.counts[self._n_against_readers :]

    def names(self) -> Strings | None:
        if all(facts.names is None for facts in self._facts):
            return None
        return strings.joined([strings.blank(one.n_rows) if one.names is None else one.names for one in self._facts])

    def symbols(self) -> HostArray | None:
        if all(facts.symbols is None for facts in self._facts):
            return None
        return np.concatenate(
            [np.zeros(one.n_rows, np.uint32) if one.symbols is None else one.symbols for one in self._facts]
        )

    def priorities(self) -> HostArray:
        own = (np.zeros(one.n_rows, PRIORITY) if one.priorities is None else one.priorities for one in self._facts)
        return np.concatenate([np.zeros(0, PRIORITY), *own])

    def sightings(self) -> Sightings:
        return remembered.joined(self._sightings)


def pieces(
    matching: Matching, inspect: Inspection | None = None, gpu: Gpu | None = None
) -> Iterator[tuple[int, Piece, Facts]]:
    """For each batch: its reader's number, what the search keeps of its rows, and what else is known of them."""

    def finish(batch: Batch) -> tuple[Piece, Facts]:
        assert not isinstance(batch.signatures, PackedSignatures)
        sets = batch.sets
        if sets is not None and matching.search.compares_weights:
            sets = _weights.for_comparing(sets)
        piece = matching.search.piece(sets, batch.signatures, batch.keys)
        n_empty = int(np.count_nonzero(to_host(piece.keys[0] == 0)))
        sightings = matching.remembered.sightings(batch, only_first=True) if matching.remembered else None
        if sightings:
            piece.keys[:, sightings.rows] = 0  # these are dropped, so they can stand for no other row
        return piece, Facts(len(batch), n_empty, batch.names, batch.symbols, batch.priorities, sightings)

    search = matching.search
    wants = Wants(
        signatures=search.estimate,
        banding=None if search.exhaustive else search.banding,
        sets=matching.remembered is not None or search.compares_weights,
        takes_device_arrays=not search.exhaustive,
    )
    own = steps.Steps(finish, inspect, wants, gpu)
    for number, (piece, facts) in steps.run(matching.readers, matching.hashing, own):
        yield number, piece, facts


def read_corpus(matching: Matching, inspect: Inspection | None = None) -> tuple[Corpus, Rows]:
    borrows_texts = all(reader.lends_texts for reader in matching.readers)
    corpus, rows = Corpus(matching.search, borrows_texts), Rows(matching)
    for number, piece, facts in pieces(matching, inspect, corpus.gpu):
        corpus.add(piece)
        rows.add(number, facts)
    return corpus, rows
