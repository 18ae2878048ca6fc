"""Writing signature files and feature files."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from gpuoph import _features
from gpuoph._files import feature_file, row_columns, signature_file
from gpuoph._files.output import is_stream, whole_compressed_file, whole_file
from gpuoph._files.reading import Batch, Reader
from gpuoph._jobs.inputs import Hashing, Progress, hashed, template_of
from gpuoph._signatures import PackedSignatures


def _cut(signatures: Any, b: int | None, backend: str) -> Any:
    if isinstance(signatures, PackedSignatures) and b not in (None, signatures.b):
        raise ValueError(f"these signatures are already cut to {signatures.b} bits, so -b {b} cannot apply")
    return (
        signatures if b is None or isinstance(signatures, PackedSignatures) else signatures.low_bits(b, backend=backend)
    )


def write_signatures(
    readers: Sequence[Reader],
    hashing: Hashing,
    output: str | os.PathLike[str],
    b: int | None = None,
    progress: Progress = lambda reader: None,
) -> int:
    """Returns the number of rows."""
    backend = hashing.hasher._backend
    template = _cut(template_of(readers, hashing), b, backend)

    def finish(batch: Batch) -> Batch:
        batch.sets, batch.signatures = None, _cut(batch.signatures, b, backend)
        return batch

    def batches() -> Iterator[Batch]:
        return (batch for _, batch in hashed(readers, hashing, finish, progress))

    # The first batch nearly always shows which columns the file needs. If a later one needs more, start again,
    # unless the output is a stream, which cannot be taken back and so has to be surveyed first.
    extras: set[str] = set().union(*map(row_columns.needed_by, batches())) if is_stream(output) else set()
    while True:
        try:
            with contextlib.closing(batches()) as stream, whole_file(output) as file:  # type: ignore[type-var]
                first = list(itertools.islice(stream, 1))
                extras = extras.union(*map(row_columns.needed_by, first))
                return signature_file.write_batches(file, template, itertools.chain(first, stream), extras)
        except signature_file.MoreColumns as wider:
            (extras,) = wider.args


def write_features(
    readers: Sequence[Reader],
    hashing: Hashing,
    output: str,
    b: int,
    empty: str,
    progress: Progress,
    notify: Callable[[str], None],
) -> int:
    """Returns the number of rows."""
    template, backend = template_of(readers, hashing), hashing.hasher._backend
    if isinstance(template, PackedSignatures) and b > template.b:
        raise ValueError(f"these signatures keep {template.b} bits a bin, so pass -b {template.b} or less")

    def finish(batch: Batch) -> tuple[int, int, memoryview]:
        signatures: Any = batch.signatures
        values = signatures.unpack(backend=backend) if isinstance(signatures, PackedSignatures) else signatures.values
        _, indices, indptr = _features.expand_arrays(values, signatures.scheme, b, empty, backend, None)
        unlabelled = len(batch) if batch.labels is None else sum(not label for label in batch.labels)
        return len(batch), unlabelled, feature_file.lines(batch, indices, indptr)

    n_rows = n_unlabelled = 0
    with whole_compressed_file(output) as file:
        for _, (count, unlabelled, text) in hashed(readers, hashing, finish, progress):
            file.write(text)
            n_rows, n_unlabelled = n_rows + count, n_unlabelled + unlabelled
    if n_unlabelled:
        notify(f"{n_unlabelled:,} rows have no label and were given 0; --label-column names a table's column of labels")
    return n_rows
