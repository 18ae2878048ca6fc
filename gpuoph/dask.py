"""Hashing and de-duplication on a Dask cluster. Needs the `dask` extra.

Each worker uses its GPU if it has one. Workers must see the inputs and the folder under the same paths as the client.
A rerun skips the parts that are finished, if their input and scheme are unchanged.
"""

import dataclasses
import os
from typing import Any

from gpuoph._api.files import open_deduplication
from gpuoph._api.hashers import Hasher, OnePermutationHasher, hashing_of
from gpuoph._api.types import Column, Paths
from gpuoph._base.docs import documented
from gpuoph._base.errors import InputError, InputTypeError, warn_of_data
from gpuoph._cluster import deduplication as _deduplication
from gpuoph._cluster import hashing as _hashing
from gpuoph._cluster import partitions as _partitions
from gpuoph._cluster import session as _session
from gpuoph._core.text_rules import Shingling
from gpuoph._hashing.hashers import Hashing
from gpuoph._io.places import Place, locate, shown
from gpuoph._jobs import deduplication
from gpuoph._jobs.stages.drops import Cleaned
from gpuoph._jobs.stages.read import template_of
from gpuoph._readers import finding
from gpuoph._readers.files import Files
from gpuoph._readers.formats import registry
from gpuoph._readers.reader import ReadOptions
from gpuoph._readers.values import agreement

__all__ = ["Cleaned", "Summary", "deduplicate_files", "hash_collection", "hash_files"]


def __dir__() -> list[str]:
    return __all__


@dataclasses.dataclass(frozen=True)
class Summary:
    """What a folder of parts holds.

    Attributes
    ----------
    rows, parts : int
    skipped : int
        The parts that an earlier run had finished.

    Examples
    --------
    >>> from gpuoph.dask import Summary
    >>> Summary(rows=9, parts=1, skipped=0).rows
    9
    """

    rows: int
    parts: int
    skipped: int


def _summary(finished: list[_hashing.Part]) -> Summary:
    for note in dict.fromkeys(note for part in finished for note in part.notes):
        warn_of_data(note)
    return Summary(sum(part.rows for part in finished), len(finished), sum(part.skipped for part in finished))


def _settings(hasher: Hasher | None, shingling: Shingling) -> Hashing:
    if not isinstance(hasher, Hasher | None):
        raise InputTypeError(
            f"hasher must be a OnePermutationHasher or another of our hashers, got {type(hasher).__name__}"
        )
    return hashing_of(hasher or OnePermutationHasher()).for_texts(shingling)


@documented
def hash_files(
    paths: Paths,
    output: str | os.PathLike[str],
    hasher: Hasher | None = None,
    *,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int = 1,
    format: str | None = None,
    column: Column = None,
    read_as: str | None = None,
    id_column: str | None = None,
    label_column: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool = True,
    quotes: bool = True,
    one_based: bool = False,
    on_error: str = "stop",
    partition_bytes: int = _partitions.PARTITION_BYTES,
    client: Any = None,
) -> Summary:
    """Hash files to a folder of signatures, on a Dask cluster.

    Parquet, and an uncompressed file with a record to a line, is cut into partitions. Any other file is one part.

    Parameters
    ----------
    paths : paths or URLs
        Files, folders or patterns.
    $parts $shingle $stored_rule $column $read_as $reading $partition_bytes $client

    Returns
    -------
    Summary

    $bad_data

    Examples
    --------
    $a_file
    >>> gpuoph.dask.hash_files("a.jsonl", "parts")
    Summary(rows=2, parts=1, skipped=0)
    """
    from dask import delayed

    hashing = _settings(hasher, Shingling(shingle, unit, text_rule))
    found = finding.find([paths] if isinstance(paths, str | os.PathLike) else paths)
    if not found:
        raise InputError("no input files were given")
    if any(locate(output).resolve() in source.path.resolve().parents for source in found):
        raise InputError(f"{shown(output)} holds an input, so it cannot be the output; write to another folder")
    options = ReadOptions(
        format=format,
        read_as=read_as,
        id_column=id_column,
        label_column=label_column,
        encoding=encoding,
        delimiter=delimiter,
        header=header,
        quotes=quotes,
        one_based=one_based,
        on_error=on_error,
        needs_names=True,
        keeps_signatures=True,
        backend=hashing.backend,
        weighted=hashing.is_weighted,
    )
    readers = registry.open_all(found, options.for_unit(unit).with_columns(column))
    readers = [reader for reader in readers if not reader.is_empty] or readers[:1]
    template_of(readers, hashing)
    agreement.settle(readers)
    session = _session.Session(client, warn_of_data, partition_bytes)
    numbered = list(enumerate(split.reader for split in _partitions.splits(readers, partition_bytes)))
    size = session.size_for(sum(map(_partitions.cost_of, readers)))
    packs = _partitions.packed(numbered, lambda pair: _partitions.cost_of(pair[1], size), size)

    def tasks(folder: Place) -> list[Any]:
        shared = delayed(hashing, traverse=False)
        return [delayed(_hashing.from_files)(delayed(pack, traverse=False), folder, shared) for pack in packs]

    return _summary(_hashing.write_parts(output, tasks, session, readers))


