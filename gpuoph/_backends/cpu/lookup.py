"""An index's steps for a single row, with their arrays and calls made ready once."""

import struct
from collections.abc import Sequence

import numpy as np

from gpuoph._backends.cpu import signatures
from gpuoph._backends.cpu.native import GAVE_UP, Arguments, library
from gpuoph._base.arrays import HostArray
from gpuoph._core.seeds import Donors

_MOST_CANDIDATES = 2048
_SEGMENT = np.dtype([("n_rows", "i8"), ("values", "u8"), ("tables", "u8"), ("is_alive", "u8")])
_CANDIDATE = np.dtype([("segment", "i8"), ("row", "i8"), ("similarity", "f8")])
_FIELDS = struct.Struct("qqd")  # of a candidate, which NumPy is slower to take apart


class RowLookup:
    def __init__(self, donors: Donors, bands: int, rows: int, bits: int) -> None:
        self._row = np.empty((1, len(donors.offsets)), np.uint32)
        self._hashes = np.zeros(bands + 1, np.uint64)
        self._target, self._least = np.zeros(1, np.int64), np.zeros(1)
        self._found = np.zeros(_MOST_CANDIDATES, _CANDIDATE)
        self._bytes = self._found.view(np.uint8).data
        self._scratch = Arguments(np.zeros(bands, np.int64), np.zeros(3 * _MOST_CANDIDATES, np.int64))
        rule = signatures.described_donors(donors), signatures.band_rule(rows, bits)
        self._band_keys = library.bound(library.band_keys, self._row, *rule, self._hashes[:bands].reshape(bands, 1), 0)
        self.use([])

    def _described(self, values: HostArray, tables: HostArray, is_alive: HostArray) -> tuple[int, ...]:
        """The library gets only addresses, so this is where a segment is checked."""
        n_rows = len(values)
        expected = [
            (values, (n_rows, self._row.size), 4),
            (tables, (len(self._hashes), n_rows), 8),
            (is_alive, (n_rows,), 1),
        ]
        for array, shape, item_size in expected:
            if not (n_rows and array.shape == shape and array.itemsize == item_size and array.flags.c_contiguous):
                raise ValueError("the arrays of a segment do not fit together")
        return n_rows, values.ctypes.data, tables.ctypes.data, is_alive.ctypes.data

    def use(self, segments: Sequence[Sequence[HostArray]]) -> None:
        listed = np.array([self._described(*arrays) for arrays in segments], _SEGMENT)
        lookup = Arguments(self._row[0], self._hashes, listed)
        self._find_similar = library.bound(library.find_similar, lookup, self._least, self._scratch, self._found)
        self._find_key = library.bound(library.find_key, lookup, self._found)
        self._insert_row = library.bound(library.insert_row, lookup, self._target)
        self._kept_alive = segments

    def _take(self, row: HostArray) -> None:
        self._row[...] = row
        self._band_keys()

    def _listed(self, count: int) -> list[tuple[int, int, float]] | None:
        return None if count == GAVE_UP else list(_FIELDS.iter_unpack(self._bytes[: count * _FIELDS.size]))

    def similar(self, row: HostArray, least: float) -> list[tuple[int, int, float]] | None:
        self._take(row)
        self._least[0] = least
        return self._listed(self._find_similar())

    def with_key(self, key_hash: int) -> list[tuple[int, int, float]] | None:
        self._hashes[-1] = key_hash
        return self._listed(self._find_key())

    def insert(self, row: HostArray, key_hash: int, number: int) -> None:
        self._take(row)
        self._hashes[-1] = key_hash
        self._target[0] = number
        self._insert_row()


def row_lookup(donors: Donors, bands: int, rows: int, bits: int) -> RowLookup:
    return RowLookup(donors, bands, rows, bits)
