// The other half of selection.h in a symmetric search: from a query's counts to the rows whose lists it enters.
#pragma once

#include "queries.h"
#include "reverse_lists.h"
#include "tiles.h"

// A lower bound of what rows must share with a query of some size or more: `shared_for`, in floats. Ties pass.
class ReverseLeast {
 public:
  ReverseLeast(const Measure& measure, u32 query_size)
      : kind_(measure.kind),
        size_((float)query_size),
        shrink_(float_below(measure.shrink)),
        base_(float_below(measure.beta / measure.gamma * query_size + measure.shrink)),
        slope_(float_below(measure.alpha / measure.gamma)),
        both_((float)((measure.alpha + measure.beta) / measure.gamma + LEAST_BOUND)) {}

  // Both are floats, or vectors of them. A list that is not open needs NEVER.
  template <typename Bound>
  INLINE Bound of(Bound threshold, Bound size) const {
    Bound shared = threshold;
    if (kind_ == Measure::TVERSKY) shared *= (base_ + slope_ * size) / (1 - threshold + threshold * both_);
    if (kind_ == Measure::COSINE) shared *= root_of(size * size_) + shrink_;
    shared *= 1 - 1e-5f;
    return shared < NEVER ? shared : Bound{} + NEVER;
  }

  static constexpr float NEVER = 0x1p30;

 private:
  static INLINE float root_of(float number) { return __builtin_sqrtf(number); }

  static INLINE Vector<float> root_of(Vector<float> numbers) {
    for (int lane = 0; lane < LANES; ++lane) numbers[lane] = __builtin_sqrtf(numbers[lane]);
    return numbers;
  }

  i64 kind_;
  float size_, shrink_, base_, slope_, both_;
};

// Offers a query to a rank's list if it may belong there. Returns a threshold that the list has reached.
INLINE ResultHandler::Threshold offer_back(const Planes& planes, const ResultHandler& handler,
                                           const ReverseLists& reverse, const Query& query, i64 rank, u32 count) {
  const double similarity = value_of(handler.measure, count, planes.sizes[rank], query.size);
  const double rough = reverse.threshold_of(rank);
  if (similarity < rough || !count) return {rough, ~0ull >> 1};
  return reverse.offer(handler, rank, planes.rows[rank], {&query.list_number, 1}, similarity, float_below);
}

// Each row of a tile has a least count of its own. The queries come in order of rank, so those of nearly one size share
// these counts.
class ReverseSelector {
 public:
  ReverseSelector(const Planes& planes, const ResultHandler& handler, const ReverseLists& reverse)
      : planes_(planes), handler_(handler), reverse_(reverse) {}

  void start_tile() { largest_query_ = 0; }

  // Returns the complements of the least counts.
  template <int LEVELS>
  INLINE const TileCounts& prepare(const Query& query, const Tile& tile) {
    if (query.size > largest_query_ || LEVELS != n_levels_) find_least<LEVELS>(query.size, tile);
    return complements_;
  }

  template <int LEVELS>
  __attribute__((noinline)) void run(const Query& query, const Tile& tile, const TileCounts& counts, u32 vectors) {
    for (; vectors; vectors &= vectors - 1) {
      const i64 vector = __builtin_ctz(vectors);
      const auto marks = (Longs)at_least(counts.of<LEVELS>(vector), complements_.of<LEVELS>(vector));
      for (u64 words = bits_of(marks != 0); words; words &= words - 1) {
        const i64 word = trailing_zeros(words);
        for (u64 bits = marks[word]; bits; bits &= bits - 1) {
          const i64 position = vector * VECTOR_ROWS + 64 * word + trailing_zeros(bits);
          if (tile.first_rank + position >= query.end_rank) return;
          offer<LEVELS>(query, tile.first_rank + position, counts.count_of<LEVELS>(position));
        }
      }
    }
  }

 private:
  template <int LEVELS>
  __attribute__((noinline)) void find_least(u32 size, const Tile& tile) {
    const ReverseLeast least(handler_.measure, size);
    const i64 n_rows = min(TILE, planes_.rows.size - tile.first_rank);
    for (i64 first = 0; first < TILE; first += LANE_ROWS) {
      u32 bits[LEVELS] = {};
      for (i64 row = first; row < first + LANE_ROWS; row += LANES) {
        Words sizes = {};
        if (row + LANES <= n_rows) sizes = load<Words>(&planes_.sizes[tile.first_rank + row]);
        for (i64 lane = 0; row + LANES > n_rows && row + lane < n_rows; ++lane) {
          sizes[lane] = planes_.sizes[tile.first_rank + row + lane];
        }
        const auto thresholds = load<Vector<float>>(&reverse_.thresholds[tile.first_rank + row]);
        const auto below = least.of(thresholds, __builtin_convertvector(sizes, Vector<float>));
        Words counts = (Words) __builtin_convertvector(below, Vector<i32>) + 1;
        counts = counts < (u32)low_bits(LEVELS) ? counts : Words{} + (u32)low_bits(LEVELS);
        for (int level = 0; level < LEVELS; ++level)
          bits[level] |= bits_of((counts & 1u << level) == 0) << (row - first);
      }
      for (int level = 0; level < LEVELS; ++level) store((u32*)complements_.levels[level] + first / 32, bits[level]);
    }
    n_levels_ = LEVELS;
    largest_query_ = (u64)size + size / 32;
  }

  // A row's least count follows its list, or the same row would pass for query after query.
  template <int LEVELS>
  INLINE void offer(const Query& query, i64 rank, u32 count) {
    const ResultHandler::Threshold threshold = offer_back(planes_, handler_, reverse_, query, rank, count);
    if (threshold.similarity > LARGEST_BOUND) return;  // its list is not open
    const Least least = least_for(handler_.measure, threshold.similarity, planes_.sizes[rank], query.size);
    // The later queries of this size are later rows, so they would lose the same tie.
    const bool has_lost_tie = least.ties && least.count == count && threshold.row < query.list_number;
    if (has_lost_tie) largest_query_ = query.size;
    complements_.set_count<LEVELS>(rank % TILE, ~(u32)min<u64>(least.count + has_lost_tie, low_bits(LEVELS)));
  }

  const Planes& planes_;
  const ResultHandler& handler_;
  const ReverseLists& reverse_;
  TileCounts complements_;
  u64 largest_query_ = 0;  // for which those hold
  int n_levels_ = 0;
};
