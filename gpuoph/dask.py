"""Hashing, de-duplication and neighbours on a Dask cluster. Needs the `dask` extra.

Each worker uses its GPU if it has one. Workers must see the inputs and the folder under the same paths as the client.
A rerun skips the parts that are finished, if their input and scheme are unchanged.
"""

import dataclasses
import functools
import os
from typing import Any

from gpuoph._api.files import open_deduplication
from gpuoph._base.arrays import HostArray
from gpuoph._base.errors import InputError, InputTypeError, warn_of_data
from gpuoph._core import measures
from gpuoph._core.text_rules import Shingling
from gpuoph._hashing.hashers import Hasher, OnePermutationHasher, hashing_of
from gpuoph._hashing.settings import Hashing
from gpuoph._io.locations import Location, locate, shown
from gpuoph._jobs import deduplication, neighbors
from gpuoph._jobs.cluster import collections as _collections
from gpuoph._jobs.cluster import deduplication as _deduplication
from gpuoph._jobs.cluster import partitions as _partitions
from gpuoph._jobs.cluster import session as _session
from gpuoph._jobs.cluster import signing as _hashing
from gpuoph._jobs.signatures import storing_policy
from gpuoph._jobs.stages.drops import Cleaned
from gpuoph._jobs.stages.job import for_search, open_neighbors_job
from gpuoph._jobs.stages.read import template_of
from gpuoph._jobs.stages.second_input import Against
from gpuoph._readers import files, finding
from gpuoph._readers.files import Files
from gpuoph._readers.formats import registry
from gpuoph._readers.options import InputOptions, ReadOptions
from gpuoph._readers.types import Column, MeasureName, Paths
from gpuoph._readers.values import agreement
from gpuoph._search.neighbors.search import Request
from gpuoph._search.options import SearchOptions

