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
    if (!lists_.reserve(terms.size)) return false;
    i64 n_postings = 0;
    for (const Term& term : terms) prefetch(index_.postings.data, index_.homes[term.number].start);
    for (i64 i = 0; i < terms.size; ++i) {
      const Home list = index_.homes[terms[i].number];
      lists_[i] = query.end_rank() < index_.n_ranks() ? index_.between(list, 0, query.end_rank()) : list;
      n_postings += lists_[i].length;
    }
    work_ += n_postings + 16 * terms.size + 32 * min(n_postings, max<i64>(16, room_.size));
    if (n_postings * RANKS_PER_NOTED_POSTING < query.end_rank()) {
      if (!touched_.reserve(n_postings)) return false;
      offer_touched(query, touched_.part(0, add_up<true>(terms)));
    } else {
      add_up<false>(terms);
      offer_all(query);
    }
    query.reservoir().finish(room_.from(room_.size / 2));
    return true;
  }

 private:
  static constexpr float ABOVE = 1 + 0x1p-20;

  // In order of id, as every back end does. Returns how many ranks it has noted.
  template <bool NOTES>
  __attribute__((noinline)) i64 add_up(Span<const Term> terms) {
    const Span<double> sums = sums_;
    const Span<u32> touched = touched_;
    i64 n_touched = 0;
    index_.visit_weights([&](auto weights) {
      for (i64 i = 0; i < terms.size; ++i) {
        const Home later = lists_[min(i + 2, terms.size - 1)];
        for (i64 ahead = 0; ahead < 24; ahead += 8) prefetch(weights.data, later.start + ahead);
        prefetch(index_.postings.data, later.start);
        prefetch(index_.postings.data, later.start + 16);
        const double weight = terms[i].weight;
        const auto* theirs = weights.data + lists_[i].start;
#pragma GCC unroll 4
        for (const u32 rank : index_.ranks_of(lists_[i])) {
          if (NOTES) {
            touched[n_touched] = rank;
            n_touched += !load<u64>(&sums[rank]);
          }
          sums[rank] += combined<IS_PRODUCT, double>(weight, *theirs++);
        }
      }
    });
    return n_touched;
  }

  INLINE float bound_of(const Query& query, i64 rank) const {
    const double sum = sums_[rank];
    const auto bound = (float)(sum * (IS_PRODUCT ? query.unit() : 1) * index_.units[rank]) * ABOVE + (float)LEAST_BOUND;
    return sum > 0 ? bound : 0;
  }

  // A rank is there twice if its sum came back to 0. It is then 0 the second time.
  INLINE void offer_touched(Query& query, Span<const u32> touched) {
    for (const u32 rank : touched) {
      if (query.may_matter(rank, bound_of(query, rank))) query.offer(rank, sums_[rank]);
      sums_[rank] = 0;
    }
  }

  __attribute__((noinline)) void offer_all(Query& query) {
    for (i64 first = 0; first < query.end_rank(); first += WIDEST_BLOCK) {
      float bounds[WIDEST_BLOCK];
      for (i64 i = 0; i < WIDEST_BLOCK; ++i) bounds[i] = bound_of(query, first + i);
      for (i64 start = 0; start < WIDEST_BLOCK; start += 64) {
        u64 rows = 0;
        for (i64 i = 0; i < 64; i += LANES) {
          rows |= bits_of(query.may_matter(first + start + i, load<Floats>(bounds + start + i))) << i;
        }
        for (; rows; rows &= rows - 1) {
          const i64 rank = first + start + trailing_zeros(rows);
          query.offer(rank, sums_[rank]);
        }
      }
      sums_.part(first, first + WIDEST_BLOCK).fill(0);
    }
  }

  const WeightPlanes& index_;
  const Span<double> sums_;
  const Scratch<Result> room_;  // a reservoir's, and its spare
  Scratch<Home> lists_{0};
  Scratch<u32> touched_{0};
  i64 work_ = 0;
};
