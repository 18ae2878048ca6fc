// Prepended to every kernel's source after common/words.h, not included: CuPy's cache would not see a header change.

constexpr u32 ALL_LANES = 0xffffffffu;
constexpr u32 WARP = 32;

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

// As in kernels/cpu/base.h, for the code of kernels/common.
__device__ inline int leading_zeros(u64 word) { return __clzll(word); }
__device__ inline u64 folded_product(u64 a, u64 b) { return a * b ^ __umul64hi(a, b); }
__device__ inline u64 bits_of_double(double number) { return __double_as_longlong(number); }
__device__ inline double double_from_bits(u64 bits) { return __longlong_as_double(bits); }
__device__ inline double square_root(double number) { return __dsqrt_rn(number); }
__device__ inline double rounded_product(double a, double b) { return __dmul_rn(a, b); }  // so never fused with a sum
