// Exact search in the planes of planes.h: scan.h adds up a query's planes for a whole vector of rows at a time, and
// selection.h looks only at the few rows whose count is high enough.

#include "reverse_selection.h"
#include "scan.h"
#include "selection.h"

namespace {

class Search {
 public:
  // `counts` has a zero for each rank, before and after.
  Search(const Planes& planes, const ResultHandler& handler, const ReverseLists& reverse, Span<u32> counts,
         i64 n_queries)
      : planes_(planes),
        handler_(handler),
        reverse_(reverse),
        reverse_selector_(planes_, handler_, reverse_),
        queries_(planes),
        list_counts_(counts),
        n_results_(Reservoir::room_for(handler, planes.rows.size)),
        most_queries_(max<i64>(1, min(n_queries, MOST_RESULTS / (n_results_ + 1)))),
        results_((most_queries_ + 1) * n_results_) {}

  bool has_memory() const { return queries_.has_memory() && results_.data; }

  bool add(i64 list_number, i64 row, i64 end_rank, u32 size, Span<const u32> numbers, u32 ignored) {
    if (!numbers.size) return true;
    Query query{list_number, handler_.skips_self ? row : -1, end_rank, size, 0, 0, 0, 0, 0, {}, 0, {}};
    const auto has_plane = [&](u32 number) { return planes_.homes[number].length == Home::IN_A_PLANE; };
    bool has_planes = false;
    for (i64 i = 0; i < numbers.size && !has_planes; ++i) has_planes = has_plane(numbers[i]);
    if (!has_planes) return search_lists(query, numbers, ignored);
    if (!queries_.add(query, numbers, ignored)) return false;
    if (queries_.is_full() || queries_.all().size == most_queries_) flush();
    return true;
  }

  i64 finish() {
    flush();
    return handler_.n_pairs;
  }

 private:
  static constexpr i64 MOST_RESULTS = 1 << 19;  // in the reservoirs of the queries that meet a tile together

  Span<Result> room_of(i64 number) const { return results_.part(number * n_results_, (number + 1) * n_results_); }

  // A query with no plane meets only the rows in its lists, however many tiles there are.
  __attribute__((noinline)) bool search_lists(const Query& query, Span<const u32> numbers, u32 ignored) {
    handler_.expect(query.list_number);
    i64 n_postings = 0;
    for (const u32 number : numbers) {
      prefetch(planes_.postings.data, planes_.homes[number].start);
      n_postings += planes_.homes[number].length;
    }
    if (!listed_.reserve(min(n_postings, planes_.rows.size) + 1)) return false;
    const Span<u32> counts = list_counts_;
    const Span<u32> listed = listed_;
    i64 n_listed = 0;
    for (const u32 number : numbers) {
      const Home list = planes_.homes[number];
      if (list.length <= ignored) continue;
      const bool is_cut = query.end_rank < planes_.rows.size;
      for (const u32 rank : planes_.ranks_of(is_cut ? planes_.between(list, 0, query.end_rank) : list)) {
        listed[n_listed] = rank;
        n_listed += !counts[rank]++;
      }
    }
    Reservoir reservoir(handler_, query.list_number, room_of(queries_.all().size));
    if (reverse_.are_wanted()) offer_back_listed(query, listed.part(0, n_listed));
    for (i64 first = 0; first < n_listed; first += 64) {
      offer_listed(query, reservoir, listed.part(first, min(first + 64, n_listed)));
    }
    reservoir.finish(room_of(most_queries_));
    return true;
  }

  // Takes up to 64 ranks, and clears their counts. The divisions come before any branch on what they give.
  INLINE void offer_listed(const Query& query, Reservoir& reservoir, Span<const u32> ranks) {
    u32 counts[64 + LANES], sizes[64 + LANES];
    store(counts + ranks.size, Words{});
    store(sizes + ranks.size, Words{});
    for (i64 i = 0; i < ranks.size; ++i) {
      counts[i] = list_counts_[ranks[i]];
      sizes[i] = planes_.sizes[ranks[i]];
      list_counts_[ranks[i]] = 0;
    }
    const Measure measure = handler_.measure;
    u64 chosen = low_bits(ranks.size);
    if (reservoir.threshold().similarity) {
      const RoughLeast least(measure, reservoir.threshold().similarity, query.size);
      chosen = 0;
      for (i64 i = 0; i < ranks.size; i += LANES) {
        const auto some = load<Words>(sizes + i);
        chosen |= bits_of(load<Words>(counts + i) >= least.of(some < LARGEST_SIZE ? some : Words{} + LARGEST_SIZE))
                  << i;
      }
    }
    Found found[64];
    i64 n_found = 0;
    for (; chosen; chosen &= chosen - 1) {
      const int i = trailing_zeros(chosen);
      const double similarity = value_of(measure, counts[i], handler_.query_size(query.size, sizes[i]), sizes[i]);
      found[n_found++] = {planes_.rows[ranks[i]], similarity, counts[i]};
    }
    for (const auto [row, similarity, count] : Span<Found>{found, n_found}) {
      if (!handler_.estimates.are_wanted()) {
        reservoir.add_if(row != query.self_row, row, similarity);
      } else if (row != query.self_row) {
        offer_to(reservoir, handler_, row, similarity, count);
      }
    }
  }