__all__ = ["Cleaned", "Summary", "deduplicate_files", "hash_collection", "hash_files", "nearest_neighbors"]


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
    output : path or URL
        The folder of parts, which `gpuoph.load` opens. A rerun skips the parts that are finished and still right.
    hasher : a hasher, optional
        `OnePermutationHasher()` by default.
    shingle : int, default 5
        A text is the set of its runs of this many tokens.
    unit : {"word", "char", "code", "token"}, default "word"
        What a token is. "code" keeps letter case and symbols. With "token", the rows are sequences of token ids.
    text_rule : {1, 2}, default 1
        How texts are normalised. Rule 2 also ignores invisible characters. Signatures match only under one rule.
    column : str or list of str, optional
        The column to read from a table, or a path such as "messages.content". Several make one text. Guessed by
        default.
    read_as : {"items", "vector", "bits", "text"}, optional
        What a row is: the set of its items, the places of its non-zero values, the places of its set bits, or its
        shingles. By default the values decide. It holds for a second data set too, if that can be read in the same way.
    format : str, optional
        Such as "jsonl", "csv", "parquet", "text", or "document" for one row from each file. Recognised by default.
    id_column, label_column : str, optional
        The columns of the records' names and of numeric labels.
    encoding, delimiter : str, optional
        Recognised by default.
    header, quotes : bool, default True
        Whether a CSV file has a header, and whether quotes in it enclose cells.
    one_based : bool, default False
        Subtract 1 from the ids in svmlight files and files of sets.
    on_error : {"stop", "keep", "drop"}, default "stop"
        What to do at a record that cannot be read. "keep" takes it for an empty row.
    partition_bytes : int, default 64 MiB
        About how much of the input one task reads.
    client : distributed.Client, optional
        Dask's current scheduler by default.

    Returns
    -------
    Summary

    Raises
    ------
    ValueError, TypeError
        If an argument or a row cannot be used. The message names it.
    FormatError
        If a file cannot be read.
    BackendError
        If the back end that was asked for cannot run.

    Examples
    --------
    >>> import gpuoph, pathlib
    >>> _ = pathlib.Path("a.jsonl").write_text('{"text": "a cat"}\\n{"text": "A cat!"}\\n')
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
    said = InputOptions(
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
    )
    options = ReadOptions(said, storing_policy(hashing)).with_policy(needs_names=True)
    readers = registry.open_all(found, options.for_unit(unit).with_columns(column))
    readers = [reader for reader in readers if not reader.is_empty] or readers[:1]
    template_of(readers, hashing)
    agreement.settle(readers)
    session = _session.Session(client, warn_of_data, partition_bytes)
    numbered = list(enumerate(split.reader for split in _partitions.splits(readers, partition_bytes)))
    size = session.size_for(sum(map(_partitions.cost_of, readers)))
    packs = _partitions.packed(numbered, lambda pair: _partitions.cost_of(pair[1], size), size)

    def tasks(folder: Location) -> list[Any]:
        shared = delayed(hashing, traverse=False)
        return [delayed(_hashing.from_files)(delayed(pack, traverse=False), folder, shared) for pack in packs]

    return _summary(_hashing.write_parts(output, tasks, session, readers))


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
    output : path or URL
        The folder of parts, which `gpuoph.load` opens. A rerun skips the parts that are finished and still right.
    hasher : a hasher, optional
        `OnePermutationHasher()` by default.
    shingle : int, default 5
        A text is the set of its runs of this many tokens.
    unit : {"word", "char", "code", "token"}, default "word"
        What a token is. "code" keeps letter case and symbols. With "token", the rows are sequences of token ids.
    text_rule : {1, 2}, default 1
        How texts are normalised. Rule 2 also ignores invisible characters. Signatures match only under one rule.
    column : str or list of str, optional
        The column to read from a table, or a path such as "messages.content". Several make one text. Guessed by
        default.
    read_as : {"items", "vector", "bits", "text"}, optional
        What a row is: the set of its items, the places of its non-zero values, the places of its set bits, or its
        shingles. By default the values decide. It holds for a second data set too, if that can be read in the same way.
    client : distributed.Client, optional
        Dask's current scheduler by default.

    Returns
    -------
    Summary

    Raises
    ------
    ValueError, TypeError
        If an argument or a row cannot be used. The message names it.
    FormatError
        If a file cannot be read.
    BackendError
        If the back end that was asked for cannot run.

    Examples
    --------
    >>> import dask.array, gpuoph
    >>> gpuoph.dask.hash_collection(dask.array.eye(4, chunks=2), "parts").rows
    4
    """
    from dask import delayed

    hashing = _settings(hasher, Shingling(shingle, unit, text_rule))
    blocks = _collections.blocks_of(collection)
    options = ReadOptions(InputOptions(read_as=read_as), storing_policy(hashing))
    session = _session.Session(client, warn_of_data)
    options = _collections.settled(blocks, options.for_unit(unit).with_columns(column), session)

    def tasks(folder: Location) -> list[Any]:
        shared, read = delayed(hashing, traverse=False), delayed(options, traverse=False)
        return [
            delayed(_hashing.from_memory)(block, number, folder, shared, read) for number, block in enumerate(blocks)
        ]

    return _summary(_hashing.write_parts(output, tasks, session, []))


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
    paths : Files, or paths or URLs
        Files, folders or patterns.
    output : path or URL
        A file for the kept records. If it is a folder, or a str that ends in a slash, each input gets an output there.
    threshold : float, default 0.8
        The lowest Jaccard similarity that counts, above 0 and at most 1.
    against : Files, or paths or URLs, optional
        Other data, an index or signatures. Rows that resemble theirs are dropped too.
    priority : str, optional
        Which duplicate to keep: "longest", a column's name for its highest value, or "min:" and a name.
    mark : bool, default False
        Drop nothing, and add its verdict to every record.
    cluster_size : bool, default False
        Add a field to each kept record: 1 and the number of records that were dropped for it.
    report, review : path or URL, optional
        A CSV of the dropped rows, and an HTML page that shows them.
    within : str or list of str, optional
        Compare only rows that have equal values in these columns. Rows that lack a value are compared with each other.
    identical : bool, default False
        Match equal values, and not similar texts. A row that lacks a value in a named column matches nothing.
    dropped : path or URL, optional
        A file or a folder for the dropped records, as `output` is for the kept ones.
    compression_level : int, optional
        Higher is smaller and slower. It is 3 for gzip and zstd by default.
    components : bool, default False
        Keep one row of each chain of similar rows, however unlike its two ends are.
    exhaustive : bool, default False
        Miss no pair, by comparing without bands. Otherwise about 1 pair in 2,000 exactly at the threshold is missed.
    weighted : bool, default False
        Let values count: the similarity is sum(min) / sum(max) of two rows' weights.
    estimate : bool, default False
        Use the estimate `r_mat` in place of the exact similarity. The data may then be `Signatures`.
    column : str or list of str, optional
        The column to read from a table, or a path such as "messages.content". Several make one text. Guessed by
        default.
    read_as : {"items", "vector", "bits", "text"}, optional
        What a row is: the set of its items, the places of its non-zero values, the places of its set bits, or its
        shingles. By default the values decide. It holds for a second data set too, if that can be read in the same way.
    against_column : str or list of str, optional
        The same for the other data set. By default it is `column` if that data has it, and is guessed otherwise.
    shingle : int, default 5
        A text is the set of its runs of this many tokens.
    unit : {"word", "char", "code", "token"}, default "word"
        What a token is. "code" keeps letter case and symbols. With "token", the rows are sequences of token ids.
    text_rule : {1, 2}, optional
        How texts are normalised. Rule 2, the default, also ignores invisible characters. An index imposes its own.
    k : int, default 256
        The number of bins in a signature.
    seed : int, default 0
        Decides the permutation. Equal arguments give equal signatures in every release.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the work runs. All give the same result.
    partition_bytes : int, default 64 MiB
        About how much of the input one task reads.
    client : distributed.Client, optional
        Dask's current scheduler by default.
    **reading : keywords of `gpuoph.Files`

    Returns
    -------
    Cleaned

    Raises
    ------
    ValueError, TypeError
        If an argument or a row cannot be used. The message names it.
    FormatError
        If a file cannot be read.
    BackendError
        If the back end that was asked for cannot run.

    Examples
    --------
    >>> import gpuoph, pathlib
    >>> _ = pathlib.Path("a.jsonl").write_text('{"text": "a cat"}\\n{"text": "A cat!"}\\n')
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
    stages = _deduplication.Stages(_session.Session(client, job.options.reporter.notify, partition_bytes))
    return deduplication.deduplicate(job, outputs, stages).cleaned


def _named(data: Any) -> Files | None:
    if hasattr(data, "to_delayed"):
        return None
    paths = [data] if isinstance(data, str | os.PathLike) else data
    if isinstance(paths, list | tuple) and all(isinstance(path, str | os.PathLike) for path in paths):
        return files.named(paths)
    if not isinstance(data, Files):
        raise InputTypeError(f"expected files, or a Dask DataFrame, Series, Bag or Array, got {type(data).__name__}")
    return data


def nearest_neighbors(
    data: Any,
    n: int = 10,
    queries: Any = None,
    *,
    recall: float | None = None,
    measure: MeasureName = "jaccard",
    shrink: float = 0.0,
    threshold: float | None = None,
    weighted: bool = False,
    seed: int = 0,
    column: Column = None,
    read_as: str | None = None,
    against_column: Column = None,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int | None = None,
    backend: str = "auto",
    partition_bytes: int = _partitions.PARTITION_BYTES,
    client: Any = None,
) -> tuple[HostArray, HostArray]:
    """Find each row's most similar rows, on a Dask cluster. The result is that of a single process.

    The rows stay spread over the workers. This process holds the result, and a few numbers for each row.

    Parameters
    ----------
    data : Files, str, a list of str, or a Dask DataFrame, Series, Bag or Array
        Files, folders and patterns that every worker can see, or a collection whose partitions are rows.
    n : int, default 10
        How many neighbours to list.
    queries : the same kind as `data`, optional
        The rows to find neighbours for. By default they are those of `data`, each left out of its own list.
    recall : float, optional
        Find at least this share of the true neighbours, such as 0.95, and stop there. It is measured on a sample, and
        logged. A row that is as similar as a true neighbour counts as one. Similarities are exact all the same.
    measure : {"jaccard", "cosine", "dot", "dice", "containment"} or ("tversky", alpha, beta), default "jaccard"
        For rows of A and B members that share c: c / (A + B - c), c / sqrt(A B), c, 2c / (A + B), c / A, and
        c / (c + alpha (A - c) + beta (B - c)). A is the query.
    shrink : float, default 0
        Is added to the denominator, as in c / (sqrt(A B) + shrink), so that a match on few members counts for little.
        Dice becomes c / ((A + B) / 2 + shrink). Dot has no denominator, and takes none.
    threshold : float, optional
        List only neighbours that are at least this similar.
    weighted : bool, default False
        Let values count: a row's size is the sum of its weights, and two rows share the sum of the smaller ones.
        Cosine and dot are then the usual ones of two vectors, and take negative weights too.
    seed : int, default 0
        With `recall`, it alone decides the result.
    column : str or list of str, optional
        The column to read from a table, or a path such as "messages.content". Several make one text. Guessed by
        default.
    read_as : {"items", "vector", "bits", "text"}, optional
        What a row is: the set of its items, the places of its non-zero values, the places of its set bits, or its
        shingles. By default the values decide. It holds for a second data set too, if that can be read in the same way.
    against_column : str or list of str, optional
        The same for the other data set. By default it is `column` if that data has it, and is guessed otherwise.
    shingle : int, default 5
        A text is the set of its runs of this many tokens.
    unit : {"word", "char", "code", "token"}, default "word"
        What a token is. "code" keeps letter case and symbols. With "token", the rows are sequences of token ids.
    text_rule : {1, 2}, optional
        How texts are normalised. Rule 2, the default, also ignores invisible characters. An index imposes its own.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the work runs. All give the same result.
    partition_bytes : int, optional
        About how much of the files one task reads.
    client : distributed.Client, optional
        The current one by default.

    Returns
    -------
    neighbors : ndarray of int, shape (queries, n)
        Rows of `data`, the best first, and the earlier first among equals. Where fewer than n have a similarity above
        0, -1 fills up.
    similarity : ndarray of float, shape (queries, n)

    Raises
    ------
    ValueError, TypeError
        If an argument or a row cannot be used. The message names it.
    FormatError
        If a file cannot be read.
    BackendError
        If the back end that was asked for cannot run.

    Examples
    --------
    >>> import dask.bag, gpuoph
    >>> rows = dask.bag.from_sequence([{1, 2, 3}, {2, 3}, {3, 4}], npartitions=2)
    >>> gpuoph.dask.nearest_neighbors(rows, n=1)[0].tolist()
    [[1], [0], [1]]
    """
    from gpuoph._jobs.cluster.searcher import read_blocks, read_files

    texts: dict[str, Any] = {"shingle": shingle, "unit": unit, "text_rule": text_rule}
    chosen = measures.named(measure).with_shrink(shrink)
    search = SearchOptions(measure=chosen, seed=seed, backend=backend, exhaustive=True, weighted=weighted, **texts)
    request = Request.of(n, recall, threshold, search)
    options = ReadOptions(InputOptions(read_as=read_as)).with_columns(column)
    session = _session.Session(client, options.reporter.notify, partition_bytes)
    ours, asked = _named(data), None if queries is None else _named(queries)
    if queries is not None and (ours is None) != (asked is None):
        raise InputTypeError("data and queries must both be files, or both be Dask collections")
    if ours is not None:
        job = open_neighbors_job(ours, Against(asked, against_column), search, options)
        return neighbors.find(job, request, read=functools.partial(read_files, session)).nearest[:2]
    sides = [_collections.blocks_of(collection) for collection in (data, queries) if collection is not None]
    search_options = for_search(options, search)
    sample = _collections.sample_of(sides[0], search_options, session)
    against = Against(column=against_column)
    if queries is not None:
        against = against._replace(data=_collections.sample_of(sides[1], against.options_from(search_options), session))
    job = open_neighbors_job(sample, against, search, options)
    return neighbors.find(job, request, read=functools.partial(read_blocks, session, sides)).nearest[:2]
