"""De-duplication on a cluster, with the result of a single process.

A row's fate depends only on rows that it is linked to, directly or not, by shared band keys. So the keys are shuffled
to find the links, linked rows are shuffled into groups, and each group runs the single-process search. A row goes by
its address, (partition << 32 | row), which has the order of its number and needs no counting.
"""

import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gpuoph import _threads
from gpuoph._arrays import HostArray, offsets_from, row_slices
from gpuoph._cluster import partitions
from gpuoph._files.output import is_stream
from gpuoph._files.reading import Batch, Reader
from gpuoph._jobs.inputs import Hashing, hashed, template_of
from gpuoph._jobs.matching import Outputs, Rows, piece_of, write_verdicts
from gpuoph._scheme import Scheme
from gpuoph._search.corpus import Corpus, Search
from gpuoph._search.duplicates import originals_in, verdicts
from gpuoph._seeding import mix
from gpuoph._sets import Sets
from gpuoph._signatures import Signatures

_KEYS = {"key": np.uint64, "band": np.uint16, "address": np.int64}
_MEMBERS = {"group": np.int64, "address": np.int64, "members": object}


@dataclasses.dataclass(frozen=True)
class Job:
    readers: Sequence[Reader]
    n_against: int
    hashing: Hashing
    search: Search
    components: bool
    outputs: Outputs


@dataclasses.dataclass(frozen=True)
class Settings:
    hashing: Hashing
    search: Search
    scheme: Scheme
    components: bool
    first_input: int  # the address of the first row that may be dropped


def _frame(columns: dict[str, Any], *pieces: Sequence[Any]) -> Any:
    arrays = ([np.zeros(0, dtype), *column] for dtype, *column in zip(columns.values(), *pieces, strict=True))
    joined = {name: np.concatenate(column) for name, column in zip(columns, arrays, strict=True)}
    return pd.DataFrame({name: pd.Series(array, dtype=columns[name]) for name, array in joined.items()})


def _read(reader: Reader, settings: Settings, finish: Callable[[Batch], Any]) -> Iterator[Any]:
    with _threads.Limit(1):  # Dask's own threads and processes fill the cores
        yield from (result for _, result in hashed([reader], settings.hashing, finish))
    reader.source.require_unchanged()


def band_keys(reader: Reader, number: int, settings: Settings) -> tuple[Any, Any]:
    """The partition's keys, and its rows' counts and ids with the reader's notes."""
    own, address, pieces, counted = partitions.portable(reader), number << 32, [], []
    for piece, names in _read(own, settings, lambda batch: piece_of(settings.search, batch)):
        bands, rows = piece.keys.nonzero()
        pieces.append((piece.keys[bands, rows], bands.astype(np.uint16), rows + address))
        counted.append((len(piece.compared), names))
        address += len(piece.compared)
    return _frame(_KEYS, *pieces), (counted, own.notes)


def _distinct_rows(pairs: HostArray) -> HostArray:
    return np.asarray(pd.DataFrame(pairs).drop_duplicates())


def links_of(keys: Any) -> HostArray:
    """Pairs of addresses: each row of a bucket with the bucket's first."""
    shared = keys[keys.duplicated("key", keep=False)]
    firsts = shared.groupby(["key", "band"], sort=False)["address"].transform("min")
    pairs = np.column_stack([firsts, shared["address"]]).astype(np.int64)
    return _distinct_rows(pairs[pairs[:, 0] != pairs[:, 1]])


def stars_of(*links: HostArray) -> HostArray:
    """The same components with one link a row: (its component's first row, the row), in order of row."""
    addresses, numbers = np.unique(np.concatenate(links), return_inverse=True)
    edges = numbers.reshape(-1, 2).T
    graph = coo_array((np.ones(edges.shape[1], bool), tuple(edges)), (len(addresses), len(addresses)))
    labels = connected_components(graph, directed=False)[1]
    return np.column_stack([addresses[np.unique(labels, return_index=True)[1][labels]], addresses])


def _by_partition(stars: HostArray, count: int) -> list[HostArray]:
    return np.split(stars, stars[:, 1].searchsorted(np.arange(1, count) << 32))


def linked_members(reader: Reader, number: int, stars: HostArray, settings: Settings) -> Any:
    def compared(batch: Batch) -> Sets:
        assert isinstance(batch.signatures, Signatures)
        return settings.search.compared(batch.sets, batch.signatures)

    wanted, members, first_row = stars[:, 1] - (number << 32), [], 0
    for sets in _read(partitions.portable(reader), settings, compared) if len(stars) else ():
        rows = wanted[slice(*wanted.searchsorted([first_row, first_row + len(sets)]))] - first_row
        ids = sets.ids.astype(settings.search.member_type, copy=False)
        members += [ids[sets.indptr[row] : sets.indptr[row + 1]].tobytes() for row in rows]
        first_row += len(sets)
    return _frame(_MEMBERS, (mix(stars[:, 0].astype(np.uint64)).view(np.int64), stars[:, 1], np.array(members, object)))


