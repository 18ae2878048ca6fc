// What the searches of weighted rows share.
#pragma once

#include "result_handler.h"

INLINE u64 bits_of_double(double number) { return load<u64>(&number); }
INLINE double double_from_bits(u64 bits) { return load<double>(&bits); }

#include "../../common/weighted_measure.h"

INLINE double magnitude(double number) { return __builtin_fabs(number); }

// What two rows share in one id.
template <bool IS_PRODUCT, typename T>
INLINE T combined(T a, T b) {
  return IS_PRODUCT ? a * b : min(a, b);
}

// A query's similarities to some rows, or theirs to it. The kind is a constant, so the compiler divides in vectors.
template <bool IS_PRODUCT, bool IS_REVERSED = false>
INLINE void find_values(Measure measure, RowSize query, Span<const RowSize> rows, const double* shared,
                        double* values) {
  const auto find = [&](Measure::Kind kind) __attribute__((always_inline)) {
    measure.kind = kind;
    for (i64 i = 0; i < rows.size; ++i) {
      const RowSize row = {rows[i].scale, rows[i].size};
      values[i] = weighted_value(measure, shared[i], IS_REVERSED ? row : query, IS_REVERSED ? query : row);
    }
  };
  if (!IS_PRODUCT) return find(Measure::TVERSKY);
  measure.kind == Measure::COSINE ? find(Measure::COSINE) : find(Measure::DOT);
}
