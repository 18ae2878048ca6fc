// Cut signatures down to BITS bit planes and a plane that marks the empty bins. A ballot makes 32 bits of a plane, and
// lane p writes those of plane p. Unless k is a multiple of 32, planes share words, and `words` must start as zeros.
// Launch: 1-D blocks of whole warps, any grid; a warp a row. Compiled for BITS, and for ALIGNED: whether 32 divides k.

constexpr u32 PER_LANE = 8;  // values that are on their way together

extern "C" __global__ void pack(const u32* __restrict__ values, i64 n_rows, u32 k, u32* words, u32 width) {
  const u32 plane = lane_id(), start = plane * k;
  for (i64 row = warp_id(); row < n_rows; row += warp_count()) {
    for (u32 first = 0; first < k; first += PER_LANE * WARP) {
      const u32* const bins = values + row * k + first + lane_id();
      u32* const written = words + row * width + (start + first) / 32;
      const int n_left = k - first - lane_id();
      u32 loaded[PER_LANE], before = 0;
#pragma unroll
      for (u32 j = 0; j < PER_LANE; ++j) loaded[j] = (int)(j * WARP) < n_left ? bins[j * WARP] : 0;
#pragma unroll
      for (u32 j = 0; j <= PER_LANE; ++j) {  // the last turn writes what the shift has left over
        u32 bits = 0;
        if (j < PER_LANE) {
          const u32 empties = __ballot_sync(ALL_LANES, loaded[j] == EMPTY);
          u32 zeros = ~0u;
#pragma unroll
          for (u32 bit = 0; bit < BITS; ++bit) {
            const u32 ballot = __ballot_sync(ALL_LANES, (loaded[j] & 1u << bit) == 0);
            if (plane == bit) zeros = ballot;
          }
          bits = plane == BITS ? empties : ~(zeros | empties);
        }
        if (ALIGNED) {
          if (j < PER_LANE && plane <= BITS && (int)(j * WARP) < n_left) written[j] = bits;
        } else if (const u32 word = __funnelshift_l(before, bits, start)) {
          atomicOr(written + j, word);
        }
        before = bits;
      }
    }
  }
}
