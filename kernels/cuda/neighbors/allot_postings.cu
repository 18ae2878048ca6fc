// The second step in building tiles: gives each slot a plane, or the end of room for its postings. `totals` starts as
// zeros, and ends as the numbers of planes and of postings.
// Launch: 1-D blocks of whole warps, any grid; a thread a slot.

// Takes room for all the lanes with one atomic, and returns the end of this lane's.
__device__ inline u32 take_room(u32* total, u32 wanted) {
  for (u32 distance = 1; distance < WARP; distance *= 2) {
    const u32 earlier = __shfl_up_sync(ALL_LANES, wanted, distance);
    if (lane_id() >= distance) wanted += earlier;
  }
  const u32 start = lane_id() == WARP - 1 && wanted ? atomicAdd(total, wanted) : 0;
  return __shfl_sync(ALL_LANES, start, WARP - 1) + wanted;
}

extern "C" __global__ void allot_postings(Slot* slots, i64 n_slots, u32* totals) {
  for (i64 first = warp_id() * WARP; first < n_slots; first += thread_count()) {
    const i64 index = first + lane_id();
    Slot slot = {};
    if (index < n_slots) slot.n_rows = slots[index].n_rows + 1;
    if (__any_sync(ALL_LANES, slot.n_rows)) {
      const u32 plane = take_room(totals, slot.has_plane()) - 1;
      const u32 end = take_room(totals + 1, slot.has_plane() ? 0 : slot.n_rows);
      slot.start = slot.has_plane() ? plane : end;
    }
    if (index < n_slots) slots[index].start = slot.start, slots[index].n_rows = slot.n_rows;
  }
}
