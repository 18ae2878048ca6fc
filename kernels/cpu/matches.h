// Comparing two whole signatures.
#pragma once

#include "base.h"

struct Matches {
  i32 n_matched;
  i32 n_empty;  // in both

  double similarity(i64 k) const { return n_matched / (double)(k - n_empty); }
};

// `b` is at least as long as `a`.
INLINE Matches count_matches(Span<const u32> a, Span<const u32> b) {
  i32 n_equal = 0;
  i32 n_empty = 0;
  for (i64 bin = 0; bin < a.size; ++bin) {
    n_equal += a[bin] == b[bin];
    n_empty += (a[bin] & b[bin]) == EMPTY;
  }
  return {n_equal - n_empty, n_empty};
}

// How many pairs two arrays of signatures make: all, or row by row, where a single row meets each of the others.
// -1 if they do not fit together.
inline i64 count_pairs(Matrix<const u32> a, Matrix<const u32> b, bool cross) {
  if (a.n_columns != b.n_columns || !a.n_columns) return -1;
  if (cross || a.n_rows == 1 || b.n_rows == 1) return a.n_rows * b.n_rows;
  return a.n_rows == b.n_rows ? a.n_rows : -1;
}

// Calls visit(number of the pair, row of a, row of b).
template <typename Visit>
INLINE void for_each_pair(Matrix<const u32> a, Matrix<const u32> b, bool cross, Visit visit) {
  if (!cross && a.n_rows == b.n_rows) {
    for (i64 i = 0; i < a.n_rows; ++i) visit(i, a[i], b[i]);
    return;
  }
  const i64 tile = max(1ll, 8192 / b.n_columns);  // rows of b that stay in the first-level cache
  for (i64 first = 0; first < b.n_rows; first += tile) {
    const i64 end = min(first + tile, b.n_rows);
    for (i64 i = 0; i < a.n_rows; ++i) {
      for (i64 j = first; j < end; ++j) visit(i * b.n_rows + j, a[i], b[j]);
    }
  }
}
