// Exact search of plain sets in the tiles of tiles.cuh. A warp takes a query, and each lane counts for 128 rows of a
// tile at once. Frequent ids add their planes in registers, and rare ones add their lists in shared memory. Only rows
// whose counts reach a threshold get a similarity, the highest counts first, so that the threshold rises early.
// Launch: 1-D blocks of whole warps, any grid; a Scratch of shared memory for each warp.
// Compiled for LEVELS: no query has 2^LEVELS members, and it is at least 3.

// A bit for each of a lane's rows.
struct alignas(16) Bits {
  u32 x, y, z, w;

  __device__ Bits operator&(Bits other) const { return {x & other.x, y & other.y, z & other.z, w & other.w}; }
  __device__ Bits operator|(Bits other) const { return {x | other.x, y | other.y, z | other.z, w | other.w}; }
  __device__ Bits operator^(Bits other) const { return {x ^ other.x, y ^ other.y, z ^ other.z, w ^ other.w}; }
  __device__ Bits operator+(u32 word) const { return {x + word, y + word, z + word, w + word}; }
  __device__ Bits operator~() const { return {~x, ~y, ~z, ~w}; }
  __device__ void operator^=(Bits other) { *this = *this ^ other; }
  __device__ bool any() const { return x | y | z | w; }

  // Clears the first bit that is set, and returns its index.
  __device__ u32 pop() {
    const u32 index = (x ? 0 : y ? 32 : z ? 64 : 96) + __ffs(x ? x : y ? y : z ? z : w) - 1;
    if (x) x &= x - 1;
    else if (y) y &= y - 1;
    else if (z) z &= z - 1;
    else w &= w - 1;
    return index;
  }
};

using Tally = Counts<Bits, LEVELS>;
constexpr u32 QUEUE = 2 * WARP;

// Sized as in gpuoph/_backends/cuda/neighbors.py.
struct Scratch {
  u32 levels[LEVELS][TILE_ROWS / 32];  // the counts from lists, which are zeros between tiles
  u32 queue[QUEUE];                    // a ring of the planes that are yet to be added

  __device__ Bits& own(int level) { return reinterpret_cast<Bits*>(levels[level])[lane_id()]; }

  // A bit that was set carries to the next level. That gives the same sum in any order.
  __device__ void count_row(u32 index) {
    const u32 bit = 1u << index % 32;
    for (u32* word = &levels[0][index / 32]; atomicXor(word, bit) & bit;) word += TILE_ROWS / 32;
  }

  __device__ void move_to(Tally& counts) {
    Bits carry = {};
#pragma unroll
    for (int level = 0; level < LEVELS; ++level) {
      carry = add_two(counts.levels[level], own(level), carry);
      own(level) = {};
    }
  }
};

// The lanes look up 32 ids side by side. Each walks its own list, and then all add the planes, eight at a time.
// Returns whether any row shares an id.
__device__ inline bool count_shared(const u64* __restrict__ ids, u32 size, Tile tile, const Slot* __restrict__ slots,
                                    const u32* __restrict__ postings, const Bits* __restrict__ planes, Scratch& scratch,
                                    Tally& counts) {
  const Bits* own_planes = planes + lane_id();
  u32 n_queued = 0, n_added = 0;
  bool has_lists = false;
  for (u32 first = 0; first < size; first += WARP) {
    const Slot slot = first + lane_id() < size ? tile.find(ids[first + lane_id()], slots) : Slot{};
    const u32 with_planes = __ballot_sync(ALL_LANES, slot.has_plane());
    if (slot.has_plane()) {
      scratch.queue[(n_queued + lanes_before(with_planes)) % QUEUE] = slot.start;
    } else if (slot.n_rows) {
      has_lists = true;
#pragma unroll 1
      for (u32 i = 0; i < slot.n_rows; ++i) scratch.count_row(postings[slot.start + i]);
    }
    __syncwarp();  // queued and counted
    for (n_queued += __popc(with_planes); n_added + 8 <= n_queued; n_added += 8) {
      const u32* eight = scratch.queue + n_added % QUEUE;
      add_eight(counts, [&](int i) { return own_planes[(u64)eight[i] * WARP]; });
    }
    __syncwarp();  // all have read the queue
  }
  if (const u32 n_left = n_queued - n_added) {
    const u32* eight = scratch.queue + n_added % QUEUE;
    add_eight(counts, [&](int i) { return i < n_left ? own_planes[(u64)eight[i] * WARP] : Bits{}; });
  }
  has_lists = __any_sync(ALL_LANES, has_lists);
  if (has_lists) scratch.move_to(counts);
  __syncwarp();  // the scratch is free
  return has_lists || n_queued;
}

