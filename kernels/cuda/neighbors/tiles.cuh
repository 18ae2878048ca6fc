// Rows that are ready to be searched, in tiles. A hash table for each tile leads from an id to the rows that have it: a
// list of postings, or without weights a plane of one bit for each row, if many have it. Compiled for WEIGHTED.

constexpr u32 TILE_ROWS = WEIGHTED ? 1024 : 4096;  // as in gpuoph/_backends/cuda/tiles.py
constexpr u32 LANE_ROWS = TILE_ROWS / WARP;
constexpr u32 LONG_LIST = 8;  // so many rows get a plane, or with weights the whole warp to read their list
constexpr u64 FREE_SLOT = ~0ull;

// A row's number of ids is above its number, so that sorting these ranks the rows by size.
__device__ inline u32 row_of(u64 ranked) { return ranked; }
__device__ inline u32 size_of(u64 ranked) { return ranked >> 32; }

struct alignas(16) Slot {
  u64 id;
  u32 start;  // of the id's postings, or the number of its plane
  u32 n_rows;

  __device__ bool has_plane() const { return !WEIGHTED && n_rows >= LONG_LIST; }
};

// Laid out as _TILE in gpuoph/_backends/cuda/tiles.py. The slots outnumber the ids, so some are always free. The last
// is set aside for the id that looks like a free slot.
struct alignas(16) Tile {
  u32 first_rank, n_rows;
  u32 first_slot, last_slot;

  __device__ u32 slot_for(u64 id) const {
    return id == FREE_SLOT ? last_slot : first_slot + __umulhi(mix(id) >> 32, last_slot - first_slot);
  }

  __device__ u32 next_slot(u32 slot) const { return slot + 1 < last_slot ? slot + 1 : first_slot; }

  // An id that no row has gets a slot of no rows.
  __device__ Slot find(u64 id, const Slot* __restrict__ slots) const {
    for (u32 index = slot_for(id);; index = next_slot(index)) {
      const ulonglong2 words = reinterpret_cast<const ulonglong2*>(slots)[index];
      if (words.x == id || words.x == FREE_SLOT) return {id, (u32)words.y, (u32)(words.y >> 32)};
    }
  }
};

// What two rows must share to reach a similarity is linear in this function of a row's size.
__device__ inline float plain_feature(const Measure& measure, u32 size) {
  return measure.kind == Measure::COSINE ? __fsqrt_rn(size) : size;
}

// The same with weights. It is NaN where float32 could overflow or underflow, and a NaN rules no row out.
__device__ inline float weighted_feature(const Measure& measure, RowSize row) {
  if (measure.kind == Measure::COSINE && !measure.shrink) return 1;
  const double feature = measure.kind == Measure::TVERSKY ? row.size : row.scale / square_root(row.size);
  return feature > 1e-15 && feature < 1e15 ? (float)feature : __int_as_float(0x7fc00000);
}

// Brings a row's weights to float32. Those that are multiplied become those of a row of unit length.
struct Rounding {
  double scale = 1, inverse_length = 1;  // whose product could overflow

  Rounding() = default;
  __device__ Rounding(const Measure& measure, RowSize row)
      : scale(row.scale), inverse_length(measure.kind == Measure::TVERSKY ? 1 : 1 / square_root(row.size)) {}

  __device__ float operator()(double weight) const { return weight * scale * inverse_length; }
};

// A posting is a row's index in its tile. With weights, that is in the low bits of a float32, whose magnitude is then
// too large by at most 2^-12 of itself.
__device__ inline u32 weighted_posting(float weight, u32 index) {
  return (__float_as_uint(weight) & -TILE_ROWS) + TILE_ROWS + index;
}
