"""Laying rows out in tiles and indexing those: the host's side of kernels/cuda/neighbors/tiles.cuh.

The host handles a few numbers for each tile, and none for a row.
"""

from typing import Any, NamedTuple

import cupy
import numpy as np

from gpuoph._backends.cuda import device
from gpuoph._backends.cuda.kernels import WARP, by_value, kernel, launch
from gpuoph._backends.cuda.sorting import sorted_segments
from gpuoph._base.arrays import Array, HostArray, offsets_from, ranges, spans_of, to_device
from gpuoph._base.errors import InputError
from gpuoph._core.measures import MEASURE, Measure
from gpuoph._core.sets import DeviceSets

PLAIN_TILE_ROWS, WEIGHTED_TILE_ROWS = 4096, 1024
TILE_IDS = 1 << 24  # about, unless one row has more or memory is short
INDEX_IDS = 1 << 21  # of the tiles that are searched at one time, so that what is read of them stays in the L2 cache
INDEX_IDS_OF_SMALL_BLOCKS = 1 << 24  # whose queries read only their own block
MOST_ROW_IDS = 1 << 29  # so that a bound of weights fits in 31 bits
_BYTES_AN_ID = 96  # of a tile's index, at most
_TILE_COST = 512  # in ids: a grid has room for fewer than 2^16 tiles

_TILE = np.dtype([(name, "u4") for name in ("first_rank", "n_rows", "first_slot", "last_slot")])


class MeasuredRows(NamedTuple):
    """Rows on the device, as the kernels take them."""

    offsets: Array
    ids: Array
    weights: Array | None
    sizes: Array | None  # with weights, a RowSize for each row

    @classmethod
    def of(cls, sets: DeviceSets, measure: Measure) -> "MeasuredRows":
        device.current(sets.ids)
        sizes = None
        if sets.values is not None:
            sizes = cupy.empty((len(sets), 2))
            arguments = sets.indptr, sets.values, np.int64(len(sets)), np.int64(measure.kind), sizes
            launch(kernel("row_sizes"), -(-len(sets) // WARP), *arguments)
        return cls(sets.indptr, sets.ids, sets.values, sizes)

    def lengths(self, rows: Array) -> Array:
        return self.offsets[1:][rows] - self.offsets[rows]


def longest_of(lengths: Array) -> int:
    """Return the most ids of a row, or raise if the kernels cannot count so far."""
    if (longest := int(lengths.max())) > MOST_ROW_IDS:
        raise InputError(f"a GPU searches rows of up to {MOST_ROW_IDS:,} ids, and one has {longest:,}; use the CPU")
    return longest


class TileIndex(NamedTuple):
    """The index of some consecutive tiles."""

    span: slice
    tiles: Array
    slots: Array
    postings: Array
    features: Array
    planes: Array


def _split(edges: HostArray, ids_before: Array, most_ids: int) -> tuple[HostArray, HostArray]:
    """Cut the tiles that have too many ids. Return the edges of all, and how many ids each has."""
    n_ids = np.diff(ids_before[to_device(edges)].get())
    if not len(large := np.flatnonzero(n_ids > most_ids)):
        return edges, n_ids
    cuts = [
        edges[tile] + span.start
        for tile in large
        for span in spans_of(np.diff(ids_before[edges[tile] : edges[tile + 1] + 1].get()), most_ids)
    ]
    edges = np.union1d(edges, cuts)
    return edges, np.diff(ids_before[to_device(edges)].get())


class Tiles:
    """The rows of some blocks, each block in order of size and cut into tiles."""

    def __init__(self, rows: MeasuredRows, numbers: Array, block_edges: HostArray, measure: Measure) -> None:
        self.rows, self._measure, self._is_weighted = rows, measure, rows.weights is not None
        tile_rows = WEIGHTED_TILE_ROWS if self._is_weighted else PLAIN_TILE_ROWS
        lengths = rows.lengths(numbers)
        longest_of(lengths)
        self.ranked = sorted_segments((lengths << 32 | numbers).view(np.uint64), block_edges)
        ids_before = cupy.zeros(len(numbers) + 1, np.int64)
        cupy.cumsum(self.ranked.view(np.int64) >> 32, out=ids_before[1:])

        counts = -(-np.diff(block_edges) // tile_rows)
        starts = np.repeat(block_edges[:-1], counts) + tile_rows * ranges(np.zeros_like(counts), counts)
        room = max(1, device.free_bytes() // (2 * _BYTES_AN_ID))
        edges, n_ids = _split(np.append(starts, len(numbers)), ids_before, min(TILE_IDS, room))
        self.of_blocks = edges.searchsorted(block_edges)  # each block's first tile, and then the number of tiles
        are_small = np.diff(offsets_from(n_ids)[self.of_blocks]).max() <= INDEX_IDS
        index_ids = min(INDEX_IDS_OF_SMALL_BLOCKS if are_small else INDEX_IDS, room)
        self.spans = list(spans_of(n_ids + _TILE_COST, index_ids))

        n_possible_ids = min(int(rows.ids.max()) + 1, MOST_ROW_IDS) if len(rows.ids) else 0
        n_slots = np.minimum(2 * n_ids, 8 * n_possible_ids) + 2
        self._records = np.zeros(len(n_ids), _TILE)
        self._records["first_rank"], self._records["n_rows"] = edges[:-1], np.diff(edges)
        for span in self.spans:
            slots = offsets_from(n_slots[span])
            self._records["first_slot"][span], self._records["last_slot"][span] = slots[:-1], slots[1:] - 1
        self._on_device = to_device(self._records.view(np.uint32).reshape(len(n_ids), -1))

    def _kernel(self, name: str) -> Any:
        return kernel(name, WEIGHTED=int(self._is_weighted))

    def index(self, span: slice) -> TileIndex:
        """Index the tiles of one of the spans."""
        rows, tiles, n_slots = self.rows, self._on_device[span], int(self._records["last_slot"][span.stop - 1]) + 1
        slots, totals = device.all_ones(4 * n_slots), device.zeros(2)
        n_warps = int(self._records["n_rows"][span].mean())
        arguments = rows.offsets, rows.ids, self.ranked, tiles, slots
        launch(self._kernel("count_postings"), n_warps, *arguments, grid_y=len(tiles))
        launch(self._kernel("allot_postings"), -(-n_slots // WARP), slots, np.int64(n_slots), totals)
        n_planes, n_postings = totals.get().tolist()
        postings, planes = cupy.empty(n_postings, np.uint32), device.zeros(n_planes * PLAIN_TILE_ROWS // 32)
        features = cupy.empty(len(tiles) * (WEIGHTED_TILE_ROWS if self._is_weighted else WARP), np.float32)
        measure, filled = by_value(np.array([self._measure], MEASURE)), (slots, postings, planes, features)
        launch(self._kernel("fill_postings"), n_warps, *rows, self.ranked, tiles, measure, *filled, grid_y=len(tiles))
        return TileIndex(span, tiles, slots, postings, features, planes)
