// Sorting and selecting results. Their order cannot be predicted, so no branch depends on it.
#pragma once

#include "../base.h"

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
inline void sort_copy(Result* results, i64 count,
                      Result* sorted) {  // NOLINT(misc-no-recursion): the depth is log count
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

// `spare` has room for as many.
inline void sort_results(Span<Result> results, Span<Result> spare) {
  if (results.size < 2) return;
  memcpy(spare.part(0, results.size).data, results.data, results.size * sizeof(Result));
  sort_copy(spare.data, results.size, results.data);
}

// Hoare's selection: the n best come first, and the worst of them is the last of those.
inline void select_best(Span<Result> results, i64 n) {
  u64 state = 0;
  for (i64 start = 0, end = results.size; end - start > 1;) {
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
    if (split == n - 1) return;
    if (split < n) {
      start = split + 1;
    } else {
      end = split;
    }
  }
}
