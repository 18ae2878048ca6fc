"""Signing all the rows of a job, and keeping what its search needs of each."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuoph._backends import dispatch
from gpuoph._backends.contract import Sequences
from gpuoph._base import strings
from gpuoph._base.arrays import Array, HostArray, to_host
from gpuoph._base.strings import Strings
from gpuoph._core.seeds import mix
from gpuoph._core.text_rules import Shingling
from gpuoph._core.weights import for_comparing
from gpuoph._hashing.batch import PRIORITY, Batch
from gpuoph._hashing.shingling import digests, word_digests
from gpuoph._hashing.signatures import PackedSignatures
from gpuoph._jobs.stages import stored
from gpuoph._jobs.stages.job import Job
from gpuoph._jobs.stages.read import Batches
from gpuoph._jobs.stages.sign import Inspection, Needs, sign
from gpuoph._jobs.stages.stored import StoredMatches
from gpuoph._readers.reader import FileReader, files_among
from gpuoph._readers.records import folded
from gpuoph._search.corpus import Corpus, Signed
from gpuoph._search.elements import InFile
from gpuoph._search.options import SearchOptions

_WORTH_UNPACKING = 1 << 24  # compressed bytes: the texts of fewer stay in memory
_MOST_EXPANSION = 20


class RowFacts(NamedTuple):
    """What is kept of a batch's rows besides what the search needs."""

    n_rows: int
    n_empty: int
    names: Strings | None
    traits: HostArray | None
    priorities: HostArray | None
    matches: StoredMatches | None
    parts: HostArray | None


class Rows:
    """The facts about all rows, and how many each reader has."""

    def __init__(self, job: Job) -> None:
        self.counts = [0] * len(job.readers)
        self._n_against_readers = len(job.against)
        self._facts: list[RowFacts] = []
        self._stored_matches: list[StoredMatches] = []
        self._n_rows = self.n_empty = 0

    def add(self, reader_number: int, facts: RowFacts) -> None:
        if facts.matches:
            self._stored_matches.append(facts.matches.after(self._n_rows))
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

    def traits(self) -> HostArray | None:
        if all(facts.traits is None for facts in self._facts):
            return None
        return np.concatenate(
            [np.zeros(one.n_rows, np.uint64) if one.traits is None else one.traits for one in self._facts]
        )

    def priorities(self) -> HostArray:
        own = (np.zeros(one.n_rows, PRIORITY) if one.priorities is None else one.priorities for one in self._facts)
        return np.concatenate([np.zeros(0, PRIORITY), *own])

    def matches(self) -> StoredMatches:
        return stored.joined(self._stored_matches)


class Collected(NamedTuple):
    corpus: Corpus
    rows: Rows


def _keeps_texts(search: SearchOptions) -> bool:
    return not (search.exhaustive or search.estimate or search.weighted)


def _has_room_to_unpack(readers: Sequence[FileReader]) -> bool:
    size = sum(reader.source.size for reader in readers if reader.source.compression)
    return size > _WORTH_UNPACKING and shutil.disk_usage(tempfile.gettempdir()).free > _MOST_EXPANSION * size


def _within(keys: Array, batch: Batch, job: Job) -> Array:
    """Keys that only rows with the same values in some columns can share. A missing value adds nothing."""
    if not batch.equal and not batch.alike:
        return keys
    backend, shingling = job.hashing.backend, job.hashing.shingling
    shingling = Shingling() if shingling.unit == "token" else shingling
    columns = {name: digests(values, backend) for name, values in (batch.equal or {}).items()}
    columns |= {f"{name} ": word_digests(texts, shingling, backend) for name, texts in (batch.alike or {}).items()}
    names = digests(strings.from_tokens(map(folded, columns)), "numpy")
    classes = sum(np.where(own, mix(own ^ name), 0) for name, own in zip(names, columns.values(), strict=True))
    return np.where((keys != 0) & (classes != 0), mix(keys ^ classes) | 1, keys)


def signed_batches(
    job: Job,
    batches: Batches,
    inspect: Inspection | None = None,
    gpu: dispatch.Gpu | None = None,
    may_reread: bool = False,
) -> Iterator[tuple[int, tuple[Signed, RowFacts]]]:
    """For each batch: its reader's number, what the search keeps of its rows, and what else is known of them."""
    search = job.search

    def finish(batch: Batch) -> tuple[Signed, RowFacts]:
        assert not isinstance(batch.signatures, PackedSignatures)
        sets = for_comparing(batch.sets) if batch.sets is not None and search.compares_weights else batch.sets
        signed = Signed.of(search, batch.sequences or sets, batch.signatures, batch.keys)
        if (
            may_reread
            and batch.reread
            and batch.extents is not None
            and isinstance(texts := signed.compared, Sequences)
        ):
            signed = signed._replace(compared=InFile(texts.indptr, texts.shingling, batch.extents, batch.reread))
        signed = signed._replace(keys=_within(signed.keys, batch, job))
        n_empty = int(np.count_nonzero(to_host(signed.keys[0] == 0)))
        matches = job.stored.matches(batch, only_first=True) if job.stored else None
        if matches:
            signed.keys[:, matches.rows] = 0  # these are dropped, so they can stand for no other row
        return signed, RowFacts(len(batch), n_empty, batch.names, batch.traits, batch.priorities, matches, batch.parts)

    needs = Needs(
        signatures=search.estimate,
        banding=None if search.exhaustive else search.banding,
        sets=job.stored is not None or search.compares_weights,
        keeps_texts=_keeps_texts(search),
        takes_device_arrays=not search.exhaustive,
        identical=search.identical,
    )
    return sign(batches, job.hashing, finish, needs, inspect, gpu)


def collect(job: Job, batches: Batches, inspect: Inspection | None = None) -> Collected:
    corpus, rows = Corpus(job.search, all(reader.lends_texts for reader in batches.readers)), Rows(job)
    if _keeps_texts(job.search) and _has_room_to_unpack(files_among(batches.readers)):
        for reader in batches.readers:
            reader.expect_rereading()
    for number, (signed, facts) in signed_batches(job, batches, inspect, corpus.gpu, may_reread=True):
        corpus.add(signed)
        rows.add(number, facts)
    return Collected(corpus, rows)