  __attribute__((noinline)) void offer_back_listed(const Query& query, Span<const u32> ranks) {
    const ReverseLeast least(handler_.measure, query.size);
    for (const u32 rank : ranks) {
      if ((float)list_counts_[rank] < least.of(reverse_.threshold_of(rank), (float)planes_.sizes[rank])) continue;
      offer_back(planes_, handler_, reverse_, query, rank, list_counts_[rank]);
    }
  }

  // From the tile of the queries' own size outwards, so that the threshold is high from the start.
  void flush() {
    const Span<Query> queries = queries_.all();
    if (!queries.size) return;
    const Query& middle = queries[queries.size / 2];
    const double size = middle.size;
    const auto largest_in = [&](i64 tile) { return planes_.sizes[min((tile + 1) * TILE, planes_.rows.size) - 1]; };
    const i64 n_tiles = max<i64>(1, (queries[queries.size - 1].end_rank + TILE - 1) / TILE);
    i64 up = 0;
    while (up + 1 < n_tiles && largest_in(up) < size) ++up;
    for (i64 down = up - 1; down >= 0 || up < n_tiles;) {
      const bool is_first = down + 1 == up;
      const bool goes_up =
          down < 0 || (up < n_tiles && (double)planes_.sizes[up * TILE] * largest_in(down) <= size * size);
      const Tile tile(planes_, goes_up ? up++ : down--);
      reverse_selector_.start_tile();
      for (i64 number = 0; number < queries.size; ++number) {
        const Query& later = queries[min(number + 4, queries.size - 1)];
        if (later.n_lists) prefetch(queries_.hits_of(later, tile.first_rank / TILE).data, 0);
        prefetch(queries_.offsets_of(later), 0);
        if (is_first) {
          handler_.expect(later.list_number);
          queries[number].reservoir = {handler_, queries[number].list_number, room_of(number)};
        }
        meet(queries[number], tile);
      }
    }
    for (Query& query : queries) query.reservoir.finish(room_of(most_queries_));
    queries_.clear();
  }

  INLINE void meet(Query& query, const Tile& tile) {
    if (tile.first_rank >= query.end_rank) return;
    const Span<const u16> hits = queries_.hits_of(query, tile.first_rank / TILE);
    const u32 most = query.n_planes + min<i64>(query.n_lists, hits.size);
    if (!most) return;
    const u32 least = least_count(query, handler_, tile.smallest, tile.earliest);
    if (least > min(most, tile.largest) && !reverse_.are_wanted()) return;
    const u32 bound = reverse_.are_wanted() ? query.size : query.n_planes + query.n_lists;
    if (bound < 1 << 4) return scan<4>(query, tile, least, hits);
    if (bound < 1 << 6) return scan<6>(query, tile, least, hits);
    if (bound < 1 << 8) return scan<8>(query, tile, least, hits);
    if (bound < 1 << 12) return scan<12>(query, tile, least, hits);
    scan<MOST_LEVELS>(query, tile, least, hits);
  }

  template <int LEVELS>
  __attribute__((noinline)) void scan(Query& query, const Tile& tile, u32 least, Span<const u16> hits) {
    Scan<LEVELS> scan(query, tile, queries_.offsets_of(query), hits, rare_, counts_);
    const u32 vectors = reverse_.are_wanted()
                            ? scan.run(least, reverse_selector_.prepare<LEVELS>(query, tile), n_granted_)
                            : scan.run(least, usual_margin_);
    if (!vectors) return;
    handler_.expect(query.list_number);
    if (reverse_.are_wanted()) reverse_selector_.run<LEVELS>(query, tile, counts_, vectors);
    Selector<LEVELS>(planes_, handler_, query, tile, counts_, usual_).run(vectors);
  }

