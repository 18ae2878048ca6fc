// Reading packed signatures. Prepended after common.cuh.

// 32 bits from any position. Those past the end of the row are arbitrary.
__device__ inline u32 bits_at(const u32* __restrict__ words, u32 width, u32 position) {
  return __funnelshift_r(words[position / 32], words[min(position / 32 + 1, width - 1)], position);
}
