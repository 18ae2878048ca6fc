// A warp compares QUERIES signatures with 32 others, one for each lane. Prepended after common.cuh.
//
// It stages up to 32 words of each in shared memory. A lane then holds its row's words in registers, and all lanes read
// a query's words together, four at a time. Empty bins are counted 32 at a time, from masks.
//
// Compiled for QUERIES; for BITS, those of a packed bin, or 0 for whole signatures; and for GROUPS, the number of
// groups of 32 bins that are staged at once. Blocks have at most TILE_WARPS warps.

constexpr u32 TILE_WARPS = 4;
constexpr u32 GROUP_WORDS = BITS ? BITS + 1 : 32;
constexpr u32 QUADS = (GROUPS * GROUP_WORDS + 3) / 4;

// The queries, and then the rows. The ninth quad puts eight lanes' rows in different banks.
using Tile = uint4[QUERIES + WARP][9];

struct Counts {
  int agree, both, either;  // bins that are equal and filled, filled in both rows (if packed), and filled in either
};

struct Rows {
  const u32* __restrict__ words;
  u32 count, width;
};

// A packed group is its planes, and then the mask of its empty bins. Past k, all bins are empty.
template <u32 MOST>
__device__ inline void stage(Rows rows, u32 k, u32 first_bin, uint4 (*staged)[9]) {
  if (!BITS && k - first_bin >= 32 && ((u64)rows.words / 4 | rows.width) % 4 == 0) {  // four rows in one load
    const uint4* quads = reinterpret_cast<const uint4*>(rows.words + (u64)(lane_id() / 8) * rows.width + first_bin);
#pragma unroll
    for (u32 first = 0; first < MOST; first += 4, quads += rows.width) {
      if (first + lane_id() / 8 < rows.count) staged[first + lane_id() / 8][lane_id() % 8] = quads[lane_id() % 8];
    }
    return;
  }
  const u32 first = first_bin + (BITS ? lane_id() / GROUP_WORDS * 32 : lane_id());
  const u32 position = first < k ? first + (BITS ? lane_id() % GROUP_WORDS * k : 0) : 0;
  const u32 past_k = first >= k ? ~0u : BITS && k - first < 32 ? ~0u << (k - first) : 0;
  const u32* low = rows.words + (BITS ? position / 32 : position);
  const u32* high = rows.words + min(position / 32 + 1, rows.width - 1);
#pragma unroll 8
  for (u32 row = 0; row < rows.count; ++row, low += rows.width, high += rows.width) {
    reinterpret_cast<u32*>(staged[row])[lane_id()] = past_k | (BITS ? __funnelshift_r(*low, *high, position) : *low);
  }
}

struct Words {
  u32 at[4 * QUADS];

  __device__ explicit Words(const uint4* staged) {
#pragma unroll
    for (u32 i = 0; i < QUADS; ++i) {
      const uint4 quad = staged[i];
      at[4 * i] = quad.x, at[4 * i + 1] = quad.y, at[4 * i + 2] = quad.z, at[4 * i + 3] = quad.w;
    }
  }
};

// Two instructions, where the compiler would select a 0 or a 1 and add that.
__device__ inline void add_if_equal(int& sum, u32 a, u32 b, u32 addend) {
  asm("{ .reg .pred equal; setp.eq.u32 equal, %1, %2; @equal add.s32 %0, %0, %3; }"
      : "+r"(sum)
      : "r"(a), "r"(b), "r"(addend));
}

__device__ inline Tile& own_tile() {
  __shared__ Tile tiles[TILE_WARPS];
  return tiles[threadIdx.x / WARP];
}

// Counts each query against this lane's row. The counts of queries and rows that are not there are arbitrary.
__device__ inline void compare(Rows queries, Rows rows, u32 k, Counts (&counts)[QUERIES]) {
  Tile& tile = own_tile();
  int equal[QUERIES] = {}, empty_in_both[QUERIES] = {}, empty_in_either[QUERIES] = {};
  u32 first_bin = 0;
  for (; first_bin < k; first_bin += 32 * GROUPS) {
    stage<QUERIES>(queries, k, first_bin, tile);
    stage<WARP>(rows, k, first_bin, tile + QUERIES);
    __syncwarp();  // staged
    const Words row(tile[QUERIES + lane_id()]);
    int row_empties = 0;
#pragma unroll
    for (u32 bin = 0; bin < (BITS ? 0 : 32); ++bin) add_if_equal(row_empties, row.at[bin], EMPTY, 1u << bin);
#pragma unroll
    for (u32 i = 0; i < QUERIES; ++i) {
      const Words query(tile[i]);
#if BITS
#pragma unroll
      for (u32 first = 0; first < GROUPS * GROUP_WORDS; first += GROUP_WORDS) {
        u32 unequal = query.at[first + BITS] | row.at[first + BITS];
        empty_in_either[i] += __popc(unequal);
        empty_in_both[i] += __popc(query.at[first + BITS] & row.at[first + BITS]);
#pragma unroll
        for (u32 plane = first; plane < first + BITS; ++plane) unequal |= query.at[plane] ^ row.at[plane];
        equal[i] -= __popc(unequal);
      }
#else
      const u32 query_empties = __ballot_sync(ALL_LANES, reinterpret_cast<u32*>(tile[i])[lane_id()] == EMPTY);
      empty_in_both[i] += __popc(query_empties & row_empties);
#pragma unroll
      for (u32 bin = 0; bin < 32; ++bin) add_if_equal(equal[i], query.at[bin], row.at[bin], 1);
#endif
    }
    __syncwarp();  // used
  }
  const int n_bins = first_bin;  // with those past k
#pragma unroll
  for (u32 i = 0; i < QUERIES; ++i) {
    counts[i] = {equal[i] + (BITS ? n_bins : -empty_in_both[i]), n_bins - empty_in_either[i], n_bins - empty_in_both[i]};
  }
}
