// Adding up a query's planes of weights for a block of rows. Each step takes two planes, and sums have 32 bits.
#pragma once

#include "weight_planes.h"

using Integers = Vector<i32>;
using Shorts = Vector<short>;

// Two of a query's planes: where they start in a block, and its weights for them.
struct PlanePair {
  u32 offsets[2];
  short weights[2];
};

// The first or second halves of each 16 bytes of two vectors, in turn.
template <int HALF>
INLINE Shorts interleaved(Shorts a, Shorts b) {
  constexpr int COUNT = 2 * LANES;
#define PAIR(first) (first) + 4 * HALF, (first) + 4 * HALF + COUNT
#define PAIRS(first) PAIR(first), PAIR((first) + 1), PAIR((first) + 2), PAIR((first) + 3)
#if VECTOR_BYTES == 16
#define ALL_PAIRS PAIRS(0)
#elif VECTOR_BYTES == 32
#define ALL_PAIRS PAIRS(0), PAIRS(8)
#else
#define ALL_PAIRS PAIRS(0), PAIRS(8), PAIRS(16), PAIRS(24)
#endif
#ifdef __clang__
  return __builtin_shufflevector(a, b, ALL_PAIRS);
#else
  return __builtin_shuffle(a, b, Shorts{ALL_PAIRS});
#endif
}

// The sum of the two products in each 32 bits.
INLINE Integers pair_products(Shorts a, Shorts b) {
#if defined(__AVX512BW__) && VECTOR_BYTES == 64 && defined(__clang__)
  return __builtin_ia32_pmaddwd512(a, b);
#elif defined(__AVX512BW__) && VECTOR_BYTES == 64
  return __builtin_ia32_pmaddwd512_mask(a, b, Integers{}, 0xffff);
#elif defined(__AVX2__) && VECTOR_BYTES == 32
  return __builtin_ia32_pmaddwd256(a, b);
#elif defined(__SSE2__) && VECTOR_BYTES == 16
  return __builtin_ia32_pmaddwd128(a, b);
#elif defined(__ARM_NEON) && VECTOR_BYTES == 16
  const int32x4_t low = vmull_s16(vget_low_s16((int16x8_t)a), vget_low_s16((int16x8_t)b));
  return (Integers)vpaddq_s32(low, vmull_high_s16((int16x8_t)a, (int16x8_t)b));
#else
  const auto low = [](Shorts lanes) { return (Integers)((Words)lanes << 16) >> 16; };
  return low(a) * low(b) + ((Integers)a >> 16) * ((Integers)b >> 16);
#endif
}

template <bool IS_PRODUCT>
INLINE Integers pair_sums(Shorts theirs, Shorts ours) {
  if (IS_PRODUCT) return pair_products(theirs, ours);
  return pair_products(theirs < ours ? theirs : ours, Shorts{} + 1);
}

struct BlockSums {
  Integers vectors[BLOCK_VECTORS];
};

template <bool IS_PRODUCT>
INLINE BlockSums add_planes(BlockSums sums, const u16* block, Span<const PlanePair> pairs) {
  for (const PlanePair& pair : pairs) {
    const auto ours = (Shorts)(Integers{} + load<i32>(pair.weights));
    const u16* const first = block + pair.offsets[0];
    const u16* const second = block + pair.offsets[1];
    for (i64 vector = 0; vector < BLOCK_VECTORS; vector += 2) {
      const auto a = load<Shorts>(first + vector * LANES);
      const auto b = load<Shorts>(second + vector * LANES);
      sums.vectors[vector] += pair_sums<IS_PRODUCT>(interleaved<0>(a, b), ours);
      sums.vectors[vector + 1] += pair_sums<IS_PRODUCT>(interleaved<1>(a, b), ours);
    }
  }
  return sums;
}

// The top 16 bits of each lane's product.
INLINE Shorts high_products(Shorts a, Shorts b) {
#if defined(__AVX512BW__) && VECTOR_BYTES == 64 && defined(__clang__)
  return __builtin_ia32_pmulhw512(a, b);
#elif defined(__AVX512BW__) && VECTOR_BYTES == 64
  return __builtin_ia32_pmulhw512_mask(a, b, Shorts{}, ~0u);
#elif defined(__AVX2__) && VECTOR_BYTES == 32
  return __builtin_ia32_pmulhw256(a, b);
#elif defined(__SSE2__) && VECTOR_BYTES == 16
  return __builtin_ia32_pmulhw128(a, b);
#else
  using Wide = Vector<i32, 2 * VECTOR_BYTES>;
  return __builtin_convertvector(__builtin_convertvector(a, Wide) * __builtin_convertvector(b, Wide) >> 16, Shorts);
#endif
}

// Products in half as many instructions, but each is cut down to a multiple of COARSE_STEP. So it suits few planes.
// Half a step is given back for each.
constexpr double COARSE_STEP = 65536;
constexpr i64 MOST_COARSE_PLANES = 96;

INLINE BlockSums add_planes_coarsely(BlockSums sums, const u16* block, Span<const PlanePair> pairs) {
  Shorts narrow[BLOCK_VECTORS / 2];
  for (Shorts& lanes : narrow) lanes = Shorts{} + (short)pairs.size;
  for (const PlanePair& pair : pairs) {
    for (int plane = 0; plane < 2; ++plane) {
      const Shorts ours = Shorts{} + pair.weights[plane];
      const u16* const theirs = block + pair.offsets[plane];
      for (i64 i = 0; i < BLOCK_VECTORS / 2; ++i)
        narrow[i] += high_products(load<Shorts>(theirs + 2 * LANES * i), ours);
    }
  }
  for (i64 i = 0; i < BLOCK_VECTORS / 2; ++i) {
    sums.vectors[2 * i] += (Integers)interleaved<0>(Shorts{}, narrow[i]);
    sums.vectors[2 * i + 1] += (Integers)interleaved<1>(Shorts{}, narrow[i]);
  }
  return sums;
}
