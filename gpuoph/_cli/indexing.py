"""`gpuoph index` and `gpuoph search`."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpuoph import _arguments
from gpuoph._cli.options import Common
from gpuoph._cli.run import Run, counted
from gpuoph._files import index_file, report_file
from gpuoph._files.output import whole_compressed_file
from gpuoph._files.reading import Reader
from gpuoph._jobs.inputs import hashed, held_by, template_of
from gpuoph._scheme import require_same
from gpuoph._search.index import LSHIndex


def _batches_for(index: LSHIndex, run: Run, readers: Sequence[Reader]) -> Iterator[Any]:
    """Hashed as the index's own rows were."""
    hashing, holds = run.hashing, held_by(readers)
    if index.scheme is not None:
        run.require_agreement(index.scheme, "the index was")
        if not any(reader.holds for reader in readers):
            return
        if holds != "signatures":
            if (holds == "texts") != (index.scheme.unit is not None):
                raise ValueError(f"the input holds {holds}, but the index was not made from {holds}; see --format")
            hashing = run.hashing_for(index.scheme)
    for _, batch in hashed(readers, hashing, progress=run.progress):
        if index.scheme is not None and index.scheme.densified and holds != "signatures":
            batch.signatures = batch.signatures.densify()
        require_same(index.scheme or batch.signatures.scheme, batch.signatures.scheme)
        yield batch


def _open_or_create(folder: str, shape: dict[str, Any], backend: str) -> LSHIndex:
    index_file.require_place(folder)
    given = {name: value for name, value in shape.items() if value is not None}
    if not os.path.exists(os.path.join(folder, index_file.FILE_NAME)):
        return LSHIndex(**given, backend=backend)
    index = LSHIndex.load(folder, backend=backend)
    for name, value in given.items():
        if getattr(index, name) != value:
            raise ValueError(f"{folder} was made with {name} {getattr(index, name)}, but {name} {value} was asked for")
    return index


def index(inputs: list[str], folder: str, shape: dict[str, Any], no_ids: bool, common: Common) -> None:
    with Run(common) as run, index_file.locked(folder):
        target = _open_or_create(folder, shape, common.backend)
        readers, before = run.open(inputs, []), len(target)
        if target.scheme is None and any(reader.holds for reader in readers):
            target.add(template_of(readers, run.hashing))
        for batch in _batches_for(target, run, readers):
            try:
                target.add(batch.signatures, None if no_ids else batch.names)
            except ValueError as error:
                raise ValueError(
                    f"{error}; keys are the rows' ids (see --id-column), or numbers with --no-ids"
                ) from None
        target.save(folder)
        run.summarise(
            readers, f"Added {counted(len(target) - before, 'row')} to {folder}, which now has {len(target):,}"
        )


def search(
    folder: str, queries: list[str], output: str, threshold: float | None, top_k: int | None, common: Common
) -> None:
    least = _arguments.fraction("threshold", threshold or 0, allow_zero=True)
    with Run(common) as run:
        target = LSHIndex.load(folder, backend=common.backend)
        if os.path.realpath(output) == os.path.realpath(os.path.join(folder, index_file.FILE_NAME)):
            raise ValueError(f"{output} is both the index and the output; write to another file")
        readers = run.open(queries, [output])
        has_ids = any(reader.has_ids for reader in readers)
        n_queries = n_matches = 0
        with whole_compressed_file(output) as file:
            file.write(b"query,key,similarity" + b",query_id" * has_ids + b"\n")
            for batch in _batches_for(target, run, readers):
                found = target.top_k(batch.signatures, top_k) if top_k else target.query(batch.signatures, threshold)
                query, key, similarity = (array[found.similarity >= least] for array in found)
                columns: report_file.Columns = {"query": query + n_queries, "key": key, "similarity": similarity}
                if has_ids:
                    columns["query_id"] = (
                        np.full(len(query), "", object) if batch.names is None else (batch.names, query)
                    )
                report_file.write(file, columns, header=False)
                n_queries, n_matches = n_queries + len(batch), n_matches + len(query)
        run.summarise(readers, f"Found {counted(n_matches, 'match')} for {counted(n_queries, 'row')}")
