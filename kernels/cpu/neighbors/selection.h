// From a query's counts in a tile to the rows that it keeps.
#pragma once

#include "../signatures/matches.h"
#include "queries.h"
#include "tiles.h"

// The least count that a row of a size or more needs, if it is not before `earliest`.
INLINE u32 least_count(Query& query, const ResultHandler& handler, u32 size, i64 earliest) {
  if (size != query.least_is_for) {
    query.least =
        least_for(handler.measure, query.reservoir.threshold().similarity, handler.query_size(query.size, size), size);
    query.least_is_for = size;
  }
  return query.least.count + (query.least.ties & (earliest >= query.reservoir.threshold().row));
}

// A lower bound of that for many sizes at once. It is a straight line in the size, or for cosine in its root.
class RoughLeast {
 public:
  RoughLeast(const Measure& measure, double similarity, u32 query_size) : is_cosine_(measure.kind == Measure::COSINE) {
    query_size = min(query_size, LARGEST_SIZE);
    constexpr double BELOW = 1 - 1e-5;  // by more than floats are off
    const double base = shared_for(measure, similarity, query_size, 0);
    base_ = (float)min(base * BELOW, 0x1p30);
    slope_ = (float)((shared_for(measure, similarity, query_size, 1) - base) * BELOW);
  }

  INLINE Words of(Words sizes) const {
    auto line = __builtin_convertvector((Vector<i32>)sizes, Vector<float>);
    if (is_cosine_) {
      for (int lane = 0; lane < LANES; ++lane) line[lane] = __builtin_sqrtf(line[lane]);
    }
    line = base_ + slope_ * line;
    line = line < 0x1p30f ? line : Vector<float>{} + 0x1p30f;
    return (Words) __builtin_convertvector(line, Vector<i32>) + 1;
  }

 private:
  bool is_cosine_;
  float base_;
  float slope_;
};

// `r_mat`, for a row that matches in `count` bins. 0 if it is removed.
__attribute__((noinline)) inline double estimate(const ResultHandler::Estimates& estimates, i64 list_number, i64 row,
                                                 u32 count) {
  if (row >= estimates.is_alive.size || !estimates.is_alive[row]) return 0;
  const Span<const u32> query = estimates.queries[list_number];
  const Span<const u32> stored = estimates.rows.stored(row);
  if (stored.size == query.size) return count_matches(query, stored).similarity(query.size);
  if (stored.size < estimates.rows.mask_words()) return 0;
  i64 n_either = 0;
  for (i64 first = 0; first < query.size; first += 64) {
    const u64 theirs = stored[first / 32] | (first + 32 < query.size ? (u64)stored[first / 32 + 1] << 32 : 0);
    n_either += count_ones(theirs | filled_among(query, first));
  }
  return count / (double)n_either;
}

struct Found {
  i64 row;
  double similarity;
  u32 count;
};

// Offers a row that shares `count` ids with a query, and returns whether the threshold may have moved.
INLINE bool offer_to(Reservoir& reservoir, const ResultHandler& handler, i64 row, double similarity, u32 count) {
  if (!reservoir.takes(row, similarity)) return false;
  if (handler.estimates.are_wanted()) {
    similarity = estimate(handler.estimates, reservoir.list_number(), row, count);
    if (!similarity || !reservoir.takes(row, similarity)) return false;
  }
  return reservoir.add(row, similarity);
}

// It marks the rows whose counts may be high enough, and offers those to the query's list.
template <int LEVELS>
class Selector {
 public:
  Selector(const Planes& planes, ResultHandler& handler, Query& query, const Tile& tile, const TileCounts& counts,
           double& usual)
      : planes_(planes), handler_(handler), query_(query), tile_(tile), counts_(counts), usual_(usual) {}

  INLINE void run(u32 vectors) {
    const i64 many = handler_.mode == ResultHandler::BEST ? 2 * handler_.rows.n_columns + 24 : TILE;
    if (mark_for_threshold(vectors) > many) {
      const double offered = offer_best_first(vectors, many);
      if (query_.reservoir.tighten()) query_.least_is_for = 0;
      if (query_.reservoir.threshold().similarity >= offered) return;
      if (mark_for_threshold(vectors) > many) return offer_in_order(vectors);
    }
    offer_marked();
  }

 private:
  static constexpr int MOST_STEPS = 5;  // in looking for a similarity that fills a list
  static constexpr double NO_SIMILARITY = 1e300;
  static constexpr i64 MOST_CANDIDATES = 16;  // rows, after which the threshold is read again

  // Marks the rows whose counts are at least their lane of least_in(their vector), and returns how many they are.
  template <typename LeastIn>
  INLINE i64 mark(u32 vectors, LeastIn least_in) {
    i64 count = 0;
    u64 words = 0;
    for (; vectors; vectors &= vectors - 1) {
      const int vector = __builtin_ctz(vectors);
      const Words least = least_in(vector);
      Counts<Words, LEVELS> complement;
      for (int level = 0; level < LEVELS; ++level) complement.levels[level] = (Words)((least & 1u << level) == 0);
      Words passed = at_least(counts_.of<LEVELS>(vector), complement) & (Words)(least >> (LEVELS - 1) >> 1 == 0);
      if (has_offered_) passed &= ~load<Words>(offered_ + vector * (LANES / 2));
      store(marks_ + vector * (LANES / 2), passed);
      words |= bits_of((Longs)passed != 0) << vector * (LANES / 2);
      for (int i = 0; i < LANES / 2; ++i) count += count_ones(marks_[vector * (LANES / 2) + i]);
    }
    marked_words_ = words;
    return count;
  }

