// Prepended to every kernel's source, not included: CuPy's cache would not see a header change.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef signed char i8;
typedef long long i64;

constexpr u32 EMPTY = 0xffffffffu;
constexpr u32 ALL_LANES = 0xffffffffu;
constexpr u32 WARP = 32;
constexpr u64 GOLDEN = 0x9e3779b97f4a7c15ull;

__device__ inline u32 lane_id() { return threadIdx.x % WARP; }
__device__ inline bool is_first_lane() { return !lane_id(); }
__device__ inline i64 thread_id() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }
__device__ inline i64 thread_count() { return (i64)gridDim.x * blockDim.x; }
__device__ inline i64 warp_id() { return (i64)blockIdx.x * (blockDim.x / WARP) + threadIdx.x / WARP; }
__device__ inline i64 warp_count() { return (i64)gridDim.x * (blockDim.x / WARP); }
__device__ inline u32 lanes_before(u32 ballot) { return __popc(ballot & ((1u << lane_id()) - 1)); }

// The sum over each aligned group of `width` lanes, in every lane of the group.
template <typename T>
__device__ inline T lane_sum(T value, u32 width = WARP) {
  for (u32 distance = width / 2; distance; distance /= 2) value += __shfl_xor_sync(ALL_LANES, value, distance);
  return value;
}

__device__ inline u64 mix(u64 word) {
  word = (word ^ (word >> 30)) * 0xbf58476d1ce4e5b9ull;
  word = (word ^ (word >> 27)) * 0x94d049bb133111ebull;
  return word ^ (word >> 31);
}

// Laid out as PERMUTATION in gpuoph/_core/plans.py, which explains the fields.
struct Permutation {
  u64 bin_fraction;
  u32 bin_whole, n_bins, bin_width, minus_width, bin_shift, variable;
  u32 raise_by, lower_by, half, top_mask, n_rounds;
  u32 fold[2], multipliers[4], addends[24], bin_addends[4];
};

__device__ inline u32 fold(u32 id, const Permutation&) { return id; }

__device__ inline u32 fold(u64 id, const Permutation& p) {
  const u32 high = (u32)(id >> 32) * p.fold[0];
  return (u32)id + (high ^ (high >> 16)) * p.fold[1];
}

// The position of an id, in the top bits of the word.
template <u32 MOST_ROUNDS>
__device__ inline u32 permute(u32 id, const Permutation& p) {
  u32 word = id;
#pragma unroll
  for (u32 round = 0; round < MOST_ROUNDS; ++round) {
    if (round && round % 4 == 0 && round >= p.n_rounds) break;
    word = word * (round ? p.multipliers[round % 4] : p.multipliers[0] * p.raise_by) + p.addends[round];
    word ^= (word >> p.half) & p.top_mask;
  }
  return word;
}

// permute() for a universe of 2^32, with all but the keys compiled in.
__device__ inline u32 four_rounds(u32 word, const u32* addends) {
  const u32 multipliers[4] = {0x9e3779b1u, 0x85ebca6bu, 0xc2b2ae35u, 0x6a09e667u};
#pragma unroll
  for (u32 round = 0; round < 4; ++round) {
    word = word * multipliers[round] + addends[round];
    word ^= word >> 16;
  }
  return word;
}
