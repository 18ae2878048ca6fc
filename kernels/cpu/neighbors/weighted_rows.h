// The exact similarity of two weighted rows, as Measure.value in gpuoph/_core/measures.py has it.
#pragma once

#include "result_handler.h"

INLINE double magnitude(double number) { return __builtin_fabs(number); }

// The power of two that brings a positive number to about 1. Multiplying by it rounds nothing.
INLINE double scale_for(double number) {
  const u64 exponent = (2046 - min<u64>(max<u64>(load<u64>(&number) >> 52, 1), 2045)) << 52;
  return load<double>(&exponent);
}

// What two rows share in one id.
template <bool IS_PRODUCT, typename T>
INLINE T combined(T a, T b) {
  return IS_PRODUCT ? a * b : min(a, b);
}

struct RowSize {
  double scale;  // of its weights: for cosine one that keeps their squares in range, and otherwise 1
  double size;   // the sum of its scaled weights, or for cosine and dot of their squares

  static INLINE RowSize of(Span<const double> weights, i64 kind) {
    RowSize row = {1, 0};
    if (kind == Measure::COSINE) {
      u64 largest = 0;
      for (const double& weight : weights) largest = max(largest, load<u64>(&weight) << 1);
      largest >>= 1;
      row.scale = scale_for(load<double>(&largest));
    }
    for (const double weight : weights) {
      row.size += kind == Measure::TVERSKY ? weight : weight * row.scale * (weight * row.scale);
    }
    return row;
  }
};

INLINE double weighted_value(Measure measure, double shared, RowSize query, RowSize row) {
  if (measure.kind == Measure::DOT) return shared;
  if (measure.kind == Measure::COSINE) {
    measure.shrink = measure.shrink * min(query.scale, row.scale) * max(query.scale, row.scale);
    return min(1.0, value_of(measure, shared, query.size, row.size));
  }
  const double a = measure.alpha > 0 ? query.size : shared;
  const double b = measure.beta > 0 ? row.size : shared;
  const double scale = scale_for(max(a, b));  // or the terms could underflow or overflow
  measure.shrink *= scale;
  return min(1.0, value_of(measure, shared * scale, a * scale, b * scale));
}
