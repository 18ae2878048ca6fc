"""Signing all the rows of a job, and keeping what its search needs of each."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuoph._backends import dispatch
from gpuoph._backends.contract import Sequences
from gpuoph._backends.offloading import with_weights_for
from gpuoph._base import strings
from gpuoph._base.arrays import HostArray, on_device, to_host
from gpuoph._base.strings import Strings
from gpuoph._core.seeds import mix
from gpuoph._core.sets import DeviceSets, SetBatch
from gpuoph._core.text_rules import Shingling
from gpuoph._hashing.batch import Batch
from gpuoph._hashing.shingling import digests, shingled, word_digests
from gpuoph._hashing.signatures import PackedSignatures
from gpuoph._jobs.stages import stored
from gpuoph._jobs.stages.job import Job, warner_for
from gpuoph._jobs.stages.read import Batches
from gpuoph._jobs.stages.sign import Inspection, Needs, sign
from gpuoph._jobs.stages.stored import StoredMatches
from gpuoph._readers.reader import FileReader, files_among
from gpuoph._readers.records import folded
from gpuoph._search.accuracy import AccuracyWarner
from gpuoph._search.joins.corpus import Corpus, CorpusBatch
from gpuoph._search.joins.elements import InFile
from gpuoph._search.options import SearchOptions

_WORTH_UNPACKING = 1 << 24  # compressed bytes: the texts of fewer stay in memory
_MOST_EXPANSION = 20
_SAMPLED_TEXTS = 8


class RowFacts(NamedTuple):
    """What is kept of a batch's rows besides what the search needs."""

    n_rows: int
    n_empty: int
    names: Strings | None
    ignored_digests: HostArray | None
    priorities: HostArray | None
    matches: StoredMatches | None
    parts: HostArray | None
    digest: int = 0  # a sum over the rows
    main_digests: HostArray | None = None  # see `_main_digests`
    n_short: int = 0  # see `_count_short`


class Rows:
    """The facts about all rows, and how many each reader has."""

    def __init__(self, job: Job) -> None:
        self.counts, self.digests = [0] * len(job.readers), [0] * len(job.readers)
        self._preference = job.preference
        self._n_against_readers = len(job.against)
        self._facts: list[RowFacts] = []
        self._stored_matches: list[StoredMatches] = []
        self._n_rows = self.n_empty = self.n_short = 0

    def add(self, reader_number: int, facts: RowFacts) -> None:
        if facts.matches:
            self._stored_matches.append(facts.matches.after(self._n_rows))
        self._n_rows += facts.n_rows
        self.counts[reader_number] += facts.n_rows
        self.digests[reader_number] += facts.digest
        self.n_empty += facts.n_empty
        self.n_short += facts.n_short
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
        return strings.joined(
            [strings.blank(facts.n_rows) if facts.names is None else facts.names for facts in self._facts]
        )

    def ignored_digests(self) -> HostArray | None:
        if all(facts.ignored_digests is None for facts in self._facts):
            return None
        return np.concatenate(
            [
                np.zeros(facts.n_rows, np.uint64) if facts.ignored_digests is None else facts.ignored_digests
                for facts in self._facts
            ]
        )

    def priorities(self) -> HostArray:
        parts = (
            self._preference.blank(facts.n_rows) if facts.priorities is None else facts.priorities
            for facts in self._facts
        )
        return np.concatenate([self._preference.blank(0), *parts])

    def main_digests(self) -> list[HostArray]:
        return [facts.main_digests for facts in self._facts if facts.main_digests is not None]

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


def _classes(columns: dict[str, HostArray]) -> Any:
    """Combine the digests of some columns into a digest for each row. A missing value adds nothing."""
    names = digests(strings.from_tokens(map(folded, columns)), "numpy")
    return sum(
        (np.where(column, mix(column ^ name), 0) for name, column in zip(names, columns.values(), strict=True)),
        np.uint64(0),
    )


def _classes_of(batch: Batch, job: Job) -> tuple[Any, Any]:
    """Return the rows' digests of the columns that must be equal, and of those that must have the same words."""
    if not batch.equal and not batch.alike:
        return np.uint64(0), np.uint64(0)
    backend, shingling = job.hashing.backend, job.hashing.shingling
    shingling = Shingling() if shingling.unit == "token" else shingling
    equal = {name: digests(values, backend) for name, values in (batch.equal or {}).items()}
    alike = {f"{name}.": word_digests(texts, shingling, backend) for name, texts in (batch.alike or {}).items()}
    return _classes(equal), _classes(alike)


