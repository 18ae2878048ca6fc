// What both processors start from. The files of this folder include nothing, since CUDA gets them prepended: CuPy's
// cache would not see a header change.

#ifdef __CUDACC__
#define SHARED __device__ inline
#define UNROLLED _Pragma("unroll")
#else
#define SHARED __attribute__((always_inline)) inline
#define UNROLLED _Pragma("GCC unroll 24")
#endif

using u8 = unsigned char;
using u16 = unsigned short;
using u32 = unsigned int;
using u64 = unsigned long long;
using i8 = signed char;
using i32 = int;
using i64 = long long;

constexpr u32 EMPTY = 0xffffffffu;
constexpr u64 GOLDEN = 0x9e3779b97f4a7c15ull;
constexpr u64 MIX_FIRST = 0xbf58476d1ce4e5b9ull;
constexpr u64 MIX_SECOND = 0x94d049bb133111ebull;

// A Word is a u64, or on the CPU a vector of them.
template <typename Word>
SHARED Word mix_lanes(Word word) {
  word = (word ^ (word >> 30)) * MIX_FIRST;
  word = (word ^ (word >> 27)) * MIX_SECOND;
  return word ^ (word >> 31);
}

SHARED u64 mix(u64 word) { return mix_lanes(word); }
