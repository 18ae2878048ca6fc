// How similar two rows are, and a query's list of the most similar.

// Laid out as MEASURE in gpuoph/_core/measures.py. The query has `a` members, the row has `b`, and they share `c`.
struct Measure {
  enum Kind { TVERSKY, COSINE, DOT };

  double alpha, beta;  // Tversky's, which give Jaccard, Dice and containment too
  double gamma;        // the weight of what is shared: with all three whole, a value is rounded only once
  double shrink;       // is added to the denominator
  i64 kind;
};

SHARED double value_of(const Measure& measure, double c, double a, double b) {
  if (measure.kind == Measure::DOT) return c;
  if (measure.kind == Measure::COSINE) return c / (square_root(a * b) + measure.shrink);
  const double shared = rounded_product(measure.gamma, c);
  const double whole = shared + rounded_product(measure.alpha, a - c) + rounded_product(measure.beta, b - c);
  return shared / (whole + rounded_product(measure.gamma, measure.shrink));
}

// The `c` that gives a value, but for rounding. RoughLeast needs it to be linear in b, or for cosine in its root.
SHARED double shared_for(const Measure& measure, double value, double a, double b) {
  if (measure.kind == Measure::DOT) return value;
  if (measure.kind == Measure::COSINE) return value * (square_root(a * b) + measure.shrink);
  const double divisor = measure.gamma * (1 - value) + value * (measure.alpha + measure.beta);
  return value * (measure.alpha * a + measure.beta * b + measure.gamma * measure.shrink) / (divisor + 1e-300);
}

// No row of `b` members or more reaches the value with fewer shared. With just so many, it may do no more than tie.
struct Least {
  u32 count;
  bool ties;
};

SHARED Least least_for(const Measure& measure, double value, u32 a, u32 b) {
  const double about = shared_for(measure, value, a, b) * (1 - 1e-9);
  u32 count = about < a ? (u32)about + 1 : a + 1;
  for (int step = 0; step < 2 && count <= a; ++step, ++count) {
    const double best = value_of(measure, count, a, b > count ? b : count);
    if (best >= value) return {count, best == value};
  }
  return {count, false};
}

SHARED bool comes_before(double similarity, i64 row, double other_similarity, i64 other_row) {
  return similarity > other_similarity || (similarity == other_similarity && row < other_row);
}

// A list is in order, and is filled up with -1 and 0. Returns whether it changed: no row is listed twice.
SHARED bool list_row(i64* rows, double* similarities, i64 n, i64 row, double similarity) {
  i64 position = n;
  while (position && comes_before(similarity, row, similarities[position - 1], rows[position - 1])) --position;
  if (position == n || (position && rows[position - 1] == row)) return false;
  for (i64 later = n - 1; later > position; --later) {
    rows[later] = rows[later - 1];
    similarities[later] = similarities[later - 1];
  }
  rows[position] = row;
  similarities[position] = similarity;
  return true;
}
