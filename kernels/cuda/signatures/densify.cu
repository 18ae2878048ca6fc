// Fill each empty bin from the first filled one in the donor order (Donors in gpuoph/_core/seeds.py).
// Probing takes about k / filled steps a bin, which blows up for a row with few ids. Such a row lists its filled bins
// instead and picks the one with the earliest step, at a load and a minimum for each.
// `donors` has each step's offset and salt.
// `steps[PADDING + k + d]` is the step that looks d bins ahead, for any d from -PADDING - k up to k.
// Launch: 1-D blocks of at most 8 whole warps, any grid; a warp a row.

constexpr u32 MOST_LISTED = 512;  // the two costs cross at 4 sqrt(k), so this suffices up to k = 16384
constexpr u32 PER_LANE = 8, PADDING = PER_LANE * WARP;

extern "C" __global__ void densify(const u32* __restrict__ values, i64 n_rows, u32 k, const uint2* __restrict__ donors,
                                   const u32* __restrict__ steps, u32* result) {
  __shared__ u32 lists[8][MOST_LISTED];  // of filled bins, as offsets in bytes
  u32* const listed = lists[threadIdx.x / WARP];

  for (i64 row = warp_id(); row < n_rows; row += warp_count()) {
    const u32* const bins = values + row * k;
    u32* const full = result + row * k;
    u32 filled = 0;
    for (u32 first = 0; first < k; first += PER_LANE * WARP) {
      const u32* const own = bins + first + lane_id();
      const int n_left = k - first - lane_id();
      u32 loaded[PER_LANE];
#pragma unroll
      for (u32 j = 0; j < PER_LANE; ++j) loaded[j] = (int)(j * WARP) < n_left ? own[j * WARP] : EMPTY;
#pragma unroll
      for (u32 j = 0; j < PER_LANE; ++j) {
        const u32 ballot = __ballot_sync(ALL_LANES, loaded[j] != EMPTY), position = filled + lanes_before(ballot);
        if (loaded[j] != EMPTY && position < MOST_LISTED) listed[position] = 4 * (first + j * WARP + lane_id());
        filled += __popc(ballot);
      }
    }
    __syncwarp();  // listed

    const auto offered = [&](u32 bin, uint2 donor) { return bins[min(bin + donor.x, bin + donor.x - k)]; };
    const auto salted = [](u32 value, uint2 donor) { return min(value + donor.y, EMPTY - 1); };
    if (filled && filled <= MOST_LISTED && filled * filled / 16 <= k) {
      for (u32 first = lane_id(); first < k; first += PER_LANE * WARP) {
        u32 earliest[PER_LANE];  // 0 for a filled bin, which is its own donor
#pragma unroll
        for (u32 j = 0; j < PER_LANE; ++j) earliest[j] = k;
#pragma unroll 8
        for (u32 i = 0; i < filled; ++i) {
          const u32* const to_listed = (const u32*)((const char*)(steps + (PADDING + k - first)) + listed[i]);
#pragma unroll
          for (u32 j = 0; j < PER_LANE; ++j) earliest[j] = min(earliest[j], *(to_listed - j * WARP));
        }
#pragma unroll
        for (u32 j = 0; j < PER_LANE; ++j) {
          const u32 bin = first + j * WARP;
          const uint2 donor = donors[earliest[j]];
          if (bin < k) (full + first)[j * WARP] = salted(offered(bin, donor), donor);
        }
      }
    } else {
      for (u32 bin = lane_id(); bin < k; bin += WARP) {
        u32 value = bins[bin], step = 0;
        if (value == EMPTY && filled) {
          while (value == EMPTY) value = offered(bin, donors[++step]);
          value = salted(value, donors[step]);
        }
        full[bin] = value;
      }
    }
    __syncwarp();  // the list is free again
  }
}
