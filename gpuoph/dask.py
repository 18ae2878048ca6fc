"""Hashing and de-duplication on a Dask cluster. Needs the `dask` extra.

Each worker uses its GPU if it has one. Workers must see the inputs and the folder under the same paths as the client.
A rerun skips the parts that are finished, if their input and scheme are unchanged.
"""

import dataclasses
import os
from collections.abc import Iterable
from typing import Any

from gpuoph._api import sides
from gpuoph._api.hashers import Hasher, OnePermutationHasher, hashing_of
from gpuoph._base.errors import InputError, InputTypeError, warn_of_data, without_secrets
from gpuoph._cluster import engine as _engine
from gpuoph._cluster import hashing as _hashing
from gpuoph._cluster import partitions as _partitions
from gpuoph._cluster import session as _session
from gpuoph._hashers import Hashing
from gpuoph._io.output import require_distinct, require_writable
from gpuoph._io.places import Place, locate, shown
from gpuoph._jobs import cleaning, duplicates
from gpuoph._jobs.preference import Preference
from gpuoph._jobs.records import Outputs
from gpuoph._jobs.steps import template_of
from gpuoph._readers import finding, formats
from gpuoph._readers.files import Files
from gpuoph._readers.reading import ReadOptions, files_among
from gpuoph._search.corpus import Search
from gpuoph._text_rule import Shingling

__all__ = ["Cleaned", "Summary", "deduplicate_files", "hash_collection", "hash_files"]


def __dir__() -> list[str]:
    return __all__


@dataclasses.dataclass(frozen=True)
class Summary:
    """The rows and the parts in the folder, and how many of the parts an earlier run had finished."""

    rows: int
    parts: int
    skipped: int


@dataclasses.dataclass(frozen=True)
class Cleaned:
    """The rows that were read, and how many of them were kept and dropped, or only marked."""

    rows: int
    kept: int
    dropped: int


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

    Parquet, and an uncompressed file with a record to a line, is cut every `partition_bytes`. Any other is one part.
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
        weighted=hashing.is_weighted,
    )
    readers = formats.open_all(found, options.for_unit(unit).with_columns(column))
    readers = [reader for reader in readers if not reader.is_empty] or readers[:1]
    template_of(readers, hashing)
    session = _session.on(client, partition_bytes, warn_of_data)
    numbered = list(enumerate(cut.reader for cut in _partitions.cuts(readers, partition_bytes)))
    size = session.size_for(sum(map(_partitions.cost_of, readers)))
    packs = _partitions.packed(numbered, lambda pair: _partitions.cost_of(pair[1]), size)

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
        raise InputTypeError(f"expected a Dask DataFrame, Series, Bag or Array, got {type(collection).__name__}")
    if hasattr(collection, "numblocks"):
        whole_rows = collection.rechunk({1: -1}) if collection.ndim == 2 else collection
        blocks = list(whole_rows.to_delayed().ravel())
    else:
        blocks = collection.to_delayed()
    options = ReadOptions(keeps_signatures=True, backend=hashing.backend, weighted=hashing.is_weighted)
    session = _session.on(client, _partitions.PARTITION_BYTES, warn_of_data)
    options = _settled(blocks, options.for_unit(unit).with_columns(column), session)

    def tasks(folder: Place) -> list[Any]:
        shared, read = delayed(hashing, traverse=False), delayed(options, traverse=False)
        return [
            delayed(_hashing.from_memory)(block, number, folder, shared, read) for number, block in enumerate(blocks)
        ]

    return _summary(_hashing.write_parts(output, tasks, session, []))


def deduplicate_files(
    paths: Files | str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    output: str | os.PathLike[str],
    threshold: float = 0.8,
    *,
    against: Files | str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | None = None,
    against_column: Any = None,
    priority: str | None = None,
    mark: bool = False,
    report: str | os.PathLike[str] | None = None,
    review: str | os.PathLike[str] | None = None,
    components: bool = False,
    exhaustive: bool = False,
    weighted: bool = False,
    column: Any = None,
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
    """`gpuoph dedup` on `client` or on Dask's current scheduler, with the records of a single process.

    `output` is a file, or a folder if it exists or is a str that ends in a slash; then the workers write a shard for
    each input. `mark`, `report` and `review` are the command's flags, `reading` is the keywords of `gpuoph.Files`, and
    the rest is as for `gpuoph.deduplicate`.
    """
    if not isinstance(priority, str | None):
        raise InputTypeError(
            f"on a cluster, priority must be 'longest' or a column's name, got {type(priority).__name__}"
        )
    if reading and isinstance(paths, Files):
        raise InputTypeError(f"give {', '.join(reading)} to the Files, which has input settings of its own")
    ours, other = (one if isinstance(one, Files | None) else Files(one, **reading) for one in (paths, against))
    outputs = Outputs(os.fspath(output), report and os.fspath(report), review and os.fspath(review), mark)  # type: ignore[arg-type]
    outputs.check()
    _engine.require_files(outputs)
    for name in outputs.files:
        require_writable(name)
    search = Search(
        threshold=threshold,
        k=k,
        seed=seed,
        backend=backend,
        estimate=estimate,
        exhaustive=exhaustive,
        components=components,
        weighted=weighted,
    )
    notes: list[str] = []

    def notify(note: str) -> None:
        if (note := without_secrets(note)) not in notes:
            notes.append(note)
            warn_of_data(note)

    preference, texts = Preference.of(priority), sides.Texts(shingle, unit, text_rule)
    options = ReadOptions(priority_column=preference.column, needs_ids=True, copies_records=True, notify=notify)
    plan = sides.plan(sides.Side(ours, column), sides.Side(other, against_column), search, texts, options)
    plan = duplicates.preferring(plan, preference)
    require_distinct([outputs.kept, *outputs.files], [reader.source.path for reader in files_among(plan.readers)])
    cleaning.require_possible(plan, outputs)
    decision = cleaning.deduplicate(plan, outputs, notes, _engine.on(client, notify, partition_bytes))
    return Cleaned(decision.n_rows, decision.n_rows - len(decision.drops), len(decision.drops))
