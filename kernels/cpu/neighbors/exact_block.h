// Comparing queries with a whole block of a rounded index, for rows so alike that their rounded sums rule none out.
//
// The block is unpacked into a plane of doubles for each id that it has. A query's sums are then exact, and a vector
// holds those of several rows. Each is still added up in order of id, so it has the bits that one comparison would
// give.
#pragma once

#include "exact_sums.h"

template <bool IS_PRODUCT>
class ExactBlock {
 public:
  using Query = WeightedQuery<IS_PRODUCT>;

  ExactBlock(const WeightPlanes& index, const ResultHandler& handler, const Reach& reach)
      : index_(index), handler_(handler), reach_(reach) {}

  // Says whether the block is ready for a query that has so many candidates in it. It is unpacked only once its
  // visitors have spent about as much on single comparisons, so a lone query never pays for that.
  bool takes(i64 first, i64 n_candidates) {
    if (n_candidates < BLOCK / 8) return false;
    if (first != first_) {
      first_ = first;
      n_compared_ = 0;
      is_ready_ = false;
    }
    if (n_compared_ < PATIENCE && (n_compared_ += n_candidates) >= PATIENCE) is_ready_ = unpack();
    return is_ready_;
  }

  // Offers every row of the block that a list would take.
  __attribute__((noinline)) void offer(Query& query, Span<const Term> terms) const {
    for (i64 row = 0; row < min(BLOCK, query.end_rank() - first_); row += GROUP) {
      double shared[GROUP];
      add_up(terms, row, shared);
      u64 rows = for_the_query(query, row, shared);
      if (query.is_symmetric() || reach_.only_earlier) rows |= for_the_rows(query, row, shared);
      for (rows &= low_bits(min(GROUP, query.end_rank() - first_ - row)); rows; rows &= rows - 1) {
        query.offer(first_ + row + trailing_zeros(rows), shared[trailing_zeros(rows)]);
      }
    }
  }

 private:
  using Doubles = Vector<double>;
  using Labels = Vector<i64>;

  static constexpr i64 GROUP = 32;  // rows, whose sums stay in registers
  static constexpr i64 STEP = LANES / 2;
  static constexpr i64 PATIENCE = 4 * BLOCK;    // candidates
  static constexpr i64 MOST_WEIGHTS = 1 << 22;  // in the planes, or else 16 times those of the block's rows

  // False if the planes would be mostly zeros, or if there is no memory.
  __attribute__((noinline)) bool unpack() {
    const i64 count = min(BLOCK, index_.n_ranks() - first_);
    if (!number_ids(count)) return false;
    planes_.part(0, (n_numbers_ + 1) * BLOCK).fill(0);
    for (i64 row = 0; row < BLOCK; ++row) {
      const i64 rank = first_ + min(row, count - 1);
      const RowSize size = index_.sizes[rank];
      const double* weight = index_.weights_of(rank).data;
      for (const u32 number : index_.members_of(rank))
        planes_[plane_of_[number] * BLOCK + row] = *weight++ * size.scale;
      sizes_[row] = size;
      labels_[row] = index_.labels_of(rank)[0];
      const ResultHandler::Threshold threshold = threshold_of(rank);
      thresholds_[row] = threshold.similarity;
      last_rows_[row] = threshold.row;
    }
    return true;
  }

  // Gives each of the block's ids a plane, and makes room for those. All other ids have plane 0, which is empty.
  bool number_ids(i64 count) {
    if (!plane_of_.size) {
      if (!plane_of_.reserve(index_.homes.size)) return false;
      plane_of_.fill(0);
    }
    for (const u32 number : numbers_.part(0, n_numbers_)) plane_of_[number] = 0;
    i64 n_weights = n_numbers_ = 0;
    for (i64 rank = first_; rank < first_ + count; ++rank) {
      const Span<const u32> members = index_.members_of(rank);
      if (!numbers_.reserve(n_numbers_ + members.size)) return false;
      n_weights += members.size;
      for (const u32 number : members) {
        if (plane_of_[number]) continue;
        numbers_[n_numbers_++] = number;
        plane_of_[number] = n_numbers_;
      }
    }
    return n_numbers_ * BLOCK <= max(MOST_WEIGHTS, 16 * n_weights) && planes_.reserve((n_numbers_ + 1) * BLOCK);
  }

  // What a query must reach to matter to the row. It only rises, so an old one merely lets more queries through.
  ResultHandler::Threshold threshold_of(i64 rank) const {
    if (!reach_.reverse.are_wanted()) return {handler_.floor, ~0ull >> 1};
    return reach_.reverse.exact_threshold_of(handler_, rank, index_.labels_of(rank)[0]);
  }

  INLINE void add_up(Span<const Term> terms, i64 row, double* shared) const {
    Doubles sums[GROUP / STEP] = {};
    for (const Term& term : terms) {
      const double* const theirs = &planes_[plane_of_[term.number] * BLOCK + row];
      for (i64 i = 0; i < GROUP / STEP; ++i) {
        sums[i] += combined<IS_PRODUCT>(Doubles{} + term.weight, load<Doubles>(theirs + i * STEP));
      }
    }
    for (i64 i = 0; i < GROUP / STEP; ++i) store(shared + i * STEP, sums[i]);
  }

  // As comes_before, for positive similarities alone.
  static INLINE u64 which_come_before(Doubles similarity, Labels row, Doubles other_similarity, Labels other_row) {
    const auto wins_tie = (similarity == other_similarity) & (row < other_row);
    return bits_of((similarity > 0) & ((similarity > other_similarity) | wins_tie));
  }

  // A bit for each row of a group that the query's list would take.
  INLINE u64 for_the_query(Query& query, i64 row, const double* shared) const {
    double values[GROUP];
    find_values<IS_PRODUCT>(handler_.measure, query.size(), {sizes_ + row, GROUP}, shared, values);
    const ResultHandler::Threshold last = query.reservoir().threshold();
    u64 rows = 0;
    for (i64 i = 0; i < GROUP; i += STEP) {
      const auto labels = load<Labels>(labels_ + row + i);
      rows |= which_come_before(load<Doubles>(values + i), labels, Doubles{} + last.similarity, Labels{} + last.row)
              << i;
    }
    return rows;
  }

  // A bit for each row of a group that would take the query.
  INLINE u64 for_the_rows(const Query& query, i64 row, const double* shared) const {
    double values[GROUP];
    find_values<IS_PRODUCT, true>(handler_.measure, query.size(), {sizes_ + row, GROUP}, shared, values);
    u64 rows = 0;
    for (i64 i = 0; i < GROUP; i += STEP) {
      const auto thresholds = load<Doubles>(thresholds_ + row + i);
      const auto last_rows = load<Labels>(last_rows_ + row + i);
      rows |= which_come_before(load<Doubles>(values + i), Labels{} + query.label(), thresholds, last_rows) << i;
    }
    return rows;
  }

  const WeightPlanes& index_;
  const ResultHandler& handler_;
  const Reach& reach_;
  i64 first_ = -1;  // rank
  i64 n_compared_ = 0;
  bool is_ready_ = false;
  Scratch<u32> plane_of_{0};  // for each number
  Scratch<u32> numbers_{0};   // for each plane but the empty one
  i64 n_numbers_ = 0;
  Scratch<double> planes_{0};

  // For each row. The last one stands in for those that a block lacks.
  RowSize sizes_[BLOCK] = {};
  double thresholds_[BLOCK] = {};
  i64 labels_[BLOCK] = {}, last_rows_[BLOCK] = {};
};
