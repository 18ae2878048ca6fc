// Each query's n most similar rows by their signatures, with the earlier first among equals.
//
// A warp takes QUERIES queries and a slice of `slice_rows` rows, and keeps a list in order for each query. A test in
// float32 rules out nearly every row, so it seldom has to divide in float64 or to touch a list.
//
// Launch: 1-D blocks of whole warps, any grid. Compiled as signatures/tiles.cuh says.

constexpr float MARGIN = 1.0f / (1 << 20);  // more than the test's roundings add up to

// A float32 that is safely below the number, or 0 for 0, so that rows which share nothing fail the test.
__device__ inline float lowered(double number) {
  return number < 0 ? (float)number * (1 + MARGIN) - 1e-30f : (float)number * (1 - MARGIN);
}

__device__ inline bool may_exceed(Counts counts, float odds, float threshold) {
  return counts.agree > threshold * counts.either + (BITS ? (counts.both - counts.agree) * odds : 0);
}

__device__ inline u32 lowest_bit(u32 bits) { return __popc(~bits & (bits - 1)); }

// Rounded step by step, as the host does it.
__device__ inline double similarity_of(Counts counts, double odds) {
  const double by_chance = __dmul_rn(counts.both - counts.agree, odds);
  return (BITS ? __dsub_rn(counts.agree, by_chance) : counts.agree) / (double)counts.either;
}

// The warp moves the worse entries down, 32 at a time. The last of `length` entries, which must be worse, drops out.
__device__ inline void insert(i64* rows, double* similarities, u32 length, i64 row, double similarity) {
  u32 gap = length - 1, n_moved;
  do {
    const u32 position = gap - 1 - lane_id();
    const double listed = lane_id() < gap ? similarities[position] : similarity;
    const bool moves = listed < similarity;
    const i64 listed_row = moves ? rows[position] : 0;
    __syncwarp();  // read
    if (moves) rows[position + 1] = listed_row, similarities[position + 1] = listed;
    n_moved = __popc(__ballot_sync(ALL_LANES, moves));
    gap -= n_moved;
  } while (n_moved == WARP);
  if (is_first_lane()) rows[gap] = row, similarities[gap] = similarity;
  __syncwarp();  // inserted
}

// Only similarities above `floor` are listed, and -1 fills up. With `first_self`, query i is the row first_self + i.
extern "C" __global__ void best_matches(const u32* __restrict__ queries, i64 n_queries, const u32* __restrict__ rows,
                                        i64 n_rows, const bool* __restrict__ is_alive, i64 first_self, i64 n_slices,
                                        i64 slice_rows, u32 width, u32 k, double odds, double floor, u32 n,
                                        i64* best_rows, double* best_similarities) {
  const i64 down = (n_queries + QUERIES - 1) / QUERIES;
  const float low_odds = lowered(odds);
  // Registers cannot be indexed, so the counts that need a closer look wait in the tile, which is free by then.
  static_assert(QUERIES * WARP * sizeof(Counts) <= sizeof(Tile));
  Counts* const saved = reinterpret_cast<Counts*>(own_tile()) + lane_id();
  for (i64 task = warp_id(); task < down * n_slices; task += warp_count()) {
    const i64 top = task % down * QUERIES, slice = task / down, first_list = (slice * n_queries + top) * n;
    const i64 begin = slice * slice_rows, end = min(begin + slice_rows, n_rows);
    const Rows asked{queries + top * width, (u32)min(n_queries - top, (i64)QUERIES), width};
    for (i64 position = lane_id(); position < (i64)asked.count * n; position += WARP) {
      best_rows[first_list + position] = -1, best_similarities[first_list + position] = floor;
    }
    float threshold = lowered(floor);  // lane i has that of query i

    for (i64 side = begin; side < end; side += WARP) {
      Counts counts[QUERIES];
      compare(asked, {rows + side * width, (u32)min(end - side, (i64)WARP), width}, k, counts);
      const i64 row = side + lane_id();
      const u32 n_pairs = row < end && (!is_alive || is_alive[row]) ? asked.count : 0;
      u32 candidates = 0;  // a bit for each query, in every lane
#pragma unroll
      for (u32 i = 0; i < QUERIES; ++i) {
        const bool passes = may_exceed(counts[i], low_odds, __shfl_sync(ALL_LANES, threshold, i));
        if (__any_sync(ALL_LANES, passes & (i < n_pairs))) candidates |= 1u << i, saved[i * WARP] = counts[i];
      }

      for (; candidates; candidates &= candidates - 1) {
        const u32 i = lowest_bit(candidates);
        const i64 list = first_list + (i64)i * n;
        const double similarity = similarity_of(saved[i * WARP], odds);
        bool is_waiting = n_pairs && (first_self < 0 || row != first_self + top + i);
        while (true) {
          const double worst = best_similarities[list + n - 1];
          const u32 lanes = __ballot_sync(ALL_LANES, is_waiting && similarity > worst);
          if (lane_id() == i) threshold = lowered(worst);
          if (!lanes) break;
          const u32 source = lowest_bit(lanes), length = min((i64)n, side + source - begin + 1);
          insert(best_rows + list, best_similarities + list, length, side + source,
                 __shfl_sync(ALL_LANES, similarity, source));
          is_waiting &= lane_id() != source;
        }
      }
      __syncwarp();  // the tile is free again
    }
  }
}
