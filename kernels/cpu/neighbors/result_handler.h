// The result handler of an exact search, which keeps each query's best rows, its earliest, or every pair.
#pragma once

#include "../index/compact.h"
// After it, for what base.h defines.
#include "../../common/measure.h"
#include "ordering.h"

struct Pair {
  i64 list_number, row;
  double similarity;
};

struct ResultHandler {
  static constexpr i64 SHORT_LIST = 24;  // rows, which are kept in order as they come

  // As ResultMode in gpuoph/_backends/cpu/results.py.
  enum ResultMode { BEST, EARLIEST, EVERY };

  // For rows whose ids are the filled bins of signatures. Their estimate is at most the count over the larger size.
  // That bound is containment for a query of the larger size, and a row that passes it is then compared in full.
  struct Estimates {
    Matrix<const u32> queries;  // for each list. They have no bins if the rows are plain sets
    CompactRows rows;
    Span<const u8> is_alive;

    void read(Arguments& in) {
      in.read(queries, rows, is_alive);
      in.require(!are_wanted() || (queries.n_columns == rows.k && is_alive.size == rows.n_rows()));
    }

    INLINE bool are_wanted() const { return queries.n_columns; }
  };

  i64 mode;
  Measure measure;
  double floor;
  bool skips_self;   // whether a query's row and a searched row of one number are the same row
  Matrix<i64> rows;  // a list for each query; none for EVERY
  Matrix<double> similarities;
  Span<Pair> pairs;  // for EVERY. Those that do not fit are only counted
  Estimates estimates;
  i64 n_pairs = 0;

  void read(Arguments& in) {
    in.read(mode, measure.alpha, measure.beta, measure.gamma, measure.shrink, measure.kind);
    in.read(floor, skips_self, rows, similarities, pairs, estimates);
    in.require(!estimates.are_wanted() || (mode == BEST && estimates.queries.n_rows == rows.n_rows));
    in.require(BEST <= mode && mode <= EVERY && rows.n_columns > 0 && 0 <= floor);
    in.require(Measure::TVERSKY <= measure.kind && measure.kind <= Measure::DOT);
    in.require((floor <= 1 || measure.kind == Measure::DOT) && 0 <= measure.shrink && measure.shrink < 1e100);
    in.require(similarities.n_rows == rows.n_rows && similarities.n_columns == rows.n_columns);
    in.require(0 <= measure.alpha && measure.alpha < 1e100 && 0 <= measure.beta && measure.beta < 1e100);
    in.require(1 <= measure.gamma && measure.gamma < 1e100);
  }

  bool has_lists(Span<const i64> list_numbers) const {
    for (const i64 list_number : list_numbers) {
      if (mode != EVERY && (list_number < 0 || list_number >= rows.n_rows)) return false;
    }
    return true;
  }

  INLINE bool has_long_lists() const { return mode == BEST && rows.n_columns > SHORT_LIST; }

  INLINE u32 query_size(u32 size, u32 row_size) const { return estimates.are_wanted() ? max(size, row_size) : size; }

  // A row must reach `similarity`, and if it only equals that, come before `row`.
  struct Threshold {
    double similarity;
    i64 row;
  };

  INLINE Threshold threshold_of(i64 list_number) const {
    const i64 last = rows.n_columns - 1;
    if (mode != BEST || rows[list_number][last] < 0) return {floor, ~0ull >> 1};
    return {similarities[list_number][last], rows[list_number][last]};
  }

  // For a list that is about to be read and changed.
  INLINE void expect(i64 list_number) const {
    for (i64 i = 0; mode == BEST && i < min(rows.n_columns + 7, SHORT_LIST); i += 8) {
      const i64 from_end = (list_number + 1) * rows.n_columns - 1 - min(i, rows.n_columns - 1);
      prefetch(rows.data, from_end);
      prefetch(similarities.data, from_end);
    }
    for (i64 i = 0; has_long_lists() && i < 2 * SHORT_LIST; i += 8) {
      prefetch(rows.data, list_number * rows.n_columns + i);
      prefetch(similarities.data, list_number * rows.n_columns + i);
    }
  }

  // Passes meet most of a query's neighbours again and again. Looking through a short list takes no branch.
  INLINE bool is_in_short_list(i64 list_number, i64 row) const {
    i64 count = 0;
    for (const i64 listed : rows[list_number]) count += listed == row;
    return count;
  }

  // Puts a row in its place in a list, and returns whether that changed.
  INLINE bool insert(i64 list_number, i64 row, double similarity) const {
    const Span<i64> listed = rows[list_number];
    const Span<double> values = similarities[list_number];
    if (!has_long_lists())
      return !is_in_short_list(list_number, row) && list_row(listed.data, values.data, listed.size, row, similarity);
    const i64 position = position_for(list_number, Result::of(row, similarity));
    if (position == listed.size || listed[position] == row) return false;
    memmove(listed.data + position + 1, listed.data + position, (listed.size - position - 1) * sizeof(i64));
    memmove(values.data + position + 1, values.data + position, (listed.size - position - 1) * sizeof(double));
    listed[position] = row;
    values[position] = similarity;
    return true;
  }

  // Merges sorted results into a list, which may hold some of them already.
  void merge(i64 list_number, Span<Result> results) const {
    const Span<i64> listed = rows[list_number];
    const Span<double> values = similarities[list_number];
    const auto result_at = [&](i64 position) { return Result::of(listed[position], values[position]); };
    if (listed[0] < 0) {
      for (i64 position = 0; position < min(results.size, listed.size); ++position) {
        listed[position] = (i64)results[position].row;
        values[position] = results[position].similarity();
      }
      return;
    }
    i64 n_old = 0;
    i64 n_new = 0;
    for (const Result result : results) {
      while (n_old + n_new < listed.size && listed[n_old] >= 0 && result_at(n_old) < result) ++n_old;
      if (n_old + n_new == listed.size) break;
      if (listed[n_old] != (i64)result.row) results[n_new++] = result;
    }
    while (n_old + n_new < listed.size && listed[n_old] >= 0) ++n_old;
    while (n_new) {
      const bool takes_old = n_old && results[n_new - 1] < result_at(n_old - 1);
      const Result result = takes_old ? result_at(--n_old) : results[--n_new];
      listed[n_old + n_new] = (i64)result.row;
      values[n_old + n_new] = result.similarity();
    }
  }

  // How many of a list's rows come before a result.
  INLINE i64 position_for(i64 list_number, Result result) const {
    const auto is_before = [&](i64 position) {
      return comes_before(similarities[list_number][position], rows[list_number][position], result.similarity(),
                          (i64)result.row);
    };
    i64 position = 0;
    for (i64 count = rows.n_columns; count > 1; count -= count / 2)
      position += is_before(position + count / 2) ? count / 2 : 0;
    return position + is_before(position);
  }

  // A row that has passed the threshold. Returns whether the threshold may have moved.
  INLINE bool add_result(i64 list_number, i64 row, double similarity) {
    if (mode == BEST) return insert(list_number, row, similarity);
    if (mode == EVERY) {
      if (n_pairs < pairs.size) pairs[n_pairs] = {list_number, row, similarity};
      ++n_pairs;
    } else if ((u64)row < (u64)rows[list_number][0]) {
      rows[list_number][0] = row;
      similarities[list_number][0] = similarity;
    }
    return false;
  }
};