def _settled(blocks: list[Any], options: ReadOptions, session: _session.Session) -> ReadOptions:
    """What the rows are is decided once, because a partition that is empty or all missing cannot tell."""
    from dask import delayed

    for block in blocks:
        if found := session.compute(delayed(_hashing.look_at)(block, delayed(options, traverse=False)))[0]:
            for note in found.notes:
                warn_of_data(note)
            return dataclasses.replace(options, wants=found.holds, choices=found.choices)
    return dataclasses.replace(options, wants=options.sought or "texts")


@documented
def hash_collection(
    collection: Any,
    output: str | os.PathLike[str],
    hasher: Hasher | None = None,
    *,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int = 1,
    column: Column = None,
    read_as: str | None = None,
    client: Any = None,
) -> Summary:
    """Hash a Dask collection to a folder of signatures.

    Parameters
    ----------
    collection : Dask Series, Bag, DataFrame or 2-D Array
        Of texts, sets or records.
    $parts $shingle $stored_rule $column $read_as $client

    Returns
    -------
    Summary

    $bad_data

    Examples
    --------
    >>> import dask.array, gpuoph
    >>> gpuoph.dask.hash_collection(dask.array.eye(4, chunks=2), "parts").rows
    4
    """
    from dask import delayed

    hashing = _settings(hasher, Shingling(shingle, unit, text_rule))
    if not hasattr(collection, "to_delayed"):
        raise InputTypeError(f"expected a Dask DataFrame, Series, Bag or Array, got {type(collection).__name__}")
    if hasattr(collection, "numblocks"):
        whole_rows = collection.rechunk({1: -1}) if collection.ndim == 2 else collection
        blocks = list(whole_rows.to_delayed().ravel())
    else:
        blocks = collection.to_delayed()
    options = ReadOptions(read_as=read_as, keeps_signatures=True, backend=hashing.backend, weighted=hashing.is_weighted)
    session = _session.Session(client, warn_of_data)
    options = _settled(blocks, options.for_unit(unit).with_columns(column), session)

    def tasks(folder: Place) -> list[Any]:
        shared, read = delayed(hashing, traverse=False), delayed(options, traverse=False)
        return [
            delayed(_hashing.from_memory)(block, number, folder, shared, read) for number, block in enumerate(blocks)
        ]

    return _summary(_hashing.write_parts(output, tasks, session, []))


@documented
def deduplicate_files(
    paths: Files | Paths,
    output: str | os.PathLike[str],
    threshold: float = 0.8,
    *,
    against: Files | Paths | None = None,
    against_column: Column = None,
    within: Column = None,
    identical: bool = False,
    priority: str | None = None,
    mark: bool = False,
    cluster_size: bool = False,
    dropped: str | os.PathLike[str] | None = None,
    compression_level: int | None = None,
    report: str | os.PathLike[str] | None = None,
    review: str | os.PathLike[str] | None = None,
    components: bool = False,
    exhaustive: bool = False,
    weighted: bool = False,
    column: Column = None,
    read_as: str | None = None,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int | None = None,
    estimate: bool = False,
    k: int = 256,
    seed: int = 0,
    backend: str = "auto",
    partition_bytes: int = _partitions.PARTITION_BYTES,
    client: Any = None,
    **reading: Any,
) -> Cleaned:
    """Copy files without their near-duplicates, on a Dask cluster. The result is that of a single process.

    Parameters
    ----------
    $files $threshold $keeping $within $dropped
    $components $exhaustive $column $read_as $against_column $shingle $latest_rule $k $backend $partition_bytes $client
    **reading : keywords of `gpuoph.Files`

    Returns
    -------
    Cleaned

    $bad_data

    Examples
    --------
    $a_file
    >>> gpuoph.dask.deduplicate_files("a.jsonl", "kept.jsonl")
    Cleaned(rows=2, kept=1, dropped=1)
    """
    given = dict(locals())
    if not isinstance(priority, str | None):
        raise InputTypeError(
            f"on a cluster, priority must be 'longest' or a column's name, got {type(priority).__name__}"
        )
    for name in filter(None, (output, dropped)):
        _session.require_files(os.fspath(name))
    job, outputs = open_deduplication(given)
    stages = _deduplication.Stages(_session.Session(client, job.options.notify, partition_bytes))
    return deduplication.deduplicate(job, outputs, stages).cleaned