def _dropped(group: Any, settings: Settings) -> tuple[HostArray, HostArray, HostArray]:
    """The addresses of the rows to drop and of their originals, and their similarities."""
    group, search = group.sort_values("address"), settings.search
    addresses, members, corpus = group["address"].to_numpy(), group["members"].tolist(), Corpus(search)
    with _threads.Limit(1):
        for span in row_slices(len(members), search.k):
            ids = np.frombuffer(b"".join(members[span]), search.member_type)
            sets = Sets._unchecked(offsets_from(np.array([len(row) // ids.itemsize for row in members[span]])), ids)
            values = ids.reshape(-1, search.k) if search.estimate else settings.hashing.hasher._signer().values(sets)
            corpus.add(search.piece(sets, Signatures._unchecked(values, settings.scheme)))
        originals, similarity = originals_in(
            corpus, int(addresses.searchsorted(settings.first_input)), settings.components
        )
    dropped = originals != np.arange(len(originals))
    return addresses[dropped], addresses[originals[dropped]], similarity[dropped]


def _write(job: Job, files: list[int], surveys: list[Any], drops: list[Any]) -> tuple[int, int, list[str]]:
    rows = Rows(len(job.readers))
    for file, (counted, _) in zip(files, surveys, strict=True):
        for count, names in counted:
            rows.add(file, count, names)
    starts = offsets_from(np.array([sum(count for count, _ in counted) for counted, _ in surveys]))
    originals, similarity = np.arange(starts[-1]), np.ones(starts[-1])
    for *addresses, similarities in drops:
        dropped, kept = (starts[address >> 32] + (address & 0xFFFFFFFF) for address in addresses)
        originals[dropped], similarity[dropped] = kept, similarities
    result = verdicts(originals, similarity, sum(rows.counts[: job.n_against]))
    write_verdicts([partitions.portable(reader) for reader in job.readers], job.n_against, rows, result, job.outputs)
    return len(result.keep), int(result.keep.sum()), [note for _, notes in surveys for note in notes]


def _shuffled(frames: list[Any], columns: dict[str, Any], on: str) -> list[Any]:
    return list(dd.from_delayed(frames, _frame(columns), verify_meta=False).shuffle(on, ignore_index=True).to_delayed())


def run(client: Any, job: Job, notify: Callable[[str], None]) -> tuple[int, int]:
    """The number of rows, and of rows kept."""
    if any(output and is_stream(output) for output in job.outputs):
        raise ValueError("workers write the outputs, so with a cluster they must be files")
    total = sum(reader.source.size for reader in job.readers)
    size = min(partitions.PARTITION_BYTES, max(1 << 16, total // (4 * max(1, sum(client.nthreads().values())))))
    files, readers = zip(*partitions.partitions(job.readers, size), strict=True)
    first_input = sum(file < job.n_against for file in files) << 32
    scheme = template_of(job.readers, job.hashing).scheme
    settings = delayed(Settings(job.hashing, job.search, scheme, job.components, first_input), traverse=False)

    with dask.config.set({"dataframe.convert-string": False}):  # members are bytes, not text
        surveyed = [delayed(band_keys, nout=2)(reader, number, settings) for number, reader in enumerate(readers)]
        stars = [delayed(links_of)(keys) for keys in _shuffled([keys for keys, _ in surveyed], _KEYS, "key")]
        stars = [delayed(stars_of)(links) for links in stars]
        while len(stars) > 1:
            stars = [delayed(stars_of)(*stars[first : first + 8]) for first in range(0, len(stars), 8)]
        shares = delayed(_by_partition)(stars[0], len(readers))
        members = [
            delayed(linked_members)(reader, number, shares[number], settings) for number, reader in enumerate(readers)
        ]
        drops = [delayed(_dropped)(group, settings) for group in _shuffled(members, _MEMBERS, "group")]

        outputs = Outputs(os.path.abspath(job.outputs.kept), job.outputs.report and os.path.abspath(job.outputs.report))
        sent = dataclasses.replace(
            job, readers=[partitions.portable(reader) for reader in job.readers], outputs=outputs
        )
        last = delayed(_write)(delayed(sent, traverse=False), list(files), [survey for _, survey in surveyed], drops)
        n_rows, n_kept, notes = client.compute(last).result()
    for note in notes:
        notify(note)
    return n_rows, n_kept
