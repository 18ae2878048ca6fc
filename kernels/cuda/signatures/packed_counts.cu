// Bins that agree, are filled in both rows, and are filled in either, row against row, counted 32 at a time on
// packed words. A single row is broadcast.
// Launch: 1-D blocks of whole warps, any grid. Eight lanes share a pair, which keeps all busy from k = 256.

constexpr u32 GROUP = 8;

// 32 bits from any position. Those past the end of the row are arbitrary.
__device__ inline u32 bits_at(const u32* __restrict__ words, u32 width, u32 position) {
  return __funnelshift_r(words[position / 32], words[min(position / 32 + 1, width - 1)], position);
}

// A bit for each of the 32 bins from `first` on that is filled. Past k, none is.
__device__ inline u32 filled_at(const u32* __restrict__ words, u32 width, u32 k, u32 bits, u32 first) {
  return ~bits_at(words, width, bits * k + first) & ~0u >> (32 - min(k - first, 32u));
}

extern "C" __global__ void packed_counts(const u32* __restrict__ a, i64 n_a, const u32* __restrict__ b, i64 n_b,
                                         u32 width, u32 k, u32 bits, i64 n_pairs, int* agree, int* both, int* either) {
  for (i64 base = warp_id() * (WARP / GROUP); base < n_pairs; base += warp_count() * (WARP / GROUP)) {
    const i64 wanted = base + lane_id() / GROUP, pair = min(wanted, n_pairs - 1);
    const u32* const left = a + min(pair, n_a - 1) * width;
    const u32* const right = b + min(pair, n_b - 1) * width;
    int n_agree = 0, n_both = 0, n_either = 0;
    for (u32 first = lane_id() % GROUP * 32; first < k; first += GROUP * 32) {
      const u32 filled_left = filled_at(left, width, k, bits, first), filled_right = filled_at(right, width, k, bits, first);
      u32 same = filled_left & filled_right;
      n_both += __popc(same);
      n_either += __popc(filled_left | filled_right);
      for (u32 plane = 0; plane < bits; ++plane) {
        same &= ~(bits_at(left, width, plane * k + first) ^ bits_at(right, width, plane * k + first));
      }
      n_agree += __popc(same);
    }
    n_agree = lane_sum(n_agree, GROUP);
    n_both = lane_sum(n_both, GROUP);
    n_either = lane_sum(n_either, GROUP);
    if (wanted < n_pairs && lane_id() % GROUP == 0) {
      agree[pair] = n_agree;
      both[pair] = n_both;
      either[pair] = n_either;
    }
  }
}