  const Planes planes_;
  ResultHandler handler_;
  const ReverseLists reverse_;
  ReverseSelector reverse_selector_;
  Queries queries_;
  const Span<u32> list_counts_;
  const i64 n_results_;  // in a query's reservoir
  const i64 most_queries_;
  const Scratch<Result> results_;  // each query's room, and a spare one
  Scratch<u32> listed_{0};
  TileCounts counts_;
  TileCounts rare_ = {};
  float usual_margin_ = 4;  // see Scan::run
  float n_granted_ = 0;     // likewise
  double usual_ = 0.3;      // see Selector
};

// The queries are some ranks of the rows themselves, and their lists are their rows. They meet the first `n_met` ranks,
// or with `only_earlier` those before their own. Returns the number of pairs, as ResultHandler counts them.
i64 nearest_within(i64 first, i64 end, bool only_earlier, i64 n_met, const ReverseLists& reverse, const Planes& planes,
                   Span<u32> counts, const ResultHandler& handler) {
  REQUIRE(0 <= first && first <= end && end <= n_met && n_met <= planes.rows.size && handler.skips_self);
  REQUIRE(handler.has_lists(planes.rows.part(first, end)));
  REQUIRE(counts.size == planes.rows.size && planes.begins.size == planes.rows.size);
  REQUIRE(!reverse.are_wanted() || (reverse.thresholds.size == planes.n_tiles() * TILE && !only_earlier &&
                                    handler.mode == ResultHandler::BEST && !handler.estimates.are_wanted()));
  Search search(planes, handler, reverse, counts, end - first);
  if (!search.has_memory()) return NO_MEMORY;
  for (i64 rank = first; rank < end; ++rank) {
    prefetch(planes.members.data, planes.begins[min(rank + 8, end - 1)]);
    const i64 row = planes.rows[rank];
    const Span<const u32> numbers = planes.members_of(rank);
    if (!search.add(row, row, only_earlier ? rank : n_met, numbers.size, numbers, 1)) return NO_MEMORY;
  }
  return search.finish();
}

// Opens the lists of some ranks to later queries.
i64 end_wave(i64 first, i64 end, const Planes& planes, const ReverseLists& reverse, const ResultHandler& handler) {
  REQUIRE(0 <= first && first <= end && end <= planes.rows.size && end <= reverse.thresholds.size);
  REQUIRE(handler.mode == ResultHandler::BEST && handler.has_lists(planes.rows.part(first, end)));
  for (i64 rank = first; rank < end; ++rank) {
    reverse.thresholds[rank] = float_below(handler.threshold_of(planes.rows[rank]).similarity);
  }
  return DONE;
}

// For any queries. It is quickest if they are in order of size.
i64 nearest(const SomeRows& asked, Span<const i64> list_numbers, const IdTable& table, const Planes& planes,
            Span<u32> counts, const ResultHandler& handler) {
  REQUIRE(list_numbers.size == asked.rows.size && handler.has_lists(list_numbers));
  REQUIRE(counts.size == planes.rows.size && table.ids.size == planes.homes.size);
  Search search(planes, handler, {}, counts, list_numbers.size);
  Numbering repeats;  // only to drop repeats
  Scratch<u32> numbers(0);
  if (!search.has_memory()) return NO_MEMORY;
  return asked.ids.visit([&](auto ids) {
    for (i64 query = 0; query < list_numbers.size; ++query) {
      asked.expect(query);
      if (!numbers.reserve(asked.end(query) - asked.start(query) + 1)) return NO_MEMORY;
      table.expect(ids.part(asked.start(query), asked.end(query)), planes.homes);
      if (repeats.count() > 4096) repeats.forget();
      u32 size = 0;
      i64 n_known = 0;
      const auto take = [&](u64 id, u32 /*unused*/, bool /*unused*/) {
        const u32 number = table.slot_of(id);
        numbers[n_known] = number - 1;
        n_known += number != 0;
        ++size;
      };
      if (!repeats.add_row(ids, asked.start(query), asked.end(query), take)) return NO_MEMORY;
      const i64 row = asked.rows[query];
      if (!search.add(list_numbers[query], row, planes.rows.size, size, numbers.part(0, n_known), 0)) return NO_MEMORY;
    }
    return search.finish();
  });
}

}  // namespace

EXPORT(nearest_within)
EXPORT(end_wave)
EXPORT(nearest)
