// The queries of an exact search, made ready for the tiles of planes.h.
#pragma once

#include "planes.h"
#include "reservoir.h"

constexpr i64 MOST_QUERIES = 4096;  // that meet a tile together
constexpr i64 MOST_HITS = 1 << 22;  // of those, unless one alone has more

struct Query {
  i64 list_number;
  i64 self_row;  // or -1
  i64 end_rank;  // it meets only those before
  u32 size;
  u32 n_planes;
  u32 n_lists;
  float margin;  // beyond the usual one: see Scan::run
  i64 first_plane;
  i64 first_hit;
  Reservoir reservoir;
  u32 least_is_for;  // a size, or 0 if the threshold has moved
  Least least;
};

// Queries that are made ready together. A hit is a posting of one of a query's rare ids.
class Queries {
 public:
  explicit Queries(const Planes& planes)
      : planes_(planes), n_tiles_(planes.n_tiles()), is_asked_(planes.n_planes / 64 + 1) {
    is_asked_.fill(0);
  }

  bool has_memory() const { return is_asked_.data && all_.data; }
  bool is_full() const { return count_ == MOST_QUERIES || n_hits_ >= MOST_HITS; }
  Span<Query> all() const { return all_.part(0, count_); }
  void clear() { count_ = n_hits_ = n_offsets_ = 0; }

  // Where its planes start in a tile, the rarest first, and then empty ones up to a multiple of eight.
  INLINE const u32* offsets_of(const Query& query) const { return offsets_.data + query.first_plane; }

  INLINE Span<const u16> hits_of(const Query& query, i64 tile) const {
    if (!query.n_lists) return {};
    const Span<const u32> ends = hit_ends_.from((&query - all_.data) * (n_tiles_ + 1) + tile);
    return hits_.part(query.first_hit + ends[0], query.first_hit + ends[1]);
  }

  // A list that is no longer than `ignored` holds only the query itself. False if there is no memory.
  bool add(Query query, Span<const u32> numbers, u32 ignored) {
    if (!offsets_.reserve(n_offsets_ + numbers.size + 8) || !lists_.reserve(numbers.size + 1)) return false;
    u32* const offsets = offsets_.data + n_offsets_;
    i64 n_hits = 0;
    for (const u32 number : numbers) {
      const Home home = planes_.homes[number];
      const bool is_plane = home.length == Home::IN_A_PLANE;
      const bool is_list = !is_plane && home.length > ignored;
      offsets[query.n_planes] = home.start * PLANE_BYTES;
      lists_[query.n_lists] = home;
      query.n_planes += is_plane;
      query.n_lists += is_list;
      n_hits += is_list ? home.length : 0;
    }
    if (n_tiles_ > 1 && query.n_planes > 8) put_rarest_first({offsets, query.n_planes});
    memset(offsets + query.n_planes, 0, 8 * sizeof(u32));
    query.first_plane = n_offsets_;
    query.first_hit = n_hits_;
    n_offsets_ += (max(1u, query.n_planes) + 7) / 8 * 8;
    if (query.end_rank + TILE < planes_.rows.size) {
      n_hits = 0;
      for (const Home list : lists_.part(0, query.n_lists)) prefetch(planes_.postings.data, list.start);
      for (Home& list : lists_.part(0, query.n_lists))
        n_hits += (list = planes_.between(list, 0, query.end_rank)).length;
    }
    if (!add_hits(lists_.part(0, query.n_lists), n_hits)) return false;
    all_[count_++] = query;
    return true;
  }

 private:
  void put_rarest_first(Span<u32> offsets) {
    for (const u32 offset : offsets) is_asked_[offset / PLANE_BYTES / 64] |= 1ull << offset / PLANE_BYTES % 64;
    for (i64 word = 0, left = offsets.size; left; is_asked_[word++] = 0) {
      for (u64 bits = is_asked_[word]; bits; bits &= bits - 1) {
        offsets[--left] = (64 * word + trailing_zeros(bits)) * PLANE_BYTES;
      }
    }
  }

  // A counting sort by tile.
  bool add_hits(Span<const Home> lists, i64 n_hits) {
    if (!hit_ends_.reserve((count_ + 1) * (n_tiles_ + 1)) || !hits_.reserve(n_hits_ + n_hits)) return false;
    const Span<u32> ends = hit_ends_.from(count_ * (n_tiles_ + 1)).part(0, n_tiles_ + 1);
    const Span<u16> hits = hits_.from(n_hits_);
    ends.fill(0);
    for (const Home list : lists) prefetch(planes_.postings.data, list.start);
    if (n_tiles_ > 1 && n_hits) {
      for (const Home list : lists) {
        for (const u32 rank : planes_.ranks_of(list)) ++ends[rank / TILE + 1];
      }
      u32 total = 0;
      for (u32& end : ends.from(1)) end = (total += end) - end;
    }
    for (const Home list : lists) {
      for (const u32 rank : planes_.ranks_of(list)) hits[ends[rank / TILE + 1]++] = rank % TILE;
    }
    n_hits_ += n_hits;
    return true;
  }

  const Planes& planes_;
  const i64 n_tiles_;
  Scratch<u64> is_asked_;
  Scratch<Query> all_{MOST_QUERIES};
  Scratch<Home> lists_{0};
  Scratch<u32> offsets_{0};
  Scratch<u32> hit_ends_{0};
  Scratch<u16> hits_{0};
  i64 count_ = 0;
  i64 n_hits_ = 0;
  i64 n_offsets_ = 0;
};
