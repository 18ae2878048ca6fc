"""An index's steps for a single row, with their arrays and calls made ready once."""

from collections.abc import Sequence

import numpy as np

from gpuoph._backends.cpu import signatures
from gpuoph._backends.cpu.native import bound
from gpuoph._base.arrays import HostArray
from gpuoph._core.seeds import Donors

_MOST_CANDIDATES = 2048


class RowLookup:
    def __init__(self, donors: Donors, bands: int, rows: int, bits: int) -> None:
        k = len(donors.offsets)
        self._row, full = np.empty((2, 1, k), np.uint32)
        self._hashes, self._target = np.zeros(bands + 1, np.uint64), np.zeros(1, np.int64)
        self._found, self._places = np.zeros((_MOST_CANDIDATES, 3)), np.zeros(bands, np.int64)
        self._seen = np.zeros(3 * _MOST_CANDIDATES, np.int64)
        self._densify = bound("densifying.densify", self._row, *signatures.for_densifying(donors), full)
        keys, powers = self._hashes[:bands].reshape(bands, 1), signatures.powers_for(rows)
        self._band_keys = bound("signatures.band_keys", full, rows, 2**bits - 1, powers, keys, 0)
        self.use([])

    def use(self, segments: Sequence[Sequence[HostArray]]) -> None:
        lines = [[len(arrays[0]), *(array.ctypes.data for array in arrays)] for arrays in segments if len(arrays[0])]
        assert len(lines) == len(segments) and all(one.flags.c_contiguous for arrays in segments for one in arrays)
        row, hashes, listed = self._row[0], self._hashes, np.array(lines, np.int64).reshape(-1, 4)
        self._similar = bound("lookup.similar", row, hashes, listed, self._places, self._seen, self._found)
        self._with_key = bound("lookup.with_key", hashes, listed, self._found)
        self._insert, self._segments = bound("lookup.insert", row, hashes, listed, self._target), segments

    def _take(self, row: HostArray) -> None:
        self._row[...] = row
        self._densify()
        self._band_keys()

    def _listed(self, count: int) -> list[list[float]] | None:
        return None if count < 0 else self._found[:count].tolist() if count else []

    def similar(self, row: HostArray, least: float) -> list[list[float]] | None:
        self._take(row)
        self._found[0, 0] = least
        return self._listed(self._similar())

    def with_key(self, key_hash: int) -> list[list[float]] | None:
        self._hashes[-1] = key_hash
        return self._listed(self._with_key())

    def insert(self, row: HostArray, key_hash: int, number: int) -> None:
        self._take(row)
        self._hashes[-1], self._target[0] = key_hash, number
        self._insert()


def row_lookup(donors: Donors, bands: int, rows: int, bits: int) -> RowLookup:
    return RowLookup(donors, bands, rows, bits)
