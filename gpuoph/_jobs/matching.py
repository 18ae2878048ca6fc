"""What the jobs that compare rows share: their plan, and the corpus that they read."""

import dataclasses
from collections.abc import Iterator, Sequence

from gpuoph._base import strings
from gpuoph._base.strings import Strings
from gpuoph._batch import Batch
from gpuoph._hashers import Hashing, hashing_for
from gpuoph._jobs.steps import hashed, template_of
from gpuoph._readers.reading import Reader, held_by
from gpuoph._search.corpus import Corpus, Piece, Search
from gpuoph._signatures import Signatures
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


class Rows:
    """How many rows each reader has, and their ids."""

    def __init__(self, matching: Matching) -> None:
        self.counts = [0] * len(matching.readers)
        self._n_against_readers = len(matching.against)
        self._names: list[Strings | int] = []

    def add(self, reader_number: int, count: int, names: Strings | None) -> None:
        self.counts[reader_number] += count
        self._names.append(count if names is None else names)

    @property
    def n_against(self) -> int:
        return sum(self.counts[: self._n_against_readers])

    @property
    def input_counts(self) -> list[int]:
        return self.counts[self._n_against_readers :]

    def names(self) -> Strings | None:
        if all(isinstance(names, int) for names in self._names):
            return None
        return strings.joined([strings.blank(names) if isinstance(names, int) else names for names in self._names])


def pieces(matching: Matching) -> Iterator[tuple[int, Piece, Strings | None]]:
    """For each batch: its reader's number, what the search keeps of its rows, and their ids."""

    def finish(batch: Batch) -> tuple[Piece, Strings | None]:
        assert isinstance(batch.signatures, Signatures)
        return matching.search.piece(batch.sets, batch.signatures), batch.names

    return ((number, piece, names) for number, (piece, names) in hashed(matching.readers, matching.hashing, finish))


def read_corpus(matching: Matching) -> tuple[Corpus, Rows]:
    corpus, rows = Corpus(matching.search), Rows(matching)
    for number, piece, names in pieces(matching):
        corpus.add(piece)
        rows.add(number, len(piece.compared), names)
    return corpus, rows