  __attribute__((noinline)) i64 mark_reaching(u32 vectors, double similarity) {
    const RoughLeast least(handler_.measure, similarity, handler_.query_size(query_.size, tile_.smallest));
    const Span<const u32> sizes = planes_.smallest.from(tile_.first_rank / LANE_ROWS);
    return mark(vectors,
                [&](int vector) { return least.of(load<Words>(sizes.from(vector * LANES).part(0, LANES).data)); });
  }

  // By each vector's smallest size, and without the later rows that could only tie with the threshold.
  __attribute__((noinline)) i64 mark_passing(u32 vectors) {
    return mark(vectors, [&](int vector) {
      const u32 size = planes_.smallest[(tile_.first_rank + vector * VECTOR_ROWS) / LANE_ROWS];
      return Words{} + least_count(query_, handler_, size, tile_.earliest_in[vector]);
    });
  }

  INLINE i64 mark_for_threshold(u32 vectors) {
    return tile_.largest <= tile_.smallest + 1 ? mark_passing(vectors)
                                               : mark_reaching(vectors, query_.reservoir.threshold().similarity);
  }

  // Where many tie, the first of them rule out the rest.
  INLINE void offer_in_order(u32 vectors) {
    for (; vectors; vectors &= vectors - 1) {
      if (mark_passing(vectors & -vectors)) offer_marked();
    }
  }

  // Offers the rows that reach a similarity which about fills the list, so that the threshold moves past most of the
  // others. Returns that similarity, or NO_SIMILARITY if too many tie.
  INLINE double offer_best_first(u32 vectors, i64 many) {
    double low = query_.reservoir.threshold().similarity;
    const double highest = handler_.measure.kind == Measure::DOT ? query_.size : 1;
    const double past_ties = min(highest, low * 1.001);
    double high = low && mark_reaching(vectors, past_ties) <= many ? past_ties : highest;
    for (int step = 0; step < MOST_STEPS && high > past_ties; ++step) {
      const double middle = low < usual_ && usual_ < high ? usual_ : low + (high - low) * (low ? 0.3 : 0.65);
      const i64 count = mark_reaching(vectors, middle);
      if (count <= many && count > many / 4) {
        offer_once();
        usual_ += (middle - usual_) / 4;
        return middle;
      }
      (count > many ? low : high) = middle;
    }
    if (mark_reaching(vectors, high) > many) return NO_SIMILARITY;
    offer_once();
    return high;
  }

  // Later marks leave these rows out.
  INLINE void offer_once() {
    for (i64 word = 0; word < TILE / 64; ++word) offered_[word] = marked_words_ >> word & 1 ? marks_[word] : 0;
    has_offered_ = true;
    offer_marked();
  }

  // Most fall short of the threshold, but which cannot be predicted. So they are filtered without a branch.
  __attribute__((noinline)) void offer_marked() {
    const Measure measure = handler_.measure;
    for (u64 words = marked_words_; words;) {
      const ResultHandler::Threshold threshold = query_.reservoir.threshold();
      Found candidates[MOST_CANDIDATES];
      i64 n_candidates = 0;
      while (words && n_candidates < MOST_CANDIDATES) {
        const int word = __builtin_ctzll(words);
        const int bit = __builtin_ctzll(marks_[word]);
        words ^= (u64) !(marks_[word] &= marks_[word] - 1) << word;
        const u32 count = counts_.count_of<LEVELS>(64 * word + bit);
        const i64 rank = tile_.first_rank + 64 * word + bit;
        const u32 size = planes_.sizes[rank];
        const i64 row = planes_.rows[rank];
        const double similarity = value_of(measure, count, handler_.query_size(query_.size, size), size);
        const bool passes =
            (similarity > threshold.similarity) | ((similarity == threshold.similarity) & (row < threshold.row));
        candidates[n_candidates] = {row, similarity, count};
        n_candidates += passes & (row != query_.self_row) & (rank < query_.end_rank);
      }
      for (i64 i = 0; i < n_candidates; ++i) offer(candidates[i]);
    }
  }

  INLINE void offer(Found found) {
    if (offer_to(query_.reservoir, handler_, found.row, found.similarity, found.count)) query_.least_is_for = 0;
  }

  const Planes& planes_;
  ResultHandler& handler_;
  Query& query_;
  const Tile& tile_;
  const TileCounts& counts_;
  double& usual_;         // the similarity that filled other queries' lists
  u64 marks_[TILE / 64];  // a bit for each row
  u64 marked_words_ = 0;  // a bit for each of those that has any
  u64 offered_[TILE / 64];
  bool has_offered_ = false;
};
