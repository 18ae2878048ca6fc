// The exact similarity of two weighted rows, as Measure.value in gpuoph/_core/measures.py has it. Follows measure.h.

SHARED double lesser(double a, double b) { return b < a ? b : a; }
SHARED double greater(double a, double b) { return a < b ? b : a; }

// The power of two that brings a positive number to about 1. Multiplying by it rounds nothing.
SHARED double scale_for(double number) {
  const u64 exponent = bits_of_double(number) >> 52;
  return double_from_bits((2046 - (exponent < 1 ? 1 : exponent > 2045 ? 2045 : exponent)) << 52);
}

struct RowSize {
  double scale;  // of its weights: for cosine one that keeps their squares in range, and otherwise 1
  double size;   // the sum of its scaled weights, or for cosine and dot of their squares

  // Has the row's scale, and no size yet. `weights` has a `size`, and its `data`.
  template <typename Weights>
  static SHARED RowSize scaled_for(Weights weights, i64 kind) {
    RowSize row = {1, 0};
    if (kind == Measure::COSINE) {
      u64 largest = 0;
      for (i64 i = 0; i < weights.size; ++i) {
        const u64 doubled = bits_of_double(weights.data[i]) << 1;  // which drops the sign
        largest = doubled > largest ? doubled : largest;
      }
      row.scale = scale_for(double_from_bits(largest >> 1));
    }
    return row;
  }

  SHARED void add(double weight, i64 kind) {
    const double scaled = weight * scale;
    size += kind == Measure::TVERSKY ? weight : rounded_product(scaled, scaled);
  }

  template <typename Weights>
  static SHARED RowSize of(Weights weights, i64 kind) {
    RowSize row = scaled_for(weights, kind);
    for (i64 i = 0; i < weights.size; ++i) row.add(weights.data[i], kind);
    return row;
  }
};

SHARED double weighted_value(Measure measure, double shared, RowSize query, RowSize row) {
  if (measure.kind == Measure::DOT) return shared;
  if (measure.kind == Measure::COSINE) {
    measure.shrink = rounded_product(measure.shrink * lesser(query.scale, row.scale), greater(query.scale, row.scale));
    return lesser(1.0, value_of(measure, shared, query.size, row.size));
  }
  const double a = measure.alpha > 0 ? query.size : shared;
  const double b = measure.beta > 0 ? row.size : shared;
  const double scale = scale_for(greater(a, b));  // or the terms could underflow or overflow
  measure.shrink *= scale;
  const double c = rounded_product(shared, scale);
  return lesser(1.0, value_of(measure, c, rounded_product(a, scale), rounded_product(b, scale)));
}
