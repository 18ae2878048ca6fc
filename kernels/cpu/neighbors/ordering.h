// Sorting and selecting results. Their order cannot be predicted, so no branch depends on it.
#pragma once

#include "bitonic.h"

// A row and its positive similarity. The better of two is the lower as a number of 128 bits.
struct Result {
  u64 row;
  u64 inverted_similarity;

  static INLINE Result of(i64 row, double similarity) { return {(u64)row, ~load<u64>(&similarity)}; }

  INLINE double similarity() const {
    const u64 bits = ~inverted_similarity;
    return load<double>(&bits);
  }

  INLINE bool operator<(const Result& other) const {
    return inverted_similarity < other.inverted_similarity + (row < other.row);
  }
};

// Merges the two halves of `from`, from both ends at once, so that two chains of comparisons overlap.
INLINE void merge_halves(const Result* from, i64 count, Result* to) {
  i64 left = 0, right = count / 2, left_last = right - 1, right_last = count - 1;
  for (i64 i = 0; i < count / 2; ++i) {
    const i64 takes_right = from[right] < from[left];
    to[i] = from[left ^ ((left ^ right) & -takes_right)];
    right += takes_right;
    left += 1 - takes_right;
    const i64 takes_left = from[right_last] < from[left_last];
    to[count - 1 - i] = from[right_last ^ ((right_last ^ left_last) & -takes_left)];
    left_last -= takes_left;
    right_last -= 1 - takes_left;
  }
  if (count % 2) to[count / 2] = from[left <= left_last ? left : right];
}

// Sorts `results` into `sorted`, which holds a copy of them.
// NOLINTNEXTLINE(misc-no-recursion): the depth is the logarithm of the count
inline void sort_copy(Result* results, i64 count, Result* sorted) {
  if (count <= 4) {
    const Result worst = {~0ull >> 1, ~0ull - 1};  // the least positive similarity, and a row that none has
    const Result few[4] = {results[0], count > 1 ? results[1] : worst, count > 2 ? results[2] : worst,
                           count > 3 ? results[3] : worst};
    i64 positions[4] = {};
    for (int i = 0; i < 4; ++i) {
      for (int j = 0; j < i; ++j) {
        const bool is_before = few[i] < few[j];
        positions[j] += is_before;
        positions[i] += !is_before;
      }
    }
    for (i64 i = 0; i < count; ++i) sorted[min(positions[i], count - 1)] = few[i];
    return;
  }
  sort_copy(sorted, count / 2, results);
  sort_copy(sorted + count / 2, count - count / 2, results + count / 2);
  merge_halves(results, count, sorted);
}

// Sorts results by keys that hold the top of the similarity, the row and the position, and then moves those that only
// the rest of the similarity tells apart. Gives up if they are many. `keys` has room for a group more than the results.
inline bool sort_by_keys(Span<const Result> results, Span<double> keys, Span<Result> sorted) {
  constexpr u64 NORMAL = 1ull << 61;  // a key is a double with this bit of its exponent, and none above
  const int position_bits = 64 - leading_zeros(results.size);
  u64 lowest = ~0ull, highest = 0, rows = 1;
  for (const Result result : results) {
    lowest = min(lowest, result.inverted_similarity);
    highest = max(highest, result.inverted_similarity);
    rows |= result.row;
  }
  const int low_bits_taken = position_bits + 64 - leading_zeros(rows);
  if (low_bits_taken > 42) return false;
  const int n_dropped = max(0, low_bits_taken + 3 - leading_zeros(highest - lowest));
  for (i64 i = 0; i < results.size; ++i) {
    const u64 top = (results[i].inverted_similarity - lowest) >> n_dropped;
    store(&keys[i], NORMAL | top << low_bits_taken | results[i].row << position_bits | i);
  }
  for (i64 i = 0; i < Bitonic::GROUP; ++i) store(&keys[results.size + i], 2 * NORMAL);
  Bitonic::sort(keys.part(0, (results.size + Bitonic::GROUP - 1) / Bitonic::GROUP * Bitonic::GROUP));
  for (i64 i = 0, moves_left = 8 * results.size; i < results.size; ++i) {
    const Result result = results[(i64)(load<u64>(&keys[i]) & low_bits(position_bits))];
    i64 position = i;
    for (; position && result < sorted[position - 1]; --position) {
      if (!moves_left--) return false;
      sorted[position] = sorted[position - 1];
    }
    sorted[position] = result;
  }
  return true;
}

// Returns the results in order, in a part of `spare`. It leaves `results` in any state.
inline Span<Result> sorted_results(Span<Result> results, Span<Result> spare) {
  const Span<Result> sorted = spare.part(0, results.size);
  constexpr i64 MOST_ON_STACK = 512;
  constexpr i64 MOST_KEYS = 1 << 18;  // beyond which the network's n log^2 n outgrows merging
  if (4 < results.size && results.size <= MOST_ON_STACK) {
    alignas(32) double keys[MOST_ON_STACK + Bitonic::GROUP];
    if (sort_by_keys(results, {keys, MOST_ON_STACK + Bitonic::GROUP}, sorted)) return sorted;
  } else if (MOST_ON_STACK < results.size && results.size <= MOST_KEYS) {
    const Scratch<double> keys(results.size + Bitonic::GROUP);
    if (keys.data && sort_by_keys(results, keys, sorted)) return sorted;
  }
  memcpy(sorted.data, results.data, results.size * sizeof(Result));
  sort_copy(results.data, results.size, sorted.data);
  return sorted;
}

// Hoare's selection. Returns a count from `fewest` to `most`: so many best come first, and the worst of them is last.
inline i64 select_best(Span<Result> results, i64 fewest, i64 most) {
  u64 state = 0;
  for (i64 start = 0, end = results.size;;) {
    const auto drawn = [&] { return start + (i64)(((state += GOLDEN) >> 32) * (end - start) >> 32); };
    const i64 a = drawn(), b = drawn(), c = drawn();
    const bool a_before_b = results[a] < results[b];
    const i64 median = a_before_b == (results[b] < results[c]) ? b : a_before_b == (results[a] < results[c]) ? c : a;
    const Result pivot = results[median];
    results[median] = results[end - 1];
    i64 split = start;
    for (i64 i = start; i < end - 1; ++i) {
      const Result result = results[i];
      results[i] = results[split];
      results[split] = result;
      split += result < pivot;
    }
    results[end - 1] = results[split];
    results[split] = pivot;
    if (fewest <= split + 1 && split + 1 <= most) return split + 1;
    if (split < fewest) {
      start = split + 1;
    } else {
      end = split;
    }
  }
}
