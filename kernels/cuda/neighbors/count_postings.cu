// The first step in building tiles: gives each id of a tile a slot, and counts its rows. `slots` starts as all
// ones, so the counts start from -1.
// Launch: 1-D blocks of whole warps, any grid.x; grid.y is the tiles; a warp a row.

extern "C" __global__ void count_postings(const i64* __restrict__ offsets, const u64* __restrict__ ids,
                                          const u64* __restrict__ ranked, const Tile* __restrict__ tiles, Slot* slots) {
  const Tile tile = tiles[blockIdx.y];
  for (u32 index = warp_id(); index < tile.n_rows; index += warp_count()) {
    const i64 row = row_of(ranked[tile.first_rank + index]);
    for (i64 position = offsets[row] + lane_id(); position < offsets[row + 1]; position += WARP) {
      const u64 id = ids[position];
      u32 slot = tile.slot_for(id);
      for (;; slot = tile.next_slot(slot)) {
        const u64 holder = atomicCAS(&slots[slot].id, FREE_SLOT, id);
        if (holder == FREE_SLOT || holder == id) break;
      }
      atomicAdd(&slots[slot].n_rows, 1u);
    }
  }
}
