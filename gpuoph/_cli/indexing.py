"""`gpuoph index` and `gpuoph search`."""

import dataclasses
from typing import Any

from gpuoph._base import arguments
from gpuoph._base.errors import InputError, counted
from gpuoph._cli.options import Common, Grouping
from gpuoph._cli.run import Run
from gpuoph._core.scheme import WEIGHTED
from gpuoph._io.locks import locked
from gpuoph._jobs import indexing
from gpuoph._readers.formats import registry
from gpuoph._readers.reader import ReadOptions
from gpuoph._readers.records import Content
from gpuoph._search.index import LSHIndex, columns_of, restored
from gpuoph._store import index_file


def _open_or_create(folder: str, shape: dict[str, Any], backend: str) -> LSHIndex:
    index_file.require_place(folder)
    index_file.require_writable(folder)
    given = {name: value for name, value in shape.items() if value is not None}
    if not index_file.is_index(folder):
        return LSHIndex(**given, backend=backend)
    index = restored(LSHIndex(backend=backend), folder, verify=False, to_extend=True)
    for name, value in given.items():
        if getattr(index, name) != value:
            raise InputError(f"{folder} was made with {name} {getattr(index, name)}, but {name} {value} was asked for")
    return index


def _options_for(run: Run, index: LSHIndex) -> ReadOptions:
    if index.scheme is None:
        return run.options
    options, remembered = run.options.for_unit(index.scheme.unit or ""), Content.from_stored(columns_of(index))
    if remembered and remembered.group_by and not (options.group_by or options.read_as):
        options = dataclasses.replace(options, group_by=remembered.group_by, read_as_is_optional=True)
    return dataclasses.replace(options, weighted=index.scheme.kind == WEIGHTED, remembered=remembered)


def index(
    inputs: list[str],
    folder: str,
    shape: dict[str, Any],
    no_ids: bool,
    id_prefix: str,
    grouping: Grouping,
    common: Common,
) -> None:
    with Run(common, group_by=grouping.group_by) as run, locked(folder):
        target = _open_or_create(folder, shape, common.backend)
        readers, before = run.open(inputs, _options_for(run, target)), len(target)
        run.require_agreement(target.scheme, "the index was")
        indexing.extend(target, readers, run.hashing, not no_ids, id_prefix)
        if len(target) > before or not index_file.is_index(folder):
            target.save(folder)
        added = counted(len(target) - before, "row")
        run.summarise(readers, f"Added {added} to {folder}, which now has {len(target):,}", added=len(target) - before)


def search(
    folder: str,
    queries: list[str],
    output: str,
    threshold: float | None,
    top_k: int | None,
    grouping: Grouping,
    common: Common,
) -> None:
    arguments.fraction("threshold", threshold or 0, allow_zero=True)
    with Run(common, group_by=grouping.group_by) as run:
        target = LSHIndex.load(folder, backend=common.backend)
        if index_file.is_part_of(output, folder):
            raise InputError(f"{output} is both the index and the output; write to another file")
        run.expect_outputs(output)
        registry.require_fitting_name(output, "csv", [".csv"])
        readers = run.open(queries, _options_for(run, target))
        run.require_agreement(target.scheme, "the index was")
        found = indexing.write_matches(target, readers, run.hashing, indexing.Wanted(threshold, top_k), output)
        run.summarise(
            readers,
            f"Found {counted(found.n_matches, 'match')} for {counted(found.n_queries, 'row')}",
            matches=found.n_matches,
        )
