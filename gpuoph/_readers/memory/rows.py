"""Rows in memory that have no columns to choose from: matrices, tables of numbers, and columns or lists of values."""

import contextlib
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from typing import Any, cast

import numpy as np

from gpuoph._base import foreign, strings
from gpuoph._base.arrays import HostArray, on_device, row_slices, spans_of, to_device, to_host
from gpuoph._base.errors import InputError, InputTypeError
from gpuoph._core.sets import DeviceSets, SetBatch, Sets, integer_array
from gpuoph._hashing.batch import Batch
from gpuoph._readers import records
from gpuoph._readers.memory import frames, samples
from gpuoph._readers.memory.sequences import BATCH_IDS, DEVICE_ITEMS, scale
from gpuoph._readers.options import ReadOptions
from gpuoph._readers.policies import grouping, sets
from gpuoph._readers.policies.survey import SAMPLE_ROWS
from gpuoph._readers.reader import LazyBatch, Reader, SampleRow, ready
from gpuoph._readers.records import Content, Reading, Selection
from gpuoph._readers.values import matrices, objects, rule
from gpuoph._readers.values.kinds import Kind, kind_of

_ROW_COST = 64  # in ids
_SLICE_IDS = 1 << 21
_DEVICE_CELLS = 1 << 10  # of a sample, which has to be downloaded
_SHARED = "rows"  # the key of the reading that the partitions of one collection share


class RowsReader(Reader):
    """The rule is asked at once, and the rows are converted when they are first needed."""

    def __init__(self, data: Any, options: ReadOptions) -> None:
        super().__init__(options)
        self.data = data
        self.select(options.choices.get(_SHARED) or Selection(Content(((),), self._decide())))
        if self.holds:
            options.choices[_SHARED] = self.selection

    def _decide(self) -> Reading:
        raise NotImplementedError

    def _convert(self, data: Any, weighted: bool) -> SetBatch:
        raise NotImplementedError

    def _head(self) -> Any:
        return self.data[: samples.MOST_ROWS]

    @functools.cached_property
    def sets(self) -> SetBatch:
        """Their ids are checked later, by the pass that hashes them, and on the device their offsets too."""
        return self._convert(self.data, self.options.policy.weighted)

    @functools.cached_property
    def _checked(self) -> SetBatch:
        return DeviceSets.of(self.sets) if on_device(self.sets.ids) else self.sets

    @property
    def is_on_device(self) -> bool:  # type: ignore[override]
        return on_device(self.sets.ids)

    @property
    def most_ahead(self) -> int:  # type: ignore[override]
        return 2 if self.is_on_device else Reader.most_ahead  # the device and the stream belong to this thread

    def sample_rows(self) -> list[SampleRow]:
        if self.sets.values is None and not on_device(self.sets.ids):
            with contextlib.suppress(InputError, InputTypeError):  # values that are no weights
                return samples.of_sets(self._convert(self._head(), weighted=True))
        return samples.of_sets(self._checked)

    def lazy_batches(self) -> Iterator[LazyBatch]:
        sets = self._checked
        if isinstance(sets, DeviceSets):
            spans = (
                spans_of(np.diff(sets.offsets), DEVICE_ITEMS) if self.options.policy.in_order else [slice(0, len(sets))]
            )
            return (ready(Batch(sets=sets[rows])) for rows in spans)
        row_size = _ROW_COST + len(sets.ids) // max(1, len(sets))
        spans = row_slices(len(sets), row_size, BATCH_IDS * scale(self.options))
        return (functools.partial(self._batch, rows) for rows in spans)

    def _batch(self, rows: slice) -> Batch:
        return Batch(sets=self.sets[rows])


class _StoredReader(RowsReader):
    """`Sets`, or a sparse matrix."""

    def _decide(self) -> Reading:
        if isinstance(self.data, Sets | SetBatch):
            return rule.of_format("items", "sets of ids", self.options)
        return rule.of_format("vector", "the entries of a sparse matrix", self.options, self.data.shape[-1])

    def _head(self) -> Any:
        return self.data

    def _convert(self, data: Any, weighted: bool) -> SetBatch:
        return cast(SetBatch, matrices.from_stored(data, weighted))


