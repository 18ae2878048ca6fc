"""De-duplication on a cluster, with the result of a single process.

A row's fate depends only on rows that it is linked to, directly or not, by shared band keys. So the keys are shuffled
to find the links, linked rows are shuffled into groups, and each group runs the single-process search. A row goes by
its address, (partition << 32 | row), which has the order of its number and needs no counting.
"""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gpuoph._base import threads
from gpuoph._base.arrays import HostArray, offsets_from
from gpuoph._cluster import partitions
from gpuoph._io.output import is_stream
from gpuoph._jobs import duplicates, matching
from gpuoph._jobs.matching import Matching, Rows
from gpuoph._jobs.records import Outputs, write_verdicts
from gpuoph._jobs.steps import template_of
from gpuoph._readers import memory
from gpuoph._readers.reading import FileReader, Reader, ReadOptions, files_among
from gpuoph._scheme import Scheme
from gpuoph._search.corpus import Piece
from gpuoph._search.verdicts import Originals, verdicts
from gpuoph._seeding import mix
from gpuoph._sets import SetBatch
from gpuoph._signatures import Signatures

_KEYS = {"key": np.uint64, "band": np.uint16, "address": np.int64}
_MEMBERS = {"group": np.int64, "address": np.int64, "members": object}


@dataclasses.dataclass(frozen=True)
class Settings:
    plan: Matching  # without its readers
    scheme: Scheme
    first_input: int  # the address of the first row that may be dropped


def _frame(columns: dict[str, Any], *pieces: Sequence[Any]) -> Any:
    arrays = ([np.zeros(0, dtype), *column] for dtype, *column in zip(columns.values(), *pieces, strict=True))
    joined = {name: np.concatenate(column) for name, column in zip(columns, arrays, strict=True)}
    return pd.DataFrame({name: pd.Series(array, dtype=columns[name]) for name, array in joined.items()})


def _read(reader: FileReader, settings: Settings) -> Iterator[tuple[int, Piece, Any]]:
    with threads.Limit(1):  # Dask's own threads and processes fill the cores
        yield from matching.pieces(
            dataclasses.replace(settings.plan, inputs=[reader]), duplicates.inspection(settings.plan)
        )
    reader.source.require_unchanged()


def band_keys(reader: FileReader, number: int, settings: Settings) -> tuple[Any, Any]:
    """The partition's keys, and its rows' counts and ids with the reader's notes."""
    own, address, pieces, counted = partitions.portable(reader), number << 32, [], []
    for _, piece, facts in _read(own.reader, settings):
        bands, rows = piece.keys.nonzero()
        pieces.append((piece.keys[bands, rows], bands.astype(np.uint16), rows + address))
        counted.append(facts)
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


def linked_members(reader: FileReader, number: int, stars: HostArray, settings: Settings) -> Any:
    wanted, members, first_row = stars[:, 1] - (number << 32), [], 0
    for _, piece, _ in _read(partitions.portable(reader).reader, settings) if len(stars) else ():
        sets = piece.compared
        rows = wanted[slice(*wanted.searchsorted([first_row, first_row + len(sets)]))] - first_row
        ids = sets.ids.astype(settings.plan.search.member_type, copy=False)
        members += [ids[sets.indptr[row] : sets.indptr[row + 1]].tobytes() for row in rows]
        first_row += len(sets)
    return _frame(_MEMBERS, (mix(stars[:, 0].astype(np.uint64)).view(np.int64), stars[:, 1], np.array(members, object)))


def _reader_of(members: list[bytes], settings: Settings) -> Reader:
    search = settings.plan.search
    ids, options = np.frombuffer(b"".join(members), search.member_type), ReadOptions(backend=search.backend)
    if search.estimate:
        return memory.SignaturesReader(Signatures(ids.reshape(-1, search.k), settings.scheme), options)
    lengths = np.array([len(row) // ids.itemsize for row in members], np.int64)
    return memory.SetBatchReader(SetBatch(offsets_from(lengths), ids), options)


def _dropped(group: Any, settings: Settings) -> tuple[HostArray, HostArray, HostArray]:
    """The addresses of the rows to drop and of their originals, and their similarities."""
    group = group.sort_values("address")
    addresses, members = group["address"].to_numpy(), group["members"].tolist()
    n_against = int(addresses.searchsorted(settings.first_input))
    against, inputs = _reader_of(members[:n_against], settings), _reader_of(members[n_against:], settings)
    with threads.Limit(1):
        result, _ = duplicates.decide(dataclasses.replace(settings.plan, against=[against], inputs=[inputs]))
    dropped = np.flatnonzero(~result.keep)
    originals = result.duplicate_of[dropped] + np.where(result.in_against[dropped], 0, n_against)
    return addresses[dropped + n_against], addresses[originals], result.similarity[dropped]


def _write(plan: Matching, outputs: Outputs, files: list[int], surveys: list[Any], drops: list[Any]) -> Any:
    rows = Rows(plan)
    for file, (counted, _) in zip(files, surveys, strict=True):
        for facts in counted:
            rows.add(file, facts)
    starts = offsets_from(np.array([sum(facts.n_rows for facts in counted) for counted, _ in surveys]))
    originals = Originals(np.arange(starts[-1]), np.ones(starts[-1]))
    for *addresses, similarities in drops:
        dropped, kept = (starts[address >> 32] + (address & 0xFFFFFFFF) for address in addresses)
        originals.rows[dropped], originals.similarity[dropped] = kept, similarities
    result = verdicts(originals, rows.n_against)
    own = [note for _, notes in surveys for note in notes]
    for reader in files_among(plan.readers):
        reader.rebind(reader.source, dataclasses.replace(reader.options, notify=own.append))
    duplicates.check(plan, result, rows)
    write_verdicts(plan, rows, result, outputs)
    return len(result.keep), int(result.keep.sum()), own


def _portable(plan: Matching) -> Matching:
    against, inputs = (
        [partitions.portable(one).reader for one in files_among(side)] for side in (plan.against, plan.inputs)
    )
    return dataclasses.replace(plan, against=against, inputs=inputs)


def _shuffled(frames: list[Any], columns: dict[str, Any], on: str) -> list[Any]:
    return list(dd.from_delayed(frames, _frame(columns), verify_meta=False).shuffle(on, ignore_index=True).to_delayed())


def run(client: Any, plan: Matching, outputs: Outputs) -> tuple[int, int]:
    """The number of rows, and of rows kept."""
    if any(output and is_stream(output) for output in outputs):
        raise ValueError("workers write the outputs, so with a cluster they must be files")
    total = sum(reader.source.size for reader in files_among(plan.readers))
    size = min(partitions.PARTITION_BYTES, max(1 << 16, total // (4 * max(1, sum(client.nthreads().values())))))
    files, readers = zip(*partitions.partitions(files_among(plan.readers), size), strict=True)
    first_input = sum(file < len(plan.against) for file in files) << 32
    scheme = template_of(plan.readers, plan.hashing).scheme
    settings = delayed(Settings(dataclasses.replace(plan, against=[], inputs=[]), scheme, first_input), traverse=False)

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

        outputs = Outputs(os.path.abspath(outputs.kept), outputs.report and os.path.abspath(outputs.report))
        sent = delayed(_portable(plan), traverse=False), delayed(outputs, traverse=False)
        last = delayed(_write)(*sent, list(files), [survey for _, survey in surveyed], drops)
        n_rows, n_kept, notes = client.compute(last).result()
    for note in notes:
        plan.inputs[0].options.notify(note)
    return n_rows, n_kept