def _main_digests(batch: Batch, equal: Any, alike: Any, job: Job, watches: bool) -> HostArray | None:
    """Return each row's digests of its main text and of the rest, to count copies that a short column keeps apart."""
    if batch.main is None or not watches:
        return None
    main = digests(batch.main, job.hashing.backend)
    return np.column_stack([mix(main + equal), np.broadcast_to(alike, len(main))]).compress(main != 0, axis=0)


def _count_short(sets: SetBatch | None, job: Job) -> int:
    """Count the texts in which one changed token can change every shingle. Those that a GPU hashed are sampled."""
    if sets is None or job.search.identical or (isinstance(sets, Sequences) and on_device(sets.ids)):
        return 0
    some = shingled(sets.rows(0, min(len(sets), _SAMPLED_TEXTS)), "auto") if isinstance(sets, Sequences) else sets
    lengths = np.diff(some.offsets if isinstance(some, DeviceSets) else some.indptr)
    return (
        int(np.count_nonzero((lengths > 0) & (lengths <= job.hashing.shingling.size))) * len(sets) // max(1, len(some))
    )


def _digest_of(signed: CorpusBatch) -> int:
    """Return a digest of a batch's band keys, or of its ids in an exhaustive search, whose keys say nothing."""
    if on_device(signed.keys) or on_device(signed.compared.ids):
        return 0
    has_bands = len(signed.keys) > 1 or isinstance(signed.compared, Sequences)
    return int((signed.keys if has_bands else signed.compared.unsigned_ids).sum(dtype=np.uint64))


def signed_batches(
    job: Job,
    batches: Batches,
    inspect: Inspection | None = None,
    gpu: dispatch.Gpu | None = None,
    may_reread: bool = False,
    stays_on_device: bool = False,
) -> Iterator[tuple[int, tuple[CorpusBatch, RowFacts]]]:
    """Yield for each batch its reader's number, what the search keeps of its rows, and what else is known of them."""
    search, warner = job.search, warner_for(batches.readers[0].options) if batches.readers else AccuracyWarner()

    def finish(batch: Batch) -> tuple[CorpusBatch, RowFacts]:
        assert not isinstance(batch.signatures, PackedSignatures)
        if search.estimate and batch.signatures is not None and not job.stored:
            warner.check_rows(batch.signatures)
        sets = batch.sets
        if sets is not None and search.compares_weights:
            sets = with_weights_for(sets, search.measure)
        signed = CorpusBatch.of(search, batch.sequences or sets, batch.signatures, batch.keys)
        if (
            may_reread
            and batch.reread
            and batch.extents is not None
            and isinstance(texts := signed.compared, Sequences)
        ):
            signed = signed._replace(compared=InFile(texts.indptr, texts.shingling, batch.extents, batch.reread))
        digest, (equal, alike) = _digest_of(signed) if job.against_names else 0, _classes_of(batch, job)
        if batch.equal or batch.alike:  # so that only rows of one class share a key
            keys, classes = signed.keys, equal + alike
            signed = signed._replace(keys=np.where((keys != 0) & (classes != 0), mix(keys ^ classes) | 1, keys))
        n_empty = int(np.count_nonzero(to_host(signed.keys[0] == 0)))
        matches = job.stored.matches(batch, only_first=True, warner=warner) if job.stored else None
        if matches:
            signed.keys[:, matches.rows] = 0  # these are dropped, so they can stand for no other row
        facts = RowFacts(
            len(batch), n_empty, batch.names, batch.ignored_digests, batch.priorities, matches, batch.parts
        )
        main_digests = _main_digests(batch, equal, alike, job, inspect is not None)
        return signed, facts._replace(digest=digest, main_digests=main_digests, n_short=_count_short(batch.sets, job))

    needs = Needs(
        signatures=search.estimate,
        banding=None if search.exhaustive else search.banding,
        sets=job.stored is not None or (search.compares_weights and not stays_on_device),
        keeps_texts=_keeps_texts(search),
        takes_device_arrays=stays_on_device or not search.exhaustive,
        identical=search.identical,
    )
    return sign(batches, job.hashing, finish, needs, inspect, gpu)


def collect(job: Job, batches: Batches, inspect: Inspection | None = None, stays_on_device: bool = False) -> Collected:
    corpus, rows = Corpus(job.search, all(reader.lends_texts for reader in batches.readers)), Rows(job)
    if _keeps_texts(job.search) and _has_room_to_unpack(files_among(batches.readers)):
        for reader in batches.readers:
            reader.expect_rereading()
    for number, (signed, facts) in signed_batches(
        job, batches, inspect, corpus.gpu, may_reread=True, stays_on_device=stays_on_device
    ):
        corpus.add(signed)
        rows.add(number, facts)
    return Collected(corpus, rows)
