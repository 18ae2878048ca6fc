// The queries of one launch of a search, and the tiles that each of them meets.

struct Query {
  i64 row, list_number;
  u32 first_tile, end_tile;
};

// A row of `_Search._records` in gpuoph/_backends/cuda/neighbors.py. Its tiles are numbered through the whole search.
struct alignas(16) QueryRecord {
  i64 row, list_number;
  i64 first_tile, end_tile;

  // Only the n_tiles from `first_built` on can be searched now, and they are numbered from 0.
  __device__ Query among(i64 first_built, i64 n_tiles) const {
    const auto clipped = [&](i64 tile) { return (u32)min(max(tile - first_built, 0ll), n_tiles); };
    return {row, list_number, clipped(first_tile), clipped(end_tile)};
  }
};
