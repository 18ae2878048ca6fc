"""Signatures in Parquet. docs/formats.md describes the file."""

import dataclasses
import itertools
import json
import os
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gpuoph import _threads
from gpuoph._arrays import HostArray, stack_rows
from gpuoph._backends import packed_width
from gpuoph._errors import FormatError
from gpuoph._files import row_columns, sources
from gpuoph._files.output import whole_file
from gpuoph._files.reading import Batch
from gpuoph._files.sources import Source, damage_reported
from gpuoph._scheme import EMPTY, Scheme
from gpuoph._signatures import PackedSignatures, Signatures, require_comparable

FORMAT_VERSION = 1
SCHEME_KEY = b"gpuoph"
_CONTENT_KEY = b"gpuoph.content"
_GROUP_WORDS = 1 << 21

Stored: TypeAlias = Signatures | PackedSignatures


class MoreColumns(Exception):
    """A batch says something about its rows that the file being written has no column for."""


def _description(template: Stored) -> bytes:
    b = template.b if isinstance(template, PackedSignatures) else None
    return json.dumps({"format": FORMAT_VERSION, "scheme": dataclasses.asdict(template.scheme), "b": b}).encode()


def _values_column(template: Stored) -> str:
    return "packed" if isinstance(template, PackedSignatures) else "signature"


def _tables(template: Stored, batches: Iterable[Batch], schema: Any, extras: set[str]) -> Iterator[Any]:
    for batch in batches:
        assert batch.signatures is not None
        require_comparable(template, batch.signatures, type(template))
        if not (needed := row_columns.needed_by(batch)) <= extras | {"label" if "labels" in extras else ""}:
            raise MoreColumns(extras | needed)
        array = batch.signatures._array
        words = pa.Array.from_buffers(pa.uint32(), array.size, [None, pa.py_buffer(array.reshape(-1))])
        lists = pa.FixedSizeListArray.from_arrays(words, type=schema.types[0])
        yield pa.Table.from_arrays([lists, *row_columns.arrays(batch, extras)], schema=schema)


def _row_groups(tables: Iterable[Any], schema: Any, size: int) -> Iterator[Any]:
    """Of a fixed size, so that the file's bytes do not depend on the batching."""
    pending = pa.Table.from_batches([], schema)
    for table in tables:
        pending = pa.concat_tables([pending, table])
        while len(pending) >= size:
            yield pending.slice(0, size).combine_chunks()
            pending = pending.slice(size)
    if len(pending):
        yield pending.combine_chunks()


def _words(table: Any, name: str) -> HostArray:
    lists = table[name].chunk(0)
    width, words = lists.type.list_size, lists.values
    start = 4 * (words.offset + lists.offset * width)
    return np.frombuffer(words.buffers()[1], np.uint32, len(lists) * width, start).reshape(-1, width)


def write_batches(file: Any, template: Stored, batches: Iterable[Batch], extras: set[str]) -> int:
    """Returns the number of rows."""
    name, width, description = _values_column(template), template._array.shape[1], _description(template)
    list_type = pa.list_(pa.field("element", pa.uint32(), nullable=False), width)
    schema = pa.schema([pa.field(name, list_type, False), *row_columns.fields(extras)], {SCHEME_KEY: description})
    groups = _row_groups(_tables(template, batches, schema, extras), schema, max(1, _GROUP_WORDS // width))
    first = list(itertools.islice(groups, 1))
    # Filled bins are random bits, so compression is worth its time only where most bins are empty.
    is_sparse = any(np.mean(_words(group, name) == EMPTY) > 0.5 for group in first)
    options = {"use_dictionary": False, "write_statistics": False, "write_batch_size": 1 << 15}
    n_rows, checksum = 0, zlib.crc32(description)
    codec = "snappy" if is_sparse else "none"
    with pq.ParquetWriter(file, schema, compression=codec, write_page_checksum=True, **options) as writer:

        def write(group: Any) -> None:
            nonlocal n_rows, checksum
            writer.write_table(group, len(group))
            n_rows, checksum = n_rows + len(group), zlib.crc32(_words(group, name).data, checksum)

        _threads.consume(write, itertools.chain(first, groups))
        writer.add_key_value_metadata({_CONTENT_KEY: json.dumps({"rows": n_rows, "crc32": checksum})})
    return n_rows


def save(signatures: Any, path: str | os.PathLike[str]) -> None:
    with whole_file(os.path.join(".", path)) as file:
        write_batches(file, signatures[:0], [Batch(signatures=signatures)], set())


def _damage_reported(source: Source) -> Any:
    return damage_reported(source.name, pa.ArrowException, ValueError, TypeError, LookupError, AttributeError)


def _template(source: Source, metadata: dict[bytes, bytes] | None) -> Stored:
    if SCHEME_KEY not in (metadata or {}) or not metadata:
        raise FormatError(f"{source.name}: not a signature file: its Parquet metadata holds no gpuoph scheme")
    description = json.loads(metadata[SCHEME_KEY])
    if description["format"] != FORMAT_VERSION:
        raise FormatError(
            f"{source.name}: format version {description['format']} is newer than this release reads; upgrade gpuoph"
        )
    if _CONTENT_KEY not in metadata:
        raise FormatError(f"{source.name}: the file was altered: its checksum is missing")
    scheme, b = Scheme(**description["scheme"]), description["b"]
    if b is None:
        return Signatures(np.empty((0, scheme.k), np.uint32), scheme)
    return PackedSignatures(np.empty((0, packed_width(scheme.k, b)), np.uint32), scheme, b)


def read_template(source: Source) -> Stored:
    """No rows, but the file's scheme."""
    with _damage_reported(source):
        return _template(source, pq.read_metadata(source.path).metadata)


def extra_columns(source: Source) -> set[str]:
    return set(pq.read_schema(source.path).names[1:])


def read_batches(source: Source, with_extras: bool = True) -> Iterator[Batch]:
    """Page checksums guard the data as it is read; the file's own also covers the scheme and the order of the rows."""
    with source.open() as stream, _damage_reported(source):
        file = pq.ParquetFile(stream, page_checksum_verification=True)
        metadata = file.metadata.metadata
        template = _template(source, metadata)
        name, width = _values_column(template), template._array.shape[1]
        n_rows, checksum = 0, zlib.crc32(metadata[SCHEME_KEY])
        for number in range(file.num_row_groups):
            table = file.read_row_group(number, use_threads=False).combine_chunks()
            array = _words(table, name).reshape(len(table), width)
            n_rows, checksum = n_rows + len(array), zlib.crc32(array.data, checksum)
            yield Batch(signatures=template._with_rows(array), **row_columns.read(table) if with_extras else {})
        content = json.loads(metadata[_CONTENT_KEY])
        if (n_rows, checksum) != (content["rows"], content["crc32"]):
            raise FormatError(f"{source.name}: the file was altered: its checksum does not match")


def load(path: str | os.PathLike[str]) -> Any:
    """Open what `save`, `gpuoph hash` or `gpuoph.dask` wrote: a file, or a folder of parts.

    Returns Signatures, or PackedSignatures if those were saved. A damaged or altered file raises FormatError.
    """
    files = [source.seekable() for source in sources.find([os.path.join(".", path) if path == "-" else path])]
    templates = [read_template(source) for source in files]
    for template in templates:
        require_comparable(templates[0], template, type(templates[0]))
    batches = (batch.signatures for source in files for batch in read_batches(source, with_extras=False))
    array = stack_rows((batch._array for batch in batches if batch is not None), templates[0]._array.shape[1])
    return templates[0]._with_rows(array if array.flags.writeable else array.copy())
