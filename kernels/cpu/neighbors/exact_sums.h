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

// Where there are fewer postings than one for so many ranks, the lists are read again to find the sums that are not 0.
constexpr i64 RANKS_PER_LISTED_POSTING = 6;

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
    if (!lists_.reserve(terms.size)) return false;
    add_up(terms, query.end_rank());
    if (n_met * RANKS_PER_LISTED_POSTING < query.end_rank()) {
      for (const Home list : lists_.part(0, terms.size)) offer_listed(query, index_.ranks_of(list));
    } else {
      offer_all(query);
    }
    query.reservoir().finish(room_.from(room_.size / 2));
    return true;
  }

 private:
  static constexpr float ABOVE = 1 + 0x1p-20;
  static constexpr i64 AHEAD = 3;  // lists

  // In order of id, as every back end does. It notes what it has read of each list.
  __attribute__((noinline)) void add_up(Span<const Term> terms, i64 end_rank) {
    const Span<double> sums = sums_;
    const Span<const u32> ranks = index_.postings;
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
          sums[ranks[posting]] += combined<IS_PRODUCT, double>(weight, weights[posting]);
        };
        const i64 stop = (i64)list.start + list.length;
        i64 next = list.start;
        for (; next + 8 <= stop && ranks[next + 7] < end_rank; next += 8) {
          prefetch(weights.data, next + 64);
          prefetch(ranks.data, next + 64);
          for (i64 step = 0; step < 8; ++step) add(next + step);
        }
        for (; next < stop && ranks[next] < end_rank; ++next) add(next);
        lists_[i] = {list.start, (u32)(next - list.start)};
      }
    });
  }

  // What a vector of ranks share at most, in the units of the bounds.
  static INLINE Floats bounds_of(const Query& query, const double* sums, const double* units) {
    using Doubles = Vector<double>;
    using HalfFloats = Vector<float, VECTOR_BYTES / 2>;
    HalfFloats halves[2];
    for (i64 half = 0; half < 2; ++half) {
      const auto sum = load<Doubles>(sums + half * LANES / 2);
      const Doubles bounds =
          sum * (IS_PRODUCT ? query.unit() : 1) * load<Doubles>(units + half * LANES / 2) + LEAST_BOUND;
      halves[half] = __builtin_convertvector(sum > 0 ? bounds : Doubles{}, HalfFloats);
    }
    return joined(halves[0], halves[1]) * ABOVE;
  }

  // A rank that is in several lists has a sum of 0 after the first.
  __attribute__((noinline)) void offer_listed(Query& query, Span<const u32> ranks) {
    const Span<double> sums = sums_;
    for (i64 first = 0; first < ranks.size; first += 64) {
      const Span<const u32> some = ranks.part(first, min(first + 64, ranks.size));
      double shared[64 + LANES], units[64 + LANES];
      for (i64 i = 0; i < LANES; ++i) shared[some.size + i] = units[some.size + i] = 0;
      for (i64 i = 0; i < some.size; ++i) {
        shared[i] = sums[some[i]];
        units[i] = index_.units[some[i]];
        sums[some[i]] = 0;
      }
      u64 rows = query.which_may_matter(some, [&](i64 i) { return bounds_of(query, shared + i, units + i); });
      for (; rows; rows &= rows - 1) query.offer(some[trailing_zeros(rows)], shared[trailing_zeros(rows)]);
    }
  }

  __attribute__((noinline)) void offer_all(Query& query) {
    for (i64 first = 0; first < query.end_rank(); first += 64) {
      u64 rows = 0;
      for (i64 rank = first; rank < first + 64; rank += LANES) {
        rows |= bits_of(query.may_matter(rank, bounds_of(query, &sums_[rank], &index_.units[rank]))) << (rank - first);
      }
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
  Scratch<Home> lists_{0};
  i64 work_ = 0;
};
