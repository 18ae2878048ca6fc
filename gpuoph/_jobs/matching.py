"""What the jobs that compare rows share: their plan, and the corpus that they read."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuoph._base import strings
from gpuoph._base.arrays import HostArray
from gpuoph._base.strings import Strings
from gpuoph._batch import Batch
from gpuoph._hashers import Hashing, hashing_for
from gpuoph._jobs import steps
from gpuoph._jobs.steps import Inspection, template_of
from gpuoph._readers.reading import Reader, ReadOptions, held_by
from gpuoph._search.corpus import Corpus, Piece, Search
from gpuoph._signatures import PackedSignatures, Signatures
from gpuoph._text_rule import Shingling


@dataclasses.dataclass(frozen=True)
class Matching:
    """Rows are numbered through `against` and then through `inputs`."""

    against: Sequence[Reader]
    inputs: Sequence[Reader]
    hashing: Hashing
    search: Search

    @property
    def readers(self) -> list[Reader]:
        return [*self.against, *self.inputs]

    @property
    def options(self) -> ReadOptions:
        return self.inputs[0].options


def plan(against: Sequence[Reader], inputs: Sequence[Reader], search: Search, shingling: Shingling) -> Matching:
    """Saved signatures bring their own k."""
    readers, hashing = [*against, *inputs], hashing_for(search.scheme, search.backend).for_texts(shingling)
    if held_by(readers) == "signatures":
        template = template_of(readers, hashing)
        if not isinstance(template, Signatures):
            raise ValueError("signatures cut to b bits are too coarse to search; give the original data")
        if not search.estimate:
            option = readers[0].options.spelled("estimate", True)
            raise ValueError(f"signatures allow only estimates: pass {option}, or give the original data")
        search = dataclasses.replace(search, k=template.scheme.k)
    return Matching(against, inputs, hashing, search)


class Facts(NamedTuple):
    """What is remembered of a batch's rows besides what the search needs."""

    n_rows: int
    n_empty: int
    names: Strings | None
    symbols: HostArray | None


class Rows:
    """The facts about all rows, and how many each reader has."""

    def __init__(self, matching: Matching) -> None:
        self.counts = [0] * len(matching.readers)
        self._n_against_readers = len(matching.against)
        self._facts: list[Facts] = []
        self.n_empty = 0

    def add(self, reader_number: int, facts: Facts) -> None:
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


def pieces(matching: Matching, inspect: Inspection | None = None) -> Iterator[tuple[int, Piece, Facts]]:
    """For each batch: its reader's number, what the search keeps of its rows, and what else is known of them."""

    def finish(batch: Batch) -> tuple[Piece, Facts]:
        assert not isinstance(batch.signatures, PackedSignatures)
        piece = matching.search.piece(batch.sets, batch.signatures)
        return piece, Facts(len(batch), int(np.count_nonzero(piece.keys[0] == 0)), batch.names, batch.symbols)

    own = steps.Steps(finish, inspect, signs=matching.search.needs_signatures)
    for number, (piece, facts) in steps.run(matching.readers, matching.hashing, own):
        yield number, piece, facts


def read_corpus(matching: Matching, inspect: Inspection | None = None) -> tuple[Corpus, Rows]:
    corpus, rows = Corpus(matching.search), Rows(matching)
    for number, piece, facts in pieces(matching, inspect):
        corpus.add(piece)
        rows.add(number, facts)
    return corpus, rows
