"""Exact searches on the GPU: each query's best rows, or all that reach a floor."""

import enum
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cupy
import numpy as np

from gpuoph._backends.contract import Goal, HostBackend, Lists, Matches, NeighborIndex, SearchBlock, StackedBlocks, Tick
from gpuoph._backends.cuda import device
from gpuoph._backends.cuda.kernels import WARP, by_value, kernel, launch
from gpuoph._backends.cuda.preparing import searchable
from gpuoph._backends.cuda.tiles import PLAIN_TILE_ROWS, WEIGHTED_TILE_ROWS, MeasuredRows, TileIndex, Tiles, longest_of
from gpuoph._base import streams
from gpuoph._base.arrays import Array, offsets_from, row_slices, to_device, to_host
from gpuoph._core.measures import MEASURE
from gpuoph._core.sets import DeviceSets, SetBatch

QUERIES_AT_ONCE = 1 << 20  # of a launch, or fewer if they cost more than usual, so that Ctrl-C gets through
PAIRS_AT_ONCE = 1 << 22  # of a launch, unless a single query has more
_USUAL_COST = 1 << 11  # of a query in an index, in planes: its ids times its tiles, and the moves in its list
_WEIGHTED_COST = 8  # of an id in a tile, in planes
_FEWEST_QUERIES = 1 << 12  # of a launch, so that the costliest still fill a GPU
_LEVELS = 4, 6, 8, 12, 16, 30
_BLOCK_SHARED_BYTES = 48 << 10

_SEARCH = np.dtype([("measure", MEASURE), ("floor", "f8"), ("n", "i8"), ("first_row", "i8"), ("excluded", "i8")])


class _Excluded(enum.IntEnum):
    """The rows that a query must not find."""

    NONE = 0
    SELF = 1
    SELF_AND_LATER = 2


class _Results(NamedTuple):
    """The arrays that a kernel writes: lists, or with `n_pairs` a query and a row for each pair."""

    rows: Array
    similarities: Array
    n_pairs: Array | None = None


