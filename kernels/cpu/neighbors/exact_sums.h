// Searching an exact index of weight_planes.h, one query at a time.
#pragma once

#include "weighted_query.h"

// An id of a query that some row has.
struct Term {
  u32 number;
  double weight;  // scaled
};

// One thread's, which outlives a call so that a single query need not clear it.
struct Workspace {
  Span<double> sums;     // exact: for each rank of whole blocks, and zeros between queries
  Span<float> bounds;    // rounded: likewise, and UNTOUCHED between queries
  Span<double> weights;  // rounded: for each number, and zeros between queries
  i64 most_work;         // of one call, in about nanoseconds: it then takes no further query
  Span<i64> n_searched;  // one number, of the queries that the latest call took

  void read(Arguments& in) {
    in.read(sums, bounds, weights, most_work, n_searched);
    in.require(n_searched.size == 1);
  }
};

// Where there are fewer postings than one for so many ranks, the ranks that they touch are noted, and no other is read.
constexpr i64 RANKS_PER_NOTED_POSTING = 6;

template <typename Half>
INLINE Floats joined(Half low, Half high) {
  Floats both;
  for (int lane = 0; lane < LANES; ++lane) both[lane] = lane < LANES / 2 ? low[lane] : high[lane - LANES / 2];
  return both;
}

template <bool IS_PRODUCT>
class ExactSums {
 public:
  using Query = WeightedQuery<IS_PRODUCT>;

  ExactSums(const WeightPlanes& index, const Workspace& workspace, const ResultHandler& handler)
      : index_(index), sums_(workspace.sums), room_(2 * Reservoir::room_for(handler, index.labels.size)) {}

  bool has_memory() const { return room_.data; }
  Span<Result> next_room() const { return room_.part(0, room_.size / 2); }
  i64 work() const { return work_; }
  void flush() {}

  // False if there is no memory.
  bool add(Query query, Span<const Term> terms) {
    i64 n_postings = 0;
    for (const Term& term : terms) n_postings += index_.homes[term.number].length;
    const auto n_met = (i64)((double)n_postings * (double)query.end_rank() / (double)index_.n_ranks());
    work_ += n_met + 16 * terms.size + 32 * min(n_met, max<i64>(16, room_.size));
    if (n_met * RANKS_PER_NOTED_POSTING < query.end_rank()) {
      if (!touched_.reserve(n_postings)) return false;
      offer_touched(query, touched_.part(0, add_up<true>(terms, query.end_rank())));
    } else {
      add_up<false>(terms, query.end_rank());
      offer_all(query);
    }
    query.reservoir().finish(room_.from(room_.size / 2));
    return true;
  }

 private:
  static constexpr float ABOVE = 1 + 0x1p-20;
  static constexpr i64 AHEAD = 3;  // lists

  // In order of id, as every back end does. Returns how many ranks it has noted.
  template <bool NOTES>
  __attribute__((noinline)) i64 add_up(Span<const Term> terms, i64 end_rank) {
    const Span<double> sums = sums_;
    const Span<u32> touched = touched_;
    const Span<const u32> ranks = index_.postings;
    i64 n_touched = 0;
    index_.visit_weights([&](auto weights) {
      const auto expect = [&](const Term& term) {
        const u32 start = index_.homes[term.number].start;
        for (i64 ahead = 0; ahead < 48; ahead += 8) prefetch(weights.data, start + ahead);
        for (i64 ahead = 0; ahead < 48; ahead += 16) prefetch(ranks.data, start + ahead);
      };
      for (i64 i = 0; i < min(AHEAD, terms.size); ++i) expect(terms[i]);
      for (i64 i = 0; i < terms.size; ++i) {
        if (i + AHEAD < terms.size) expect(terms[i + AHEAD]);
        const double weight = terms[i].weight;
        const Home list = index_.homes[terms[i].number];
        const auto add = [&](i64 posting) {
          const u32 rank = ranks[posting];
          if (NOTES) {
            touched[n_touched] = rank;
            n_touched += !load<u64>(&sums[rank]);
          }
          sums[rank] += combined<IS_PRODUCT, double>(weight, weights[posting]);
        };
        const i64 stop = (i64)list.start + list.length;
        i64 next = list.start;
        for (; next + 8 <= stop && ranks[next + 7] < end_rank; next += 8) {
          prefetch(weights.data, next + 64);
          prefetch(ranks.data, next + 64);
          for (i64 step = 0; step < 8; ++step) add(next + step);
        }
        for (; next < stop && ranks[next] < end_rank; ++next) add(next);
      }
    });
    return n_touched;
  }

  INLINE float bound_of(const Query& query, i64 rank) const {
    const double sum = sums_[rank];
    const auto bound = (float)(sum * (IS_PRODUCT ? query.unit() : 1) * index_.units[rank]) * ABOVE + (float)LEAST_BOUND;
    return sum > 0 ? bound : 0;
  }

  // The same for a vector of ranks.
  INLINE Floats bounds_of(const Query& query, i64 first) const {
    using Doubles = Vector<double>;
    using HalfFloats = Vector<float, VECTOR_BYTES / 2>;
    HalfFloats halves[2];
    for (i64 half = 0; half < 2; ++half) {
      const i64 rank = first + half * LANES / 2;
      const auto sums = load<Doubles>(&sums_[rank]);
      const Doubles bounds = sums * (IS_PRODUCT ? query.unit() : 1) * load<Doubles>(&index_.units[rank]) + LEAST_BOUND;
      halves[half] = __builtin_convertvector(sums > 0 ? bounds : Doubles{}, HalfFloats);
    }
    return joined(halves[0], halves[1]) * ABOVE;
  }

  // A rank is there twice if its sum came back to 0. It is then 0 the second time.
  INLINE void offer_touched(Query& query, Span<const u32> touched) {
    for (const u32 rank : touched) {
      if (query.may_matter(rank, bound_of(query, rank))) query.offer(rank, sums_[rank]);
      sums_[rank] = 0;
    }
  }

  __attribute__((noinline)) void offer_all(Query& query) {
    for (i64 first = 0; first < query.end_rank(); first += 64) {
      u64 rows = 0;
      for (i64 i = 0; i < 64; i += LANES) rows |= bits_of(query.may_matter(first + i, bounds_of(query, first + i))) << i;
      for (; rows; rows &= rows - 1) {
        const i64 rank = first + trailing_zeros(rows);
        query.offer(rank, sums_[rank]);
      }
      sums_.part(first, first + 64).fill(0);
    }
  }

  const WeightPlanes& index_;
  const Span<double> sums_;
  const Scratch<Result> room_;  // a reservoir's, and its spare
  Scratch<u32> touched_{0};
  i64 work_ = 0;
};
