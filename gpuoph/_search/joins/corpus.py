"""What the search for pairs keeps of each row: its band keys, and its ids or its signature."""

import math
from typing import NamedTuple, Self

import numpy as np

from gpuoph._backends.contract import Join, Sequences
from gpuoph._backends.dispatch import Gpu, for_host
from gpuoph._base.arrays import Array, HostArray, on_device, spans_of
from gpuoph._base.errors import InputError
from gpuoph._core.sets import DeviceSets, SetBatch
from gpuoph._hashing.scheme import EMPTY
from gpuoph._hashing.signatures import Signatures
from gpuoph._io.spill import Spill
from gpuoph._search.joins.elements import Elements
from gpuoph._search.options import SearchOptions

MAX_ROWS = 2**31 - 1
_PIECES_AT_ONCE = 32
_IDS_AT_ONCE = 1 << 22  # on their way into a GPU's neighbour search, at 24 bytes each
_IDS_IN_MEMORY = 1 << 27  # of a neighbour search, whose passes pick rows more slowly from a mapped file


class CorpusBatch(NamedTuple):
    """What a search keeps of a batch of rows, once they are hashed."""

    keys: Array  # bands x rows; 0 for an empty row
    compared: SetBatch  # what a similarity is computed from: the rows' ids or texts, or for an estimate their bins

    @classmethod
    def of(cls, search: SearchOptions, sets: SetBatch | None, signatures: Signatures | None, keys: Array) -> Self:
        if signatures is not None and search.estimate:
            kind = DeviceSets if on_device(signatures.values) else SetBatch
            compared = kind(np.arange(len(signatures) + 1) * search.k, signatures.values.reshape(-1))
        else:
            assert sets is not None
            stays = isinstance(sets, DeviceSets | Sequences) or search.weighted
            compared = sets if stays else sets.without_zeros()
        if keys is not None:
            return cls(keys, compared)
        is_filled = np.diff(compared.offsets if isinstance(compared, DeviceSets) else compared.indptr) > 0
        if signatures is not None and search.estimate:
            is_filled = (signatures.values != EMPTY).any(axis=1)
        return cls(is_filled.astype(np.uint64)[None], compared)  # one key links all


class Corpus:
    """Rows in order. What is not on a GPU goes to spills, so memory does not depend on how long the rows are."""

    def __init__(self, search: SearchOptions, borrows_texts: bool = False) -> None:
        self.search, self.gpu = search, Gpu(search.backend)
        self.elements = Elements(search.element_type, self.gpu, borrows_texts)
        self._spilled_keys = Spill(np.uint64)
        self._keys: list[Array] = []  # for each piece, the keys on the device or the shape of those in the spill
        self._n_rows = 0

    def __len__(self) -> int:
        return self._n_rows

    def add(self, piece: CorpusBatch) -> None:
        if len(self) + len(piece.compared) > MAX_ROWS:
            raise InputError(f"one process takes at most {MAX_ROWS:,} rows; use workers= or scheduler=")
        if not on_device(piece.keys):
            self._spilled_keys.append(piece.keys)
        self._keys.append(piece.keys if on_device(piece.keys) else piece.keys.shape)
        self.elements.add(piece.compared)
        self._n_rows += len(piece.compared)

    def keys(self) -> list[Array]:
        """Return the band keys, piece by piece."""
        rest, pieces = self._spilled_keys.view(), []
        for keys in self._keys:
            if not on_device(keys):
                keys, rest = rest[: math.prod(keys)].reshape(keys), rest[math.prod(keys) :]
            pieces.append(keys)
        return pieces

    def band(self, pieces: list[Array], number: int) -> HostArray:
        """Return one band's keys. The system maps far more of a spill than is read, so that is freed as we go."""
        keys, start = np.empty(len(self), np.uint64), 0
        for count, piece in enumerate(pieces, 1):
            keys[start : (start := start + piece.shape[1])] = piece[number]
            if not count % _PIECES_AT_ONCE or count == len(pieces):
                self.release_keys()
        return keys

    def release_keys(self) -> None:
        self._spilled_keys.release()

    def offsets(self) -> HostArray:
        return self.elements.offsets()

    def join(self, rows: HostArray, groups: HostArray, is_fixed: HostArray) -> Join:
        elements = self.elements.as_ids(rows)
        return Join(
            rows=rows,
            groups=groups,
            is_fixed=is_fixed,
            offsets=elements.offsets(),
            elements=elements.ids.view(),
            weights=elements.weights.view() if self.search.compares_weights else None,
            estimate=self.search.estimate,
            threshold=self.search.floor_for(self.search.threshold),
            release=elements.release,
            new_growing=Spill,
        )

    def sets(self, most_in_memory: int = 0) -> SetBatch:
        elements = self.elements.as_ids(np.arange(len(self)))
        ids = elements.ids.narrowed(np.uint32) if elements.ids.size <= most_in_memory else elements.ids.view()
        return SetBatch(elements.offsets(), ids, elements.weights.view() if self.search.weighted else None)

    def searchable(self) -> SetBatch:
        """Return the sets for a neighbour search: on the GPU if any of the rows are there."""
        if not self.elements.is_on_device:
            return self.sets(_IDS_IN_MEMORY)
        if self.search.weighted:
            return self.elements.weighted_on_device()
        offsets = self.offsets()
        spans = spans_of(np.diff(offsets) + 1, _IDS_AT_ONCE)
        batches = (list(self.elements.parts(np.arange(span.start, span.stop), offsets)) for span in spans)
        return self.gpu.current("neighbors").distinct(batches, int(offsets[-1]), for_host("auto"))
