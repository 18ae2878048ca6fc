// The offsets of rows, from their lengths. CuPy's cumsum can take many seconds to compile.
// A first launch, without `offsets`, writes each run's total. A second adds up the runs before, and then its own rows.
// Launch: 1-D blocks of whole warps, any grid; a warp a run of `run_rows` rows. Compiled for LENGTH: int or i64.

extern "C" __global__ void row_offsets(const LENGTH* __restrict__ lengths, i64 n_rows, i64 run_rows, i64* totals,
                                       i64* offsets) {
  for (i64 run = warp_id(); run * run_rows <= n_rows; run += warp_count()) {
    i64 total = 0;
    for (i64 earlier = lane_id(); offsets && earlier < run; earlier += WARP) total += totals[earlier];
    total = lane_sum(total);
    const i64 end = min((run + 1) * run_rows, n_rows + 1);
    for (i64 first = run * run_rows; first < end; first += WARP) {
      const i64 row = first + lane_id(), length = row < min(end, n_rows) ? lengths[row] : 0;
      i64 so_far = length;
      for (u32 distance = 1; distance < WARP; distance *= 2) {
        const i64 before = __shfl_up_sync(ALL_LANES, so_far, distance);
        if (lane_id() >= distance) so_far += before;
      }
      if (offsets && row < end) offsets[row] = total + so_far - length;
      total += __shfl_sync(ALL_LANES, so_far, WARP - 1);
    }
    if (!offsets && is_first_lane()) totals[run] = total;
  }
}
