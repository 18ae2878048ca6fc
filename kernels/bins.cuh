// A warp's bins in shared memory, on their way to a signature. Prepended after spans.cuh.

// Four bins a lane, which leaves them empty for the next row. On short rows, moving bins is most of the work.
__device__ inline void move_by_fours(u32* bins, u32 n_bins, u32* signature) {
  uint4* target = (uint4*)signature + lane_id();
#pragma unroll 1
  for (u32 bin = 4 * lane_id(); bin < n_bins; bin += 4 * WARP, target += WARP) {
    *target = *(uint4*)(bins + bin);
    *(uint4*)(bins + bin) = make_uint4(EMPTY, EMPTY, EMPTY, EMPTY);
  }
}

__device__ inline void move_by_ones(u32* bins, u32 n_bins, u32* signature, const u32* __restrict__ excess) {
#pragma unroll 1
  for (u32 bin = lane_id(); bin < n_bins; bin += WARP) {
    u32 value = bins[bin];
    bins[bin] = EMPTY;
    if (excess && value != EMPTY) value -= excess[bin];
    if (!TAILS) signature[bin] = value;
    else if (value != EMPTY) atomicMin(signature + bin, value);
  }
}
