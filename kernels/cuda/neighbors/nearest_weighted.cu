// Exact search of weighted rows in the tiles of tiles.cuh. A warp takes a query, and adds up a bound on what it shares
// with each row of a tile, in integers in shared memory. Only rows whose bounds reach a threshold are compared in
// float64, the most promising first, so that the threshold rises early.
// Launch: 1-D blocks of whole warps, any grid; TILE_ROWS words of shared memory for each warp.

constexpr float UNIT = 1 << 29;  // the bound of a row that shares everything, but for rounding
constexpr u32 MANY_ROWS = 16;    // to compare at one time, as where rows nearly tie: each lane then takes its own

struct WeightedRow {
  const u64* ids;
  const double* weights;
  u32 length;
  RowSize size;

  __device__ WeightedRow(const i64* offsets, const u64* all_ids, const double* all_weights, const RowSize* sizes,
                         i64 row)
      : ids(all_ids + offsets[row]), weights(all_weights + offsets[row]), length(offsets[row + 1] - offsets[row]),
        size(sizes[row]) {}

  __device__ double scaled(u32 position) const { return rounded_product(weights[position], size.scale); }

  // The position of the last id that is not above this one, or else 0.
  __device__ u32 position_of(u64 id) const {
    u32 low = 0;
    for (u32 left = length; left > 1; left -= left / 2) {
      if (ids[low + left / 2] <= id) low += left / 2;
    }
    return low;
  }
};

__device__ inline double term_of(const WeightedRow& a, u32 own, const WeightedRow& b, u32 other, bool multiplies) {
  return multiplies ? rounded_product(a.scaled(own), b.scaled(other)) : lesser(a.weights[own], b.weights[other]);
}

// The lanes look for 32 ids of `a` in `b`, which is not empty, and then all add the terms in order of id.
__device__ inline double exact_shared(const WeightedRow& a, const WeightedRow& b, bool multiplies) {
  double sum = 0;
  for (u32 first = 0; first < a.length; first += WARP) {
    const u32 own = min(first + lane_id(), a.length - 1), other = b.position_of(a.ids[own]);
    const bool is_shared = first + lane_id() < a.length && b.ids[other] == a.ids[own];
    const double term = is_shared ? term_of(a, own, b, other, multiplies) : 0;
    for (u32 lanes = __ballot_sync(ALL_LANES, is_shared); lanes; lanes &= lanes - 1) {
      sum += __shfl_sync(ALL_LANES, term, __ffs(lanes) - 1);
    }
  }
  return sum;
}

// The same by one lane. Rows that are alike mostly have the next id in common too, which spares the bisection.
__device__ inline double exact_shared_by_lane(const WeightedRow& a, const WeightedRow& b, bool multiplies) {
  double sum = 0;
  for (u32 own = 0, next = 0; own < a.length && next < b.length; ++own) {
    const u64 id = a.ids[own];
    const u32 other = b.ids[next] >= id ? next : b.position_of(id);
    const u64 found = b.ids[other];
    if (found == id) sum += term_of(a, own, b, other, multiplies);
    next = other + (found <= id);
  }
  return sum;
}

// Adds more than the term, by at least 1 and by more than any rounding here or in the exact sum.
__device__ inline void add_bound(i32* bounds, u32 posting, float weight, float unit, bool multiplies) {
  const float other = __uint_as_float(posting);
  const float term = (multiplies ? weight * other : fminf(weight, other)) * unit;
  atomicAdd(bounds + posting % TILE_ROWS, (i32)(__float2int_rz(term + fabsf(term) * (1.f / 1024)) + 2u));
}

// The lanes look up 32 ids side by side. Each walks its own list if that is short, and then all share the long ones.
// Returns whether any row shares an id.
__device__ inline bool add_bounds(const WeightedRow& query, Rounding rounded, float unit, bool multiplies, Tile tile,
                                  const Slot* __restrict__ slots, const u32* __restrict__ postings, i32* bounds) {
  bool has_lists = false;
  for (u32 first = 0; first < query.length; first += WARP) {
    const u32 position = first + lane_id();
    const Slot slot = position < query.length ? tile.find(query.ids[position], slots) : Slot{};
    const float weight = slot.n_rows ? rounded(query.weights[position]) : 0;
    has_lists |= slot.n_rows > 0;
    if (slot.n_rows < LONG_LIST) {
#pragma unroll 1
      for (u32 i = 0; i < slot.n_rows; ++i) add_bound(bounds, postings[slot.start + i], weight, unit, multiplies);
    }
    for (u32 lanes = __ballot_sync(ALL_LANES, slot.n_rows >= LONG_LIST); lanes; lanes &= lanes - 1) {
      const u32 lane = __ffs(lanes) - 1, n_rows = __shfl_sync(ALL_LANES, slot.n_rows, lane);
      const u32* list = postings + __shfl_sync(ALL_LANES, slot.start, lane);
      const float its_weight = __shfl_sync(ALL_LANES, weight, lane);
      for (u32 i = lane_id(); i < n_rows; i += WARP) add_bound(bounds, list[i], its_weight, unit, multiplies);
    }
  }
  __syncwarp();  // added
  return __any_sync(ALL_LANES, has_lists);
}