__device__ inline Threshold threshold_for(const Measure& measure, double value, u32 size) {
  const double base = shared_for(measure, value, size, 0);
  return Threshold::below(base, shared_for(measure, value, size, 1) - base);
}

__device__ inline u32 least_count(Threshold threshold, float feature) {
  return (u32)fminf(threshold.least(feature), 2e9f) + 1;
}

__device__ inline Bits reaching(const Tally& counts, u32 least) {
  Tally complement;
  complement_of(least, complement);
  return least >> LEVELS ? Bits{} : at_least(counts, complement);
}

// Narrows some rows down to those with the highest count, and returns that.
__device__ inline u32 keep_highest(const Tally& counts, Bits& rows) {
  u32 count = 0;
#pragma unroll
  for (int level = LEVELS - 1; level >= 0; --level) {
    const Bits higher = rows & counts.levels[level];
    if (higher.any()) rows = higher, count |= 1u << level;
  }
  return count;
}

extern "C" __global__ void nearest(const u64* __restrict__ ranked, const Tile* __restrict__ tiles, i64 first_tile,
                                   i64 n_tiles, const Slot* __restrict__ slots, const u32* __restrict__ postings,
                                   const float* __restrict__ features, const Bits* __restrict__ planes,
                                   const i64* __restrict__ offsets, const u64* __restrict__ ids,
                                   const QueryRecord* __restrict__ queries, i64 n_queries, const Search search,
                                   i64* found_rows, i64* found_similarities, u64* n_pairs) {
  extern __shared__ Bits shared[];
  Scratch& scratch = reinterpret_cast<Scratch*>(shared)[threadIdx.x / WARP];
  for (int level = 0; level < LEVELS; ++level) scratch.own(level) = {};
  __syncwarp();  // cleared
  for (i64 number = warp_id(); number < n_queries; number += warp_count()) {
    const Query query = queries[number].among(first_tile, n_tiles);
    const u32 size = offsets[query.row + 1] - offsets[query.row];
    const u64* own_ids = ids + offsets[query.row];
    ResultHandler handler(search, query.list_number, found_rows, found_similarities, n_pairs);
    Threshold threshold = threshold_for(search.measure, value_to_reach(handler), size);
    for (u32 tile_number = query.first_tile; tile_number < query.end_tile; ++tile_number) {
      const Tile tile = tiles[tile_number];
      const u64* tile_rows = ranked + tile.first_rank;
      const u32 first = lane_id() * LANE_ROWS;
      const float feature = features[tile_number * WARP + min(lane_id(), (tile.n_rows - 1) / LANE_ROWS)];
      const u32 least = least_count(threshold, feature), most = min(size, size_of(tile_rows[tile.n_rows - 1]));
      if (!__any_sync(ALL_LANES, least <= most)) continue;
      Tally counts = {};
      if (!count_shared(own_ids, size, tile, slots, postings, planes, scratch, counts)) continue;

      for (Bits pending = reaching(counts, least); __any_sync(ALL_LANES, pending.any());) {
        Result result = {};
        bool is_wanted = false;
        if (pending.any()) {
          Bits highest = pending;
          const u32 count = keep_highest(counts, highest);
          pending ^= highest;
          const u64 entry = tile_rows[first + highest.pop()];
          const double similarity = value_of(search.measure, count, size, size_of(entry));
          result = {__double_as_longlong(similarity), search.first_row + row_of(entry)};
          is_wanted = result.precedes(handler.last);
          // The lane's other rows of this count are larger or later. If this row fails, only a larger can win a tie.
          const bool may_tie = result.similarity == handler.last.similarity &&
                               size_of(entry) < size_of(tile_rows[min(first + LANE_ROWS, tile.n_rows) - 1]);
          if (is_wanted || may_tie) pending ^= highest;
          is_wanted = is_wanted && result.similarity > 0 && search.allows(query.row, row_of(entry));
        }
        if (handler.add_results(is_wanted, result)) {
          threshold = threshold_for(search.measure, value_to_reach(handler), size);
          pending = pending & reaching(counts, least_count(threshold, feature));
        }
      }
    }
  }
}
