// The counts of all rows of `a` against all rows of `b`. A pair's go to i * a_stride + j * b_stride.
// Whole signatures give matched and jointly empty bins. Packed ones give those that agree, that are filled in both
// rows, and that are filled in either.
// Launch: 1-D blocks of whole warps, any grid; a warp a tile. Compiled as tiles.cuh says.

extern "C" __global__ void pairwise_counts(const u32* __restrict__ a, i64 n_a, i64 a_stride, const u32* __restrict__ b,
                                           i64 n_b, i64 b_stride, u32 width, u32 k, int* agree, int* both_or_empty,
                                           int* either) {
  // Neighbouring warps take the same rows of `b`, which then come from the cache.
  const i64 down = (n_a + QUERIES - 1) / QUERIES, n_tiles = (n_b + WARP - 1) / WARP * down;
  for (i64 tile = warp_id(); tile < n_tiles; tile += warp_count()) {
    const i64 top = tile % down * QUERIES, side = tile / down * WARP;
    const Rows queries{a + top * width, (u32)min(n_a - top, (i64)QUERIES), width};
    const Rows rows{b + side * width, (u32)min(n_b - side, (i64)WARP), width};
    Counts counts[QUERIES];
    compare(queries, rows, k, counts);

    i64 pair = top * a_stride + (side + lane_id()) * b_stride;
    const u32 n_pairs = lane_id() < rows.count ? queries.count : 0;
#pragma unroll
    for (u32 i = 0; i < QUERIES; ++i, pair += a_stride) {
      if (i >= n_pairs) break;
      agree[pair] = counts[i].agree;
      both_or_empty[pair] = BITS ? counts[i].both : k - counts[i].either;
      if (BITS) either[pair] = counts[i].either;
    }
  }
}
