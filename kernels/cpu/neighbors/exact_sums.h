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

// Where there are fewer postings than one for so many ranks, only the sums of the ranks in the lists are read.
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
      : index_(index),
        sums_(workspace.sums),
        room_(2 * Reservoir::room_for(handler, index.labels.size)),
        n_listed_(handler.has_long_lists() ? handler.rows.n_columns : 0) {}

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
    if (n_met * RANKS_PER_LISTED_POSTING < query.end_rank()) {
      const i64 room = n_postings + 64;
      if (!listed_.reserve(room) || !shared_.reserve(room) || !bounds_.reserve(room)) return false;
      offer_listed(query, listed_.part(0, add_up<true>(terms, query.end_rank())));
    } else {
      if (!bounds_.reserve(sums_.size)) return false;
      add_up<false>(terms, query.end_rank());
      offer_all(query);
    }
    query.reservoir().finish(room_.from(room_.size / 2));
    return true;
  }

 private:
  static constexpr float ABOVE = 1 + 0x1p-20;
  static constexpr i64 AHEAD = 3;       // lists
  static constexpr int MOST_STEPS = 7;  // in looking for a pivot

  // In order of id, as every back end does. Returns how many ranks it has copied from the lists.
  template <bool COPIES>
  __attribute__((noinline)) i64 add_up(Span<const Term> terms, i64 end_rank) {
    const Span<double> sums = sums_;
    const Span<const u32> ranks = index_.postings;
    const Span<u32> listed = listed_;
    i64 n_listed = 0;
    index_.visit_weights([&](auto weights) {
      for (i64 i = 0; i < min(AHEAD, terms.size); ++i) index_.expect_list(terms[i].number);
      for (i64 i = 0; i < terms.size; ++i) {
        if (i + AHEAD < terms.size) index_.expect_list(terms[i + AHEAD].number);
        const double weight = terms[i].weight;
        const Home list = index_.homes[terms[i].number];
        const auto add = [&](i64 posting) {
          const u32 rank = ranks[posting];
          sums[rank] += combined<IS_PRODUCT, double>(weight, weights[posting]);
          if (COPIES) listed[n_listed++] = rank;
        };
        const i64 stop = (i64)list.start + list.length;
        i64 next = list.start;
        for (; next + 24 <= stop && ranks[next + 7] < end_rank; next += 8) {
          prefetch(weights.data, next + 64);
          prefetch(ranks.data, next + 64);
          for (i64 step = 0; step < 8; ++step) add(next + step);
        }
        for (; next < stop && ranks[next] < end_rank; ++next) add(next);
      }
    });
    return n_listed;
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
    const Span<double> sums = sums_, shared = shared_;
    const Span<float> bounds = bounds_.part(0, (ranks.size + LANES - 1) / LANES * LANES);
    const auto some_from = [&](i64 first) { return ranks.part(first, min(first + 64, ranks.size)); };
    for (i64 first = 0; first < ranks.size; first += 64) {
      const Span<const u32> some = some_from(first);
      double units[64 + LANES];
      for (i64 i = 0; i < LANES; ++i) shared[first + some.size + i] = units[some.size + i] = 0;
      for (i64 i = 0; i < some.size; ++i) {
        shared[first + i] = sums[some[i]];
        units[i] = index_.units[some[i]];
        sums[some[i]] = 0;
      }
      for (i64 i = 0; i < some.size; i += LANES)
        store(&bounds[first + i], bounds_of(query, &shared[first + i], units + i));
    }
    const auto offer = [&](i64 first, u64 rows) { query.offer(rows, &ranks[first], &shared[first]); };
    offer_highest(query, bounds, offer);
    for (i64 first = 0; first < ranks.size; first += 64) {
      const auto bounds_at = [&](i64 i) { return load<Floats>(&bounds[first + i]); };
      if (const u64 rows = query.which_may_matter(some_from(first), bounds_at)) offer(first, rows);
    }
  }

  __attribute__((noinline)) void offer_all(Query& query) {
    const Span<float> bounds = bounds_.part(0, (query.end_rank() + 63) / 64 * 64);
    for (i64 rank = 0; rank < bounds.size; rank += LANES) {
      store(&bounds[rank], bounds_of(query, &sums_[rank], &index_.units[rank]));
    }
    const auto offer = [&](i64 first, u64 rows) {
      u32 ranks[64];
      for (i64 i = 0; i < 64; ++i) ranks[i] = first + i;
      query.offer(rows, ranks, &sums_[first]);
    };
    offer_highest(query, bounds, offer);
    for (i64 first = 0; first < bounds.size; first += 64) {
      u64 rows = 0;
      for (i64 i = 0; i < 64; i += LANES)
        rows |= bits_of(query.may_matter(first + i, load<Floats>(&bounds[first + i]))) << i;
      if (rows) offer(first, rows);
    }
    sums_.part(0, bounds.size).fill(0);
  }

  // Offers about a long list's worth of the highest bounds first, and clears them. The threshold then rules out most of
  // the others. Which ones come first changes no result.
  template <typename Offer>
  INLINE void offer_highest(Query& query, Span<float> bounds, Offer offer) {
    if (!n_listed_ || bounds.size < 2 * n_listed_ || query.is_symmetric() || !find_pivot(bounds)) return;
    for (i64 first = 0; first < bounds.size; first += 64) {
      u64 rows = 0;
      for (i64 i = 0; i < min<i64>(64, bounds.size - first); i += LANES) {
        const auto some = load<Floats>(&bounds[first + i]);
        rows |= bits_of(some >= pivot_) << i;
        store(&bounds[first + i], some >= pivot_ ? Floats{} : some);
      }
      if (rows) offer(first, rows);
    }
    if (query.reservoir().tighten()) query.raise_threshold(query.reservoir().threshold().similarity);
  }

  // Bisects from the last query's pivot on, and says whether it found one that a little over a list's worth reach.
  __attribute__((noinline)) bool find_pivot(Span<const float> bounds) {
    float low = 0, high = 0, tried = pivot_;
    for (int step = 0; step < MOST_STEPS; ++step) {
      Words counts = {};
      for (i64 i = 0; i < bounds.size; i += LANES) counts = counting(counts, load<Floats>(&bounds[i]) >= tried);
      i64 count = 0;
      for (int lane = 0; lane < LANES; ++lane) count += counts[lane];
      (count > n_listed_ ? low : high) = tried;
      if (count > n_listed_ && count <= n_listed_ + n_listed_ / 4) break;
      tried = !low ? high / 2 : !high ? 2 * low : (low + high) / 2;
    }
    if (low) pivot_ = low;
    return low;
  }

  const WeightPlanes& index_;
  const Span<double> sums_;
  const Scratch<Result> room_;  // a reservoir's, and its spare
  const i64 n_listed_;          // the length of a long list, or else 0
  Scratch<u32> listed_{0};
  Scratch<double> shared_{0};  // for each of those
  Scratch<float> bounds_{0};   // likewise, or for each rank
  float pivot_ = 0.25;
  i64 work_ = 0;
};
