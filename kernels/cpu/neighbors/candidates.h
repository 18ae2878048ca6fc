// The rows that a rounded index cannot rule out for a query, and comparing them in full.
#pragma once

#include "exact_sums.h"

struct Candidate {
  i64 rank;
  double most;  // that its similarity can be
};

// A row is compared as late as possible, since the lower bounds of later rows rule out most of the earlier ones.
template <bool IS_PRODUCT>
class Candidates {
 public:
  using Query = WeightedQuery<IS_PRODUCT>;

  static i64 n_kept(const ResultHandler& handler, i64 n_ranks) {
    return handler.mode == ResultHandler::BEST && handler.rows.n_columns <= n_ranks ? handler.rows.n_columns : 0;
  }
  static i64 room_for(i64 n_kept) { return 4 * n_kept + 256; }

  Candidates() = default;
  Candidates(Span<Candidate> room, Span<double> lower_bounds) : room_(room), lower_bounds_(lower_bounds) {
    lower_bounds.fill(0);
  }

  // Takes a row that shares from `least` to `most`, in the units of the bounds. Returns whether the room is full.
  INLINE bool add(const WeightPlanes& index, const Measure& measure, Query& query, i64 rank, double least,
                  double most) {
    const RowSize row = index.sizes[rank];
    const double unit = IS_PRODUCT ? query.unit() * unit_of(index, row, index.weights_of(rank)) : query.unit();
    const auto value_for = [&](double bound) {
      const double shared = IS_PRODUCT ? bound / unit : min(bound / unit, min(query.size().size, row.size));
      return weighted_value(measure, shared, query.size(), row);
    };
    // Where the sums themselves are denormal, they are too coarse for any bound.
    const bool is_coarse = unit > 0x1p900;
    room_[count_++] = {rank, is_coarse ? __builtin_inf() : value_for(most) * (1 + 0x1p-20)};
    if (lower_bounds_.size && least > 0 && !is_coarse && !query.is_only_itself(rank)) {
      query.raise_threshold(keep_lower_bound(value_for(least) * (1 - 0x1p-20)));
    }
    return count_ == room_.size;
  }

  // Drops those that no longer matter, and returns whether that made much room.
  bool prune(const Query& query) {
    i64 n_left = 0;
    for (const Candidate candidate : room_.part(0, count_)) {
      room_[n_left] = candidate;
      n_left += query.may_take(candidate.rank, candidate.most);
    }
    count_ = n_left;
    return count_ < room_.size / 2;
  }

  // Compares and offers them all, and returns the work. `weights` is zeros before and after.
  __attribute__((noinline)) i64 compare(const WeightPlanes& index, const IdTable& table, Query& query,
                                        Span<const Term> terms, Span<double> weights) {
    if (!count_) return 0;
    for (const Term& term : terms) weights[term.number] = term.weight;
    i64 work = 0;
    for (i64 first = 0; first < count_; first += SIDE_BY_SIDE) {
      for (i64 later = first + SIDE_BY_SIDE; later < min(count_, first + 2 * SIDE_BY_SIDE); ++later) {
        for (i64 ahead = 0; ahead < 32; ahead += 8) prefetch(index.weights_of(room_[later].rank).data, ahead);
        for (i64 ahead = 0; ahead < 32; ahead += 16) prefetch(index.members_of(room_[later].rank).data, ahead);
      }
      Sum sums[SIDE_BY_SIDE];
      i64 n_common = 32 * terms.size;
      for (i64 i = 0; i < SIDE_BY_SIDE; ++i) {
        const i64 rank = room_[min(first + i, count_ - 1)].rank;
        sums[i] = {index.members_of(rank), index.weights_of(rank).data, index.sizes[rank].scale, 0};
        n_common = min(n_common, sums[i].members.size);
      }
      for (i64 position = 0; position < n_common; ++position) {
        for (Sum& sum : sums) sum.add(weights, position);
      }
      for (i64 i = 0; i < min(SIDE_BY_SIDE, count_ - first); ++i) {
        work += 16 + min(sums[i].members.size, 32 * terms.size);
        query.offer(room_[first + i].rank, rest_of(sums[i], n_common, table, terms, weights));
      }
    }
    for (const Term& term : terms) weights[term.number] = 0;
    count_ = 0;
    return work;
  }

 private:
  static constexpr i64 SIDE_BY_SIDE = 4;  // rows, since each one's sum must be added up in order of id

  struct Sum {
    Span<const u32> members;
    const double* weights;
    double scale;
    double shared;

    INLINE void add(Span<const double> asked, i64 position) {
      shared += combined<IS_PRODUCT>(asked[members[position]], weights[position] * scale);
    }
  };

  // In a row that is far longer than the query, each of the query's ids is found by bisection.
  static INLINE double rest_of(Sum sum, i64 first, const IdTable& table, Span<const Term> terms,
                               Span<const double> asked) {
    if (sum.members.size <= 32 * terms.size) {
      for (i64 position = first; position < sum.members.size; ++position) sum.add(asked, position);
      return sum.shared;
    }
    for (const Term& term : terms) {
      i64 position = first;
      for (i64 count = sum.members.size - first; count > 1; count -= count / 2) {
        position += table.ids[sum.members[position + count / 2]] <= table.ids[term.number] ? count / 2 : 0;
      }
      if (sum.members[position] == term.number) sum.add(asked, position);
    }
    return sum.shared;
  }

  // The highest lower bounds are a heap, with the least of them first. Returns that one.
  INLINE double keep_lower_bound(double bound) const {
    const Span<double> heap = lower_bounds_;
    if (!(bound > heap[0])) return heap[0];
    i64 parent = 0;
    for (i64 child = 1; child < heap.size; child = 2 * parent + 1) {
      child += child + 1 < heap.size && heap[child + 1] < heap[child];
      if (heap[child] >= bound) break;
      heap[parent] = heap[child];
      parent = child;
    }
    heap[parent] = bound;
    return heap[0];
  }

  Span<Candidate> room_;
  Span<double> lower_bounds_;
  i64 count_ = 0;
};
