// Exact search among the weighted rows of weight_planes.h.

#include "rounded_sums.h"

namespace {

struct Asked {
  SomeRows rows;
  Span<const double> weights;
  Span<const i64> labels;
  Span<const i64> list_numbers;

  void read(Arguments& in) {
    in.read(rows, weights, labels, list_numbers);
    in.require(weights.size == rows.ids.size && labels.size == rows.rows.size && list_numbers.size == labels.size);
  }
};

// Returns how many of a query's ids some row has.
i64 find_terms(const Asked& asked, i64 number, double scale, const IdTable& table, Span<const Home> homes,
               Span<Term> terms) {
  return asked.rows.ids.visit([&](auto all_ids) {
    const auto ids = all_ids.part(asked.rows.start(number), asked.rows.end(number));
    const double* weight = asked.weights.data + asked.rows.start(number);
    table.expect(ids, homes);
    i64 count = 0;
    for (const u64 id : ids) {
      const u32 slot = table.slot_of(id);
      terms[count] = {slot - 1, *weight++ * scale};
      count += slot != 0;
    }
    return count;
  });
}

// The same for a row of the index, whose ids have their numbers already.
i64 own_terms(Span<const u32> members, Span<const double> weights, double scale, Span<Term> terms) {
  for (i64 i = 0; i < members.size; ++i) terms[i] = {members[i], weights[i] * scale};
  return members.size;
}

// A short row would wait for its numbers, then for their homes, and then for its lists. So each is asked for a query
// before the next.
INLINE void expect_own(const WeightPlanes& index, Span<const i64> ranks, i64 number) {
  const auto first_members = [&](i64 ahead) {
    const Span<const u32> members = index.members_of(ranks[min(number + ahead, ranks.size - 1)]);
    return members.part(0, min<i64>(members.size, 16));
  };
  prefetch(first_members(3).data, 0);
  for (const u32 member : first_members(2)) prefetch(index.homes.data, member);
  for (const u32 member : first_members(1)) index.expect_list(member);
}

template <typename Sums>
i64 search(Sums&& sums, const Asked& asked, const Reach& reach, const IdTable& table, const WeightPlanes& index,
           const Workspace& workspace, ResultHandler& handler) {
  Scratch<Term> terms(0);
  if (!sums.has_memory()) return NO_MEMORY;
  i64& number = workspace.n_searched[0];
  for (number = 0; number < asked.labels.size && sums.work() < workspace.most_work; ++number) {
    asked.rows.expect(number);
    prefetch(asked.weights.data, asked.rows.start(min(number + 2, asked.labels.size - 1)));
    if (reach.ranks.size) expect_own(index, reach.ranks, number);
    handler.expect(asked.list_numbers[min(number + 2, asked.labels.size - 1)]);
    const Span<const double> weights = asked.weights.part(asked.rows.start(number), asked.rows.end(number));
    if (!weights.size) continue;
    if (!terms.reserve(weights.size)) return NO_MEMORY;
    const Reservoir reservoir(handler, asked.list_numbers[number], sums.next_room());
    const i64 own_rank = reach.ranks.size ? reach.ranks[number] : -1;
    const typename Sums::Query query(index, handler, reach, weights, asked.labels[number], own_rank, reservoir);
    const double scale = query.size().scale;
    const i64 n_terms = own_rank < 0 ? find_terms(asked, number, scale, table, index.homes, terms)
                                     : own_terms(index.members_of(own_rank), weights, scale, terms);
    if (n_terms && !sums.add(query, terms.part(0, n_terms))) return NO_MEMORY;
  }
  sums.flush();
  return handler.n_pairs;
}

template <bool IS_PRODUCT>
i64 search_by(const Asked& asked, const Reach& reach, const IdTable& table, const WeightPlanes& index,
              const Workspace& workspace, ResultHandler handler) {
  if (index.is_exact) {
    return search(ExactSums<IS_PRODUCT>(index, workspace, handler), asked, reach, table, index, workspace, handler);
  }
  return search(RoundedSums<IS_PRODUCT>(index, table, workspace, handler, reach, asked.labels.size), asked, reach,
                table, index, workspace, handler);
}

// Each query's ids rise. Returns the number of pairs, as ResultHandler counts them.
i64 nearest_weighted(const Asked& asked, const Reach& reach, const IdTable& table, const WeightPlanes& index,
                     const Workspace& workspace, const ResultHandler& handler) {
  REQUIRE(handler.has_lists(asked.list_numbers) && index.kind == handler.measure.kind &&
          table.ids.size == index.homes.size);
  REQUIRE(index.is_exact ? workspace.sums.size == index.factors.size
                         : workspace.bounds.size == index.factors.size && workspace.weights.size == index.homes.size);
  const bool are_own = reach.ranks.size || reach.only_earlier || reach.reverse.are_wanted();
  REQUIRE(reach.ranks.size == (are_own ? asked.labels.size : 0) && 0 <= reach.n_met && reach.n_met <= index.n_ranks());
  for (i64 number = 0; number < reach.ranks.size; ++number) {
    const i64 rank = reach.ranks[number];
    REQUIRE(0 <= rank && rank < index.extents.size);
    REQUIRE(index.extents[rank].length == asked.rows.end(number) - asked.rows.start(number));
  }
  REQUIRE(!reach.only_earlier || (handler.mode == ResultHandler::EVERY && handler.skips_self));
  if (reach.reverse.are_wanted()) {
    REQUIRE(handler.mode == ResultHandler::BEST && reach.reverse.thresholds.size >= index.factors.size);
  }
  if (index.is_product()) return search_by<true>(asked, reach, table, index, workspace, handler);
  return search_by<false>(asked, reach, table, index, workspace, handler);
}

// Opens the lists of some ranks to later queries.
i64 end_weighted_wave(i64 first, i64 end, const WeightPlanes& index, const ReverseLists& reverse,
                      const ResultHandler& handler) {
  REQUIRE(0 <= first && end <= index.n_ranks() && end <= reverse.thresholds.size &&
          handler.mode == ResultHandler::BEST);
  for (i64 rank = first; rank < end; ++rank) {
    REQUIRE(handler.has_lists(index.labels_of(rank)));
    reverse.thresholds[rank] = index.in_bounds(handler.threshold_of(index.labels_of(rank)[0]).similarity);
  }
  return DONE;
}

}  // namespace

EXPORT(nearest_weighted)
EXPORT(end_weighted_wave)
