// Sorting positive numbers in vectors, by the network of Batcher (1968), "Sorting networks and their
// applications". Every comparison puts the lower number first, so the count need not be a power of two.
#pragma once

#include "../vectors.h"

class Bitonic {
 public:
  static constexpr i64 GROUP = 16;  // numbers, which stay in registers

  // The count is a multiple of GROUP.
  static void sort(Span<double> numbers) {
    for (i64 first = 0; first < numbers.size; first += GROUP) store(&numbers[first], sorted(group_at(numbers, first)));
    for (i64 half = GROUP; half < numbers.size; half *= 2) {
      for (i64 second = half; second < numbers.size; second = (second + 4) | half) {
        const i64 first = second ^ (2 * half - 4);
        Four low = load<Four>(&numbers[first]), high = load<Four>(&numbers[second]);
        order_mirrored(low, high);
        store(&numbers[first], low);
        store(&numbers[second], high);
      }
      for (i64 distance = half / 2; distance >= GROUP; distance /= 2) {
        for (i64 second = distance; second < numbers.size; second = (second + GROUP) | distance) {
          Group low = group_at(numbers, second - distance), high = group_at(numbers, second);
          for (int i = 0; i < 4; ++i) order(low.fours[i], high.fours[i]);
          store(&numbers[second - distance], low);
          store(&numbers[second], high);
        }
      }
      for (i64 first = 0; first < numbers.size; first += GROUP)
        store(&numbers[first], merged(group_at(numbers, first)));
    }
  }

 private:
  using Four = Vector<double, 32>;

  struct Group {
    Four fours[4];
  };

  static INLINE Group group_at(Span<const double> numbers, i64 first) {
    const double* const start = numbers.part(first, first + GROUP).data;
    return {{load<Four>(start), load<Four>(start + 4), load<Four>(start + 8), load<Four>(start + 12)}};
  }

  static INLINE void store(double* target, Four four) { ::store(target, four); }

  static INLINE void store(double* target, const Group& group) {
    for (i64 i = 0; i < 4; ++i) store(target + 4 * i, group.fours[i]);
  }

  template <int A, int B, int C, int D>
  static INLINE Four picked(Four first, Four second) {
#ifdef __clang__
    return __builtin_shufflevector(first, second, A, B, C, D);
#else
    return __builtin_shuffle(first, second, Vector<i64, 32>{A, B, C, D});
#endif
  }

  static INLINE void order(Four& low, Four& high) {
#ifdef __AVX2__
    const Four lower = __builtin_ia32_minpd256(low, high);
    high = __builtin_ia32_maxpd256(low, high);
#else
    const Four lower = low < high ? low : high;
    high = low < high ? high : low;
#endif
    low = lower;
  }

  static INLINE void order_mirrored(Four& low, Four& high) {
    high = picked<3, 2, 1, 0>(high, high);
    order(low, high);
    high = picked<3, 2, 1, 0>(high, high);
  }

  // Orders each lane with the one whose number differs from its own in those bits.
  template <int BITS>
  static INLINE void order_within(Four& four) {
    Four other = picked<BITS, 1 ^ BITS, 2 ^ BITS, 3 ^ BITS>(four, four);
    order(four, other);
    four = BITS == 1 ? picked<0, 5, 2, 7>(four, other) : picked<0, 1, 6, 7>(four, other);
  }

  template <int... BITS>
  static INLINE void order_within_each(Group& group) {
    for (Four& four : group.fours) (order_within<BITS>(four), ...);
  }

  static INLINE Group sorted(Group group) {
    auto& [a, b, c, d] = group.fours;
    order_within_each<1, 3, 1>(group);
    order_mirrored(a, b);
    order_mirrored(c, d);
    order_within_each<2, 1>(group);
    order_mirrored(a, d);
    order_mirrored(b, c);
    order(a, b);
    order(c, d);
    order_within_each<2, 1>(group);
    return group;
  }

  static INLINE Group merged(Group group) {
    auto& [a, b, c, d] = group.fours;
    order(a, c);
    order(b, d);
    order(a, b);
    order(c, d);
    order_within_each<2, 1>(group);
    return group;
  }
};
