// Adding planes to the counts of common/counting.h, in as few vector instructions as the processor allows.
#pragma once

#include "../vectors.h"

#if defined(__AVX512F__) && VECTOR_BYTES == 64
// One instruction each, which the compilers do not always see.
template <int TRUTH_TABLE>
INLINE Words ternary(Words a, Words b, Words c) {
  return (Words)__builtin_ia32_pternlogd512_mask((Vector<int>)a, (Vector<int>)b, (Vector<int>)c, TRUTH_TABLE, 0xffff);
}
INLINE Words parity(Words a, Words b, Words c) { return ternary<0x96>(a, b, c); }
INLINE Words majority(Words a, Words b, Words c) { return ternary<0xe8>(a, b, c); }
#endif

#include "../../common/counting.h"

#if defined(__AVX512F__) && VECTOR_BYTES == 64
struct TwoWords {
  Words first, second;

  static INLINE TwoWords of(Words a, Words b) { return {a, b}; }
  INLINE Words added_to(Words& level) const { return add_two(level, first, second); }
};

INLINE TwoWords add_four(Words& level, TwoWords a, TwoWords b) { return {a.added_to(level), b.added_to(level)}; }
#else
// Two words as one of them and their difference. Two adders then take 8 instructions in place of 10: see Demenkov,
// Kojevnikov, Kulikov and Yaroslavtsev (2010), "New upper bounds on the Boolean circuit complexity of symmetric
// functions".
struct TwoWords {
  Words first, differ;

  static INLINE TwoWords of(Words a, Words b) { return {a, a ^ b}; }

  INLINE Words added_to(Words& level) const {
    const Words carry = (differ & level) | (first & ~differ);
    level ^= differ;
    return carry;
  }
};

INLINE TwoWords add_four(Words& level, TwoWords a, TwoWords b) {
  const Words are_mixed = (a.first ^ level) | a.differ;
  const Words sum = a.differ ^ level;
  level = sum ^ b.differ;
  return {are_mixed ^ sum, are_mixed ^ ((b.first ^ sum) & ~b.differ)};
}
#endif

// The last level only notes that it was reached, so a count there must have no bit beyond it.
template <int N_LEVELS>
INLINE void add_carry(Counts<Words, N_LEVELS>& counts, int first_level, Words carry) {
  for (int level = first_level; level < N_LEVELS - 1; ++level) {
    const Words next = carry & counts.levels[level];
    counts.levels[level] ^= carry;
    carry = next;
  }
  counts.levels[N_LEVELS - 1] |= carry;
}

// Adds the COUNT planes, four or eight, that start at those offsets from `bits`.
template <int COUNT, int N_LEVELS>
INLINE void add_planes(Counts<Words, N_LEVELS>& counts, const u8* bits, const u32* offsets) {
  const auto two = [&](int i) {
    return TwoWords::of(load<Words>(bits + offsets[i]), load<Words>(bits + offsets[i + 1]));
  };
  const TwoWords twos = add_four(counts.levels[0], two(0), two(2));
  if constexpr (COUNT == 4) {
    add_carry(counts, 2, twos.added_to(counts.levels[1]));
  } else {
    const TwoWords fours = add_four(counts.levels[1], twos, add_four(counts.levels[0], two(4), two(6)));
    add_carry(counts, 3, fours.added_to(counts.levels[2]));
  }
}