class SlicedReader(Reader):
    """A matrix that is not in memory, and gives SciPy's rows when it is sliced, as AnnData's backed X does."""

    def __init__(self, matrix: Any, options: ReadOptions) -> None:
        super().__init__(options)
        self._matrix = matrix
        self.read_as(rule.of_format("vector", "the entries of a sparse matrix", options, matrix.shape[1]))

    @staticmethod
    def takes(data: Any) -> bool:
        is_matrix = len(getattr(data, "shape", ())) == 2 and hasattr(data, "__getitem__")
        return is_matrix and hasattr(type(data[0:1]), "tocoo")

    def _rows(self, start: int, count: int) -> SetBatch:
        rows = self._matrix[start : min(start + count, self._matrix.shape[0])]
        return matrices.from_sparse(rows, self.options.policy.weighted)

    def sample_rows(self) -> list[SampleRow]:
        return samples.of_sets(self._rows(0, samples.MOST_ROWS))

    def lazy_batches(self) -> Iterator[LazyBatch]:
        # Any rows of a matrix that is stored by columns cost as much to read as all of them.
        start, count = 0, self._matrix.shape[0] if getattr(self._matrix, "format", None) == "csc" else SAMPLE_ROWS
        while start < self._matrix.shape[0]:
            yield ready(Batch(sets=(sets := self._rows(start, count))))
            start += count
            count = max(1, min(4 * count, _SLICE_IDS * count // (len(sets.ids) + _ROW_COST * count)))


def _head_of(matrix: Any, most_cells: int) -> HostArray:
    head = matrix[: min(SAMPLE_ROWS, max(2, most_cells // max(1, matrix.shape[1])))]
    return head.astype(float).filled(np.nan) if np.ma.is_masked(head) else to_host(head)


class _DenseReader(RowsReader):
    def _decide(self) -> Reading:
        matrix, options = self.data, self.options
        if not on_device(matrix):
            return rule.of_matrix(_head_of(matrix, rule.MOST_CELLS), options)
        # A look at the first rows makes the caller wait, so it is taken only where it could change something.
        may_be_misread = (
            matrix.dtype.kind in "iu"
            and options.policy.may_wait
            and not (options.input.read_as or options.policy.in_order)
        )
        if may_be_misread or (options.input.read_as == "bits" and matrix.dtype == np.int64):
            return rule.of_matrix(_head_of(matrix, _DEVICE_CELLS), options)
        return rule.of_matrix(np.zeros((0, matrix.shape[1]), matrix.dtype), options)

    def _convert(self, data: Any, weighted: bool) -> SetBatch:
        if self.options.policy.in_order and on_device(data):  # whose ids the kernels check
            indptr = to_device(np.arange(len(data) + 1) * data.shape[1])
            return SetBatch(indptr, integer_array("token ids", data.ravel()))
        return matrices.from_dense(data, self.reading, self.options.policy.backend, weighted)


class _FrameReader(RowsReader):
    """A table of nothing but numbers and truth values."""

    def _decide(self) -> Reading:
        if self.options.input.read_as == "bits":  # a null would make floats of a column, and has no bits
            self.data = frames.without_nulls(self.data)
        head = frames.as_matrix(self.data[: max(3, min(SAMPLE_ROWS, rule.MOST_CELLS // max(1, self.data.shape[1])))])
        reading, names, rows = rule.of_matrix(head, self.options), frames.names_of(self.data), head.tolist()
        if reading.is_asked:
            return reading
        of_columns = grouping.note_on(names, rows, self.options) or sets.of_row_names(names, rows, self.options)
        return reading._replace(doubt=of_columns or reading.doubt)

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        return frames.labels_of(self.data)

    def _convert(self, data: Any, weighted: bool) -> SetBatch:
        return frames.to_sets(data, self.reading, self.options.policy.backend, weighted)


class _ArrowReader(RowsReader):
    def _decide(self) -> Reading:
        from gpuoph._readers.memory import arrow_values

        column = self.data.drop_null() if self.data[:1].null_count and not self.data.type.num_fields else self.data
        start = next((start for start in range(0, len(column), 32) if column[start : start + 32].null_count < 32), 0)
        return rule.of_values(arrow_values.first_values(column[start:]), "row", self.options)

    def _convert(self, data: Any, weighted: bool) -> SetBatch:
        from gpuoph._readers.values import arrow

        return arrow.to_sets(data, self.reading, self.options.policy.backend, weighted)


class _ObjectsReader(RowsReader):
    def _decide(self) -> Reading:
        later = filter(rule.has_value, itertools.islice(self.data, SAMPLE_ROWS, None))
        sample = list(self.data[:SAMPLE_ROWS])
        sample += itertools.islice(later, SAMPLE_ROWS - sum(map(rule.has_value, sample)))
        reading = rule.of_values(sample, "row", self.options)
        if reading.how == "vector" and not reading.is_asked and len(self.data) > SAMPLE_ROWS:
            lengths = 0, reading.width  # all the rows are at hand, and one of another length shows that they are sets
            if odd := [row for row in self.data if kind_of(row) is Kind.LIST and len(row) not in lengths][:1]:
                return rule.of_values(sample + odd, "row", self.options)
        return reading

    def _convert(self, data: Any, weighted: bool) -> SetBatch:
        if self.options.policy.in_order and any(isinstance(row, Set | Mapping) for row in data):
            raise InputTypeError("the unit 'token' needs sequences of token ids, and a set or a mapping has no order")
        return objects.to_sets(data, self.reading, self.options.policy.backend, weighted)


def _of_array(array: Any, options: ReadOptions) -> RowsReader:
    if array.dtype.kind in "OUST" and array.ndim == 1:
        return _ObjectsReader(array, options)
    if array.ndim != 2:
        raise InputError(f"a dense matrix must have two dimensions, got shape {array.shape}; one set of ids is [ids]")
    if array.dtype.kind in "biufc":
        return _DenseReader(np.asarray(array) if isinstance(array, np.matrix) else array, options)
    if (numbers := objects.as_numbers(array)) is not None and options.input.read_as != "items":
        return _DenseReader(numbers, options)
    if options.input.read_as != "items":
        raise InputTypeError(
            f"a dense matrix must hold numbers, got dtype {array.dtype}; for tokens, pass read_as='items'"
        )
    return _ObjectsReader(
        [[cell for cell in row if not isinstance(cell, str) or cell] for row in array.tolist()], options
    )


def _held(rows: Iterable[Any]) -> Sequence[Any]:
    """A row that is an iterator can be read only once, and the rule looks at it too."""
    own = rows if isinstance(rows, list | tuple) else list(rows)
    if any(issubclass(kind, Iterator) for kind in set(map(type, own))):
        return [list(row) if isinstance(row, Iterator) else row for row in own]
    return own


def holds_objects(column: Any) -> bool:
    """Whether it is a Polars column of Python's objects, which Arrow cannot hold."""
    return str(getattr(column, "dtype", "")) == "Object"


def open_rows(data: Any, options: ReadOptions) -> RowsReader | SlicedReader:
    if isinstance(data, Sets | SetBatch):
        return _StoredReader(data, options)
    if isinstance(data, list | tuple):
        return _ObjectsReader(_held(data), options)
    if hasattr(type(data), "tocoo") or foreign.is_sparse_tensor(data):
        return _StoredReader(foreign.as_csr(data) if foreign.is_tensor(data) else data, options)
    if strings.is_arrow_like(data):
        return (
            _ObjectsReader(list(data), options)
            if holds_objects(data)
            else _ArrowReader(strings.as_arrow(data), options)
        )
    if hasattr(getattr(data, "dtype", None), "pyarrow_dtype") and getattr(data, "ndim", None) == 1:
        return _ArrowReader(getattr(data, "array", data).__arrow_array__(), options)
    if frames.holds_only_numbers(data):
        return _FrameReader(data, options)
    if foreign.is_array(data) and not hasattr(data, "scheme"):  # signatures are no matrix of sets
        return _of_array(data if np.ma.isMaskedArray(data) else foreign.as_array(data), options)
    if SlicedReader.takes(data):
        return SlicedReader(data, options)
    if isinstance(data, str | bytes | Mapping) or not isinstance(data, Iterable):
        raise InputTypeError(
            f"cannot hash a {type(data).__name__}: pass a sparse or dense matrix, Sets, or a list of collections "
            "(for texts, call hash_text; for a file, pass gpuoph.Files(name))"
        )
    return _ObjectsReader(_held(data), options)


def texts_of(reader: RowsReader) -> Any:
    """Of rows that the rule has found to be texts."""
    data = reader.data
    if strings.is_arrow_like(data) and not data.type.num_fields:
        return data
    if not reader.reading.is_asked:
        return data
    return map(records.text_of, data.to_pylist() if strings.is_arrow_like(data) else data)
