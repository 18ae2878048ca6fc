// The last step in building tiles: sets the bits of `planes`, which starts as zeros, and fills each list from its end.
// `features` gets a number for each row of a weighted tile, and otherwise for each lane's first row, its smallest.
// Launch: 1-D blocks of whole warps, any grid.x; grid.y is the tiles; a warp a row.

extern "C" __global__ void fill_postings(const i64* __restrict__ offsets, const u64* __restrict__ ids,
                                         const double* __restrict__ weights, const RowSize* __restrict__ row_sizes,
                                         const u64* __restrict__ ranked, const Tile* __restrict__ tiles,
                                         const Measure measure, Slot* slots, u32* postings, u32* planes,
                                         float* features) {
  const Tile tile = tiles[blockIdx.y];
  for (u32 index = warp_id(); index < tile.n_rows; index += warp_count()) {
    const u64 entry = ranked[tile.first_rank + index];
    const i64 row = row_of(entry);
    const Rounding rounded = WEIGHTED ? Rounding(measure, row_sizes[row]) : Rounding();
    if (is_first_lane() && WEIGHTED) {
      features[blockIdx.y * TILE_ROWS + index] = weighted_feature(measure, row_sizes[row]);
    } else if (is_first_lane() && index % LANE_ROWS == 0) {
      features[blockIdx.y * WARP + index / LANE_ROWS] = plain_feature(measure, size_of(entry));
    }
    for (i64 position = offsets[row] + lane_id(); position < offsets[row + 1]; position += WARP) {
      const u64 id = ids[position];
      u32 found = tile.slot_for(id);
      while (slots[found].id != id) found = tile.next_slot(found);
      Slot& slot = slots[found];
      if (slot.has_plane()) {
        atomicOr(planes + (i64)slot.start * (TILE_ROWS / 32) + index / 32, 1u << index % 32);
      } else {
        const u32 posting = WEIGHTED ? weighted_posting(rounded(weights[position]), index) : index;
        postings[atomicAdd(&slot.start, ~0u) - 1] = posting;
      }
    }
  }
}
