"""What the formats that hold Arrow tables share."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import pyarrow as pa

from gpuoph._base.errors import FormatError
from gpuoph._batch import Batch
from gpuoph._io.decoding import BLOCK
from gpuoph._io.sources import Source, damage_reported
from gpuoph._readers import arrow_values, columns, schemas
from gpuoph._readers.reading import FileReader, Job, ReadOptions, Verdicts


class ColumnarReader(FileReader):
    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        with damage_reported(source.name, pa.ArrowException):
            self.schema, self.is_empty = self._describe()
        self.field_names = set(self.schema.names)
        self.partitions = {key: value for key, value in source.partitions.items() if key not in self.field_names}
        example = arrow_values.example_of(self.schema) | dict.fromkeys(self.partitions, "")
        self.select(columns.choose(frozenset(example), self._sample, options, example))

    def _describe(self) -> tuple[Any, bool]:
        """The schema, and whether there are no rows."""
        raise NotImplementedError

    def batches(self, names: list[str] | None, size: int) -> Iterator[Any]:
        """Record batches of about `size` bytes, with those columns or with all."""
        raise NotImplementedError

    def writer(self, file: Any, schema: Any) -> Any:
        """A context that has write_table."""
        raise NotImplementedError

    def _sample(self) -> list[dict[str, Any]]:
        first = next(self.batches(arrow_values.telling_columns(self.schema), 4 * BLOCK), None)
        return [] if first is None else arrow_values.sample_of(first)

    def with_partitions(self, batch: Any) -> Any:
        for key, value in self.partitions.items():
            batch = batch.append_column(key, pa.repeat(pa.scalar(value, pa.string()), len(batch)))
        return batch

    def _batch(self, table: Any) -> Batch:
        return arrow_values.batch_of(self.with_partitions(table), self.selection, self.options.backend)

    def jobs(self) -> Iterator[Job]:
        names = [name for name in self.selection.top_names if name not in self.partitions]
        return (functools.partial(self._batch, table) for table in self.batches(names, BLOCK))

    @classmethod
    def joint_schema(cls, readers: Sequence[Self]) -> Any:
        """A folder's name such as lang=en is a column of its files, and one file has no other place to keep it."""
        try:
            schema = schemas.unified([reader.schema for reader in readers])
        except ValueError as error:
            files = f"{readers[0].source.name} and the {len(readers) - 1:,} after it"
            raise FormatError(f"{files} cannot be written as one file ({error}); -o DIR/ keeps them apart") from None
        for key in dict.fromkeys(key for reader in readers for key in reader.partitions if key not in schema.names):
            values = [value for reader in readers if (value := reader.partitions.get(key)) is not None]
            are_numbers = all(_is_integer(value) for value in values)
            schema = schema.append(pa.field(key, pa.int64() if values and are_numbers else pa.string()))
        return schema

    @classmethod
    def require_joinable(cls, readers: Sequence[Self]) -> None:
        cls.joint_schema(readers)

    def as_shard(self) -> None:
        self.partitions = {}

    @classmethod
    def write_kept(cls, readers: Sequence[Self], verdicts: Sequence[Verdicts], file: Any) -> None:
        schema = schemas.for_output(cls.joint_schema(readers), verdicts[0].marks)
        with readers[0].writer(file, schema) as writer:
            for reader, own in zip(readers, verdicts, strict=True):
                start = 0
                for batch in reader.batches(None, 32 * BLOCK):
                    rows, start = own.rows(slice(start, start + len(batch))), start + len(batch)
                    with reader.blamed():
                        table = schemas.written(reader.with_partitions(batch), rows, schema)
                    if len(table):
                        writer.write_table(table)


def _is_integer(text: str) -> bool:
    """And would be written the same way again, unlike 007."""
    return text.isascii() and text.removeprefix("-").isdigit() and len(text) < 19 and str(int(text)) == text