class _Search:
    """The queries of some blocks, and the tiles that they meet."""

    def __init__(
        self, tiles: Tiles, asked: MeasuredRows, blocks: StackedBlocks, goal: Goal, excluded: _Excluded, first_row: int
    ) -> None:
        self._tiles, self._asked, self._edges = tiles, asked, blocks.query_edges
        self._settings = goal, first_row, excluded
        queries, list_numbers = blocks.queries, blocks.list_numbers
        if queries is None:  # in order of size, so that the warps of a block end together
            queries = list_numbers = tiles.ranked.view(np.int64) & 0xFFFFFFFF
        lengths = asked.lengths(queries)
        self._mean_length = int(lengths.sum()) / len(queries)
        longest = longest_of(lengths)
        self._levels = next(count for count in _LEVELS if longest < 2**count)
        of_blocks = to_device(tiles.of_blocks)
        next_blocks = cupy.searchsorted(to_device(self._edges), cupy.arange(len(queries)), "right")
        self._records = cupy.empty((len(queries), 4), np.int64)
        for column, field in enumerate((queries, list_numbers, of_blocks[next_blocks - 1], of_blocks[next_blocks])):
            self._records[:, column] = field

    def launches(self, index: TileIndex, n: int) -> list[slice]:
        """Divide the queries that meet an index, for lists of n."""
        of_blocks = self._tiles.of_blocks
        first, end = of_blocks.searchsorted(index.span.start, "right") - 1, of_blocks.searchsorted(index.span.stop)
        n_tiles = min(len(index.tiles), int(np.diff(of_blocks[first : end + 1]).max()))
        cost = self._mean_length * n_tiles * (1 if self._asked.weights is None else _WEIGHTED_COST) + n * n / WARP**2
        step = min(QUERIES_AT_ONCE, max(_FEWEST_QUERIES, int(QUERIES_AT_ONCE * _USUAL_COST / (cost + 1))))
        start, stop = int(self._edges[first]), int(self._edges[end])
        return [slice(at, min(at + step, stop)) for at in range(start, stop, step)]

    def run(self, index: TileIndex, span: slice, results: _Results) -> None:
        goal, first_row, excluded = self._settings
        finds_pairs, queries = int(results.n_pairs is not None), self._records[span]
        n = results.similarities.shape[-1]
        search = by_value(np.array([(goal.measure, goal.floor, n, first_row, excluded)], _SEARCH))
        tiles = self._tiles.ranked, index.tiles, np.int64(index.span.start), np.int64(len(index.tiles))
        entries = index.slots, index.postings, index.features
        if self._asked.weights is None:
            function = kernel("nearest", WEIGHTED=0, PAIRS=finds_pairs, LEVELS=self._levels)
            rows = [index.planes, self._asked.offsets, self._asked.ids]
            shared = self._levels * PLAIN_TILE_ROWS // 8 + 8 * WARP
        else:
            function = kernel("nearest_weighted", WEIGHTED=1, PAIRS=finds_pairs)
            rows, shared = [*self._tiles.rows, *self._asked], 4 * WEIGHTED_TILE_ROWS
        arguments = *tiles, *entries, *rows, queries, np.int64(len(queries)), search, *results
        launch(function, len(queries), *arguments, warps=min(4, _BLOCK_SHARED_BYTES // shared), shared=shared)


def _stacked(blocks: Sequence[SearchBlock]) -> StackedBlocks:
    rows = to_device(np.concatenate([block.rows for block in blocks], dtype=np.int64))
    edges = offsets_from(np.array([len(block.rows) for block in blocks]))
    if all(block.queries is None for block in blocks):
        return StackedBlocks(rows, edges, edges)
    queries, list_numbers = zip(*(block.asked for block in blocks), strict=True)
    asked = (to_device(np.concatenate(arrays, dtype=np.int64)) for arrays in (queries, list_numbers))
    return StackedBlocks(rows, edges, offsets_from(np.array(list(map(len, queries)))), *asked)


def _search_among(sets: DeviceSets, blocks: StackedBlocks, goal: Goal, excluded: _Excluded) -> tuple[Tiles, _Search]:
    rows = MeasuredRows.of(sets, goal.measure)
    tiles = Tiles(rows, blocks.rows, blocks.row_edges, goal.measure)
    return tiles, _Search(tiles, rows, blocks, goal, excluded, 0)


def _interleaved(spans: list[slice]) -> list[slice]:
    """Order spans of tiles so that every query soon meets rows of about its size, which raise its threshold most."""
    return [spans[number - 1] for number in sorted(range(1, len(spans) + 1), key=lambda number: -(number & -number))]


def nearest(
    sets: DeviceSets, blocks: Sequence[SearchBlock] | StackedBlocks, goal: Goal, lists: Lists, tick: Tick
) -> None:
    device.current(*lists)
    blocks = blocks if isinstance(blocks, StackedBlocks) else _stacked(blocks)
    tiles, search = _search_among(sets, blocks, goal, _Excluded.SELF)
    for span in _interleaved(tiles.spans):
        launches = search.launches(index := tiles.index(span), lists.rows.shape[1])
        for queries in launches:
            search.run(index, queries, _Results(*lists))
            streams.wait()
            tick(1 / len(launches) / len(tiles.spans))
        del index  # before the next is made


def _pairs_of(search: _Search, index: TileIndex, queries: slice, room: int) -> Iterator[Matches]:
    """Yield the pairs of some queries. If they outgrow the room, search again with fewer queries or more room."""
    found = _Results(cupy.empty((room, 2), np.int64), cupy.empty(room), device.zeros(2).view(np.uint64))
    search.run(index, queries, found)
    n_pairs, n_queries = int(to_host(found.n_pairs)[0]), queries.stop - queries.start
    if n_pairs <= room:
        rows = found.rows[:n_pairs].get()
        yield rows[:, 0], rows[:, 1], found.similarities[:n_pairs].get()
        return
    del found
    if n_pairs <= PAIRS_AT_ONCE or n_queries == 1:
        yield from _pairs_of(search, index, queries, n_pairs)
        return
    for part in row_slices(n_queries, 1, max(1, n_queries * PAIRS_AT_ONCE // (2 * n_pairs))):
        yield from _pairs_of(search, index, slice(queries.start + part.start, queries.start + part.stop), PAIRS_AT_ONCE)


def all_pairs(sets: DeviceSets, blocks: Sequence[SearchBlock], goal: Goal) -> Iterator[Matches]:
    stacked = _stacked([SearchBlock(block.rows, block.queries, block.queries) for block in blocks])
    excluded = _Excluded.SELF_AND_LATER if goal.measure.is_symmetric else _Excluded.SELF
    tiles, search = _search_among(sets, stacked, goal, excluded)
    most_rows = int(np.diff(stacked.row_edges).max())
    for span in tiles.spans:
        for queries in search.launches(index := tiles.index(span), 0):
            yield from _pairs_of(search, index, queries, min(PAIRS_AT_ONCE, (queries.stop - queries.start) * most_rows))
        del index  # before the next is made


class _KeptIndex:
    """Rows that are kept on the device for queries from the host, with all their tiles indexed."""

    def __init__(self, sets: SetBatch, first_row: int, goal: Goal, host: HostBackend) -> None:
        self._first_row, self._goal, self._host, self._id_type = first_row, goal, host, sets.ids.dtype
        self._sets, self._edges = searchable(sets, host), np.array([0, len(sets)])
        rows = MeasuredRows.of(self._sets, goal.measure)
        self._tiles = Tiles(rows, cupy.arange(len(sets)), self._edges, goal.measure)
        self._indexes = list(map(self._tiles.index, _interleaved(self._tiles.spans)))
        streams.wait()  # a query may come on another stream

    def improve(self, asked: SetBatch, lists: Lists) -> None:
        device.current(self._sets.ids)
        rows, every = MeasuredRows.of(searchable(asked, self._host), self._goal.measure), cupy.arange(len(asked))
        blocks = StackedBlocks(self._tiles.ranked, self._edges, np.array([0, len(asked)]), every, every)
        search = _Search(self._tiles, rows, blocks, self._goal, _Excluded.NONE, self._first_row)
        found = _Results(*map(to_device, lists))
        for index in self._indexes:
            for queries in search.launches(index, lists.rows.shape[1]):
                search.run(index, queries, found)
                streams.wait()
        lists.rows[:], lists.similarities[:] = found.rows.get(), found.similarities.get()

    def sets(self) -> SetBatch:
        weights = None if self._sets.values is None else self._sets.values.get()
        return SetBatch(self._sets.offsets.copy(), self._sets.ids.get().astype(self._id_type), weights)


def neighbor_index(sets: SetBatch, first_row: int, goal: Goal, host: HostBackend) -> NeighborIndex:
    return _KeptIndex(sets, first_row, goal, host)
