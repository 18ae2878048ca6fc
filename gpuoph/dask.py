"""Hashing on a Dask cluster, to a folder of Parquet parts that `gpuoph.load` opens. Needs the `dask` extra.

Each worker uses its GPU if it has one. Workers must see the inputs and the folder under the same paths as the client.
A rerun skips the parts that are finished, if their input and scheme are unchanged.
"""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gpuoph._api.hashers import Hasher, OnePermutationHasher, hashing_of
from gpuoph._base import arguments
from gpuoph._base.errors import warn_of_data
from gpuoph._cluster import hashing as _hashing
from gpuoph._cluster import partitions as _partitions
from gpuoph._hashers import Hashing
from gpuoph._jobs.steps import template_of
from gpuoph._readers import finding, formats
from gpuoph._readers.reading import ReadOptions
from gpuoph._text_rule import Shingling

__all__ = ["Summary", "hash_collection", "hash_files"]


def __dir__() -> list[str]:
    return __all__


@dataclasses.dataclass(frozen=True)
class Summary:
    """The rows and the parts in the folder, and how many of the parts an earlier run had finished."""

    rows: int
    parts: int
    skipped: int


def _summary(finished: list[_hashing.Part]) -> Summary:
    for note in dict.fromkeys(note for part in finished for note in part.notes):
        warn_of_data(note)
    return Summary(sum(part.rows for part in finished), len(finished), sum(part.skipped for part in finished))


def _settings(hasher: Hasher | None, shingling: Shingling) -> Hashing:
    if not isinstance(hasher, Hasher | None):
        raise TypeError(f"hasher must be a OnePermutationHasher or KPermutationHasher, got {type(hasher).__name__}")
    return hashing_of(hasher or OnePermutationHasher()).for_texts(shingling)


def hash_files(
    paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    output: str | os.PathLike[str],
    hasher: Hasher | None = None,
    *,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int = 1,
    format: str | None = None,
    column: Any = None,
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
    """Hash files or folders, read as `gpuoph hash` reads them, on `client` or on Dask's current scheduler.

    An uncompressed file with a record to a line is cut every `partition_bytes`; any other file is one partition.
    """
    from dask import delayed

    hashing = _settings(hasher, Shingling(shingle, unit, text_rule))
    found = finding.find([paths] if isinstance(paths, str | os.PathLike) else paths)
    if not found:
        raise ValueError("no input files were given")
    if any(Path(output).resolve() in source.path.resolve().parents for source in found):
        raise ValueError(f"{output} holds an input, so it cannot be the output; write to another folder")
    options = ReadOptions(
        format=format,
        id_column=id_column,
        label_column=label_column,
        encoding=encoding,
        delimiter=delimiter,
        header=header,
        quotes=quotes,
        one_based=one_based,
        on_error=on_error,
        needs_ids=True,
        keeps_signatures=True,
        backend=hashing.backend,
    )
    readers = formats.open_all(found, options.for_unit(unit).with_columns(column))
    readers = [reader for reader in readers if not reader.is_empty] or readers[:1]
    template_of(readers, hashing)
    cut = _partitions.cuts(readers, arguments.integer("partition_bytes", partition_bytes, 1))

    def tasks(folder: Path) -> list[Any]:
        shared = delayed(hashing, traverse=False)
        return [delayed(_hashing.from_file)(reader, number, folder, shared) for number, (_, reader) in enumerate(cut)]

    return _summary(_hashing.write_parts(output, tasks, client))


def _settled(blocks: list[Any], options: ReadOptions, client: Any) -> ReadOptions:
    """What the rows are is decided once, because a partition that is empty or all missing cannot tell."""
    from dask import delayed

    for block in blocks:
        if found := delayed(_hashing.look_at)(block, delayed(options, traverse=False)).compute(scheduler=client):
            for note in found.notes:
                warn_of_data(note)
            return dataclasses.replace(options, wants=found.holds, choices=found.choices)
    return dataclasses.replace(options, wants=options.wants or "texts")


def hash_collection(
    collection: Any,
    output: str | os.PathLike[str],
    hasher: Hasher | None = None,
    *,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int = 1,
    column: Any = None,
    client: Any = None,
) -> Summary:
    """Hash a Dask Series or Bag of texts, sets or records, a DataFrame, or a dense or sparse 2-D Array."""
    from dask import delayed

    hashing = _settings(hasher, Shingling(shingle, unit, text_rule))
    if not hasattr(collection, "to_delayed"):
        raise TypeError(f"expected a Dask DataFrame, Series, Bag or Array, got {type(collection).__name__}")
    if hasattr(collection, "numblocks"):
        whole_rows = collection.rechunk({1: -1}) if collection.ndim == 2 else collection
        blocks = list(whole_rows.to_delayed().ravel())
    else:
        blocks = collection.to_delayed()
    options = _settled(
        blocks, ReadOptions(keeps_signatures=True, backend=hashing.backend).for_unit(unit).with_columns(column), client
    )

    def tasks(folder: Path) -> list[Any]:
        shared, read = delayed(hashing, traverse=False), delayed(options, traverse=False)
        return [
            delayed(_hashing.from_memory)(block, number, folder, shared, read) for number, block in enumerate(blocks)
        ]

    return _summary(_hashing.write_parts(output, tasks, client))