// In the units of the bounds. A feature of NaN makes it NaN, and the half rules out the rows that share nothing.
__device__ inline Threshold threshold_for(Measure measure, double value, float feature) {
  double base = 0, slope = value * feature;
  if (measure.kind == Measure::COSINE) {
    base = value;
    slope *= measure.shrink;
  } else if (measure.kind == Measure::TVERSKY) {
    base = shared_for(measure, value, feature, 0) / feature;
    measure.shrink = 0;
    slope = shared_for(measure, value, 0, 1) / feature;
  }
  const Threshold threshold = Threshold::below(UNIT * base, UNIT * slope);
  return {threshold.base + 0.5f, threshold.slope};
}

// Drops a lane's pending rows that miss the threshold, and returns the turn of the row that clears it by most.
__device__ inline u32 best_turn(u32& pending, const i32* own_bounds, const float* own_features, Threshold threshold) {
  u32 best = 0;
  float best_margin = 0;
  for (u32 turns = pending; turns; turns &= turns - 1) {
    const u32 turn = __ffs(turns) - 1;
    const float margin = own_bounds[turn * WARP] - threshold.least(own_features[turn * WARP]);
    if (margin < 0) pending ^= 1u << turn;
    else if (!(margin < best_margin)) best = turn, best_margin = margin;
  }
  return best;
}

extern "C" __global__ void nearest_weighted(
    const u64* __restrict__ ranked, const Tile* __restrict__ tiles, i64 first_tile, i64 n_tiles,
    const Slot* __restrict__ slots, const u32* __restrict__ postings, const float* __restrict__ features,
    const i64* __restrict__ offsets, const u64* __restrict__ ids, const double* __restrict__ weights,
    const RowSize* __restrict__ sizes, const i64* __restrict__ query_offsets, const u64* __restrict__ query_ids,
    const double* __restrict__ query_weights, const RowSize* __restrict__ query_sizes,
    const QueryRecord* __restrict__ queries, i64 n_queries, const Search search, i64* found_rows,
    i64* found_similarities, u64* n_pairs) {
  extern __shared__ i32 all_bounds[];
  i32* bounds = all_bounds + threadIdx.x / WARP * TILE_ROWS;
  i32* own_bounds = bounds + lane_id();  // a lane has every 32nd row
  const Measure& measure = search.measure;
  const bool multiplies = measure.kind != Measure::TVERSKY;
  for (u32 turn = 0; turn < LANE_ROWS; ++turn) own_bounds[turn * WARP] = 0;
  __syncwarp();  // cleared
  for (i64 number = warp_id(); number < n_queries; number += warp_count()) {
    const Query query = queries[number].among(first_tile, n_tiles);
    const WeightedRow asked(query_offsets, query_ids, query_weights, query_sizes, query.row);
    const Rounding rounded(measure, asked.size);
    const float feature = weighted_feature(measure, asked.size), unit = multiplies ? UNIT : UNIT / feature;
    ResultHandler handler(search, query.list_number, found_rows, found_similarities, n_pairs);
    Threshold threshold = threshold_for(measure, value_to_reach(handler), feature);
    for (u32 tile_number = query.first_tile; tile_number < query.end_tile; ++tile_number) {
      const Tile tile = tiles[tile_number];
      if (!add_bounds(asked, rounded, unit, multiplies, tile, slots, postings, bounds)) continue;
      const float* own_features = features + tile_number * TILE_ROWS + lane_id();
      const u32 n_turns = (tile.n_rows + WARP - 1 - lane_id()) / WARP;
      u32 pending = 0;
      for (u32 turn = 0; turn < n_turns; ++turn) {
        if (!(own_bounds[turn * WARP] < threshold.least(own_features[turn * WARP]))) pending |= 1u << turn;
      }

      while (__any_sync(ALL_LANES, pending)) {
        const u32 turn = best_turn(pending, own_bounds, own_features, threshold);
        const u64 entry = pending ? ranked[tile.first_rank + turn * WARP + lane_id()] : 0;
        const bool is_compared = size_of(entry) && search.allows(query.row, row_of(entry));
        pending &= ~(1u << turn);
        double shared = 0;
        u32 lanes = __ballot_sync(ALL_LANES, is_compared);
        if (__popc(lanes) >= MANY_ROWS) {
          const WeightedRow row(offsets, ids, weights, sizes, row_of(entry));
          const bool is_shorter = row.length < asked.length;
          const WeightedRow shorter = is_shorter ? row : asked, longer = is_shorter ? asked : row;
          if (is_compared) shared = exact_shared_by_lane(shorter, longer, multiplies);
          lanes = 0;
        }
        for (; lanes; lanes &= lanes - 1) {
          const u32 lane = __ffs(lanes) - 1;
          const WeightedRow row(offsets, ids, weights, sizes, __shfl_sync(ALL_LANES, row_of(entry), lane));
          const double sum =
              row.length < asked.length ? exact_shared(row, asked, multiplies) : exact_shared(asked, row, multiplies);
          if (lane_id() == lane) shared = sum;
        }
        const double similarity = shared > 0 ? weighted_value(measure, shared, asked.size, sizes[row_of(entry)]) : 0;
        const Result result = {__double_as_longlong(similarity), search.first_row + row_of(entry)};
        if (handler.add_results(similarity > 0 && result.precedes(handler.last), result)) {
          threshold = threshold_for(measure, value_to_reach(handler), feature);
        }
      }
      for (u32 turn = 0; turn < n_turns; ++turn) own_bounds[turn * WARP] = 0;
      __syncwarp();  // cleared
    }
  }
}
