"""Parquet: a table with a column of texts or lists."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gpuoph._base import strings
from gpuoph._base.arrays import HostArray
from gpuoph._batch import Batch
from gpuoph._io.decoding import BLOCK
from gpuoph._io.sources import Source, damage_reported
from gpuoph._readers import columns
from gpuoph._readers.conversion import from_arrow_lists
from gpuoph._readers.reading import FileReader, Job, ReadOptions, ready
from gpuoph._readers.signature_reader import SignatureReader
from gpuoph._store import signature_file

_MOST_ROWS = 1 << 16


class ParquetReader(FileReader):
    FORMAT = "parquet"

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        with damage_reported(source.name, pa.ArrowException):
            self.schema = pq.read_schema(source.path)
        sample: dict[str, list[Any]] = {name: [] for name in self.schema.names}
        if options.column is None and not any(map(columns.is_content_name, sample)):
            wordy = [field.name for field in self.schema if "string" in str(field.type) and not field.type.num_fields]
            for batch in self.batches(wordy, BLOCK):
                sample |= batch.slice(0, columns.SAMPLE_ROWS).to_pydict()
                break
        self._columns = columns.choose(sample, options)
        self.column, self.has_ids = self._columns.content, bool(self._columns.name)
        self.holds = "sets" if hasattr(self.schema.field(self.column).type, "value_field") else "texts"

    @classmethod
    def open(cls, source: Source, options: ReadOptions) -> FileReader:
        source = source.seekable()
        with damage_reported(source.name, pa.ArrowException):
            is_ours = signature_file.SCHEME_KEY in (pq.read_metadata(source.path).metadata or {})
        return SignatureReader(source, options) if is_ours else cls(source, options)

    def layout(self) -> object:
        return ", ".join(f"{field.name}: {field.type}" for field in self.schema)

    def batches(self, names: list[str] | None, size: int) -> Iterator[Any]:
        """Batches of about `size` bytes, however large the row groups are."""
        with self.source.open() as stream, damage_reported(self.source.name, pa.ArrowException):
            file = pq.ParquetFile(stream, buffer_size=BLOCK, pre_buffer=False, page_checksum_verification=True)
            for number in range(file.num_row_groups):
                group = file.metadata.row_group(number)
                # Repeated long texts take little room in a dictionary, so a row counts as at least 512 bytes.
                n_rows = min(_MOST_ROWS, max(1, size // max(512, group.total_byte_size // max(1, group.num_rows))))
                yield from file.iter_batches(n_rows, [number], names, use_threads=False)

    def jobs(self) -> Iterator[Job]:
        content, name, label = self._columns
        for table in self.batches(list({column for column in self._columns if column}), BLOCK):
            batch = Batch(names=columns.as_names(table[name].to_pylist()) if name else None)
            batch.labels = columns.as_labels(table[label].to_pylist()) if label else None
            if self.holds == "sets":
                batch.sets = from_arrow_lists(table[content], self.options.backend)
            else:
                batch.texts = strings.from_arrow(self._as_strings(table[content]))
            yield ready(batch)

    def _as_strings(self, column: Any) -> Any:
        try:
            return column.cast(pa.large_string()) if "binary" in str(column.type) else column
        except pa.ArrowInvalid:
            raise self.error(f"column {self.column!r} holds bytes that are not UTF-8") from None

    @classmethod
    def write_kept(cls, readers: Sequence[Self], keeps: Sequence[HostArray], file: Any) -> None:
        schema = readers[0].schema
        index = (schema.pandas_metadata or {}).get("index_columns")
        if index and isinstance(index[0], dict):  # a range of row numbers, which no longer holds
            described = json.dumps(schema.pandas_metadata | {"index_columns": []})
            schema = schema.with_metadata(schema.metadata | {b"pandas": described})
        with pq.ParquetWriter(file, schema, write_page_checksum=True) as writer:
            for reader, keep in zip(readers, keeps, strict=True):
                for table in reader.batches(None, 32 * BLOCK):
                    verdicts, keep = keep[: len(table)], keep[len(table) :]
                    # Slices, because Arrow cannot filter every type.
                    runs = np.flatnonzero(np.diff(verdicts, prepend=False, append=False)).reshape(-1, 2).tolist()
                    if runs:
                        kept = pa.Table.from_batches([table.slice(start, end - start) for start, end in runs])
                        writer.write_table(pa.Table.from_arrays(kept.combine_chunks().columns, schema=schema))
