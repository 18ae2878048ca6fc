// Counting the ids that one query shares with the rows of one tile.
#pragma once

#include "queries.h"
#include "tiles.h"

constexpr u32 N_PREFETCHED = 24;  // of a short query's planes: the more frequent are in the cache

INLINE bool is_any(Words bits) { return bits_of(bits != 0); }

// Adds the first `count` planes, a multiple of four, to counts that begin at `start`, and returns the vectors in which
// a row passes. Where few do, this is most of a search, so it stores nothing.
template <int LEVELS, typename Passes>
INLINE u32 filter(const u8* bits, const u32* offsets, u32 count, u32 start, u32 n_vectors, const Passes& passes) {
  constexpr u32 SIDE_BY_SIDE = 2;
  Counts<Words, LEVELS> first;
  complement_of(~start, first);
  u32 passed = 0;
  for (u32 vector = 0; vector < n_vectors; vector += SIDE_BY_SIDE, bits += SIDE_BY_SIDE * VECTOR_BYTES) {
    Counts<Words, LEVELS> sums[SIDE_BY_SIDE] = {first, first};
    const u32* group = offsets;
    for (; group + 8 <= offsets + count; group += 8) {
      for (u32 i = 0; i < SIDE_BY_SIDE; ++i) add_planes<8>(sums[i], bits + i * VECTOR_BYTES, group);
      for (int i = 0; i < 8 && group < offsets + N_PREFETCHED; ++i) prefetch(bits + 64, group[i]);
    }
    if (count % 8) {
      for (u32 i = 0; i < SIDE_BY_SIDE; ++i) add_planes<4>(sums[i], bits + i * VECTOR_BYTES, group);
    }
    for (u32 i = 0; i < SIDE_BY_SIDE; ++i) passed |= (u32)is_any(passes(vector + i, sums[i])) << (vector + i);
  }
  return passed;
}

// The same for rows that have `least` of those planes. Each count starts where reaching that sets its last level.
constexpr u32 MOST_FILTERED = 16;
inline u32 filter_by_count(const u8* bits, const u32* offsets, u32 count, u32 least, u32 n_vectors) {
  return filter<5>(bits, offsets, count, MOST_FILTERED - least, n_vectors,
                   [](i64 /*unused*/, const Counts<Words, 5>& sums) { return sums.levels[4]; });
}

// No count exceeds 2^LEVELS - 1.
template <int LEVELS>
class Scan {
 public:
  // `rare` is zeros before and after.
  INLINE Scan(Query& query, const Tile& tile, const u32* offsets, Span<const u16> hits, TileCounts& rare,
              TileCounts& counts)
      : query_(query), tile_(tile), offsets_(offsets), n_hits_(hits.size), rare_(rare), counts_(counts) {
    with_hits_ = rare.add(hits);
    n_vectors_ = (min(TILE, query.end_rank - tile.first_rank) + VECTOR_ROWS - 1) / VECTOR_ROWS;
  }

  Scan(const Scan&) = delete;
  Scan& operator=(const Scan&) = delete;

  INLINE ~Scan() {
    for (int level = 0; level < LEVELS && n_hits_ >> level; ++level) {
      for (Words& words : rare_.levels[level]) words = Words{};
    }
  }

  // Returns the vectors in which a count reaches `least`, and leaves their counts.
  //
  // The rarest planes come first. Once so many are added that a row must have a margin of them, most vectors can be
  // given up. The margin follows how many remain, for this query and for all.
  INLINE u32 run(u32 least, float& usual_margin) {
    const u32 n_planes = query_.n_planes;
    u32 vectors = low_bits(n_vectors_);
    if (least > n_planes) vectors &= with_hits_;
    const auto margin = (i64)max(1.0f, usual_margin + query_.margin);
    const u32 n_early = min<i64>(n_planes, (max<i64>(1, (i64)n_planes - least + margin) + 3) / 4 * 4);
    const u32 early_least = least - (n_planes - n_early);
    const bool is_early = n_early < n_planes;
    const bool filters =
        is_early && early_least <= MOST_FILTERED && least <= n_planes && count_ones(with_hits_) <= N_VECTORS / 4;
    vectors = filters ? vectors & filter_by_count(tile_.bits, offsets_, n_early, early_least, n_vectors_)
                      : reaching(rare_, 0, n_early, vectors, early_least);

    // A vector that passes the filter is counted anew, so fewer may.
    const float surplus = min(3.0f, (float)count_ones(vectors) * (filters ? 16 : 5) / N_VECTORS - 1);
    const float step = (surplus < 0 ? margin > 1 : is_early) ? surplus / 8 : 0;
    query_.margin += step;
    usual_margin += step / 64;

    if (filters) return reaching(rare_, 0, n_planes, (vectors | with_hits_) & low_bits(n_vectors_), least);
    return is_early ? reaching(counts_, n_early, n_planes, vectors, least) : vectors;
  }

  // The same, where a row may also reach a least count of its own. `complements` is as `at_least` takes it. The filter
  // takes it that every row has the last planes. Their number follows how many vectors pass, and below 0 turns it off.
  INLINE u32 run(u32 least, const TileCounts& complements, float& n_granted) {
    const Reaches ours(min<u64>(least, low_bits(LEVELS)));
    const auto passes = [&](i64 vector, const Tally& sums) {
      return ours(vector, sums) | at_least(sums, complements.of<LEVELS>(vector));
    };
    const u32 n_planes = query_.n_planes;
    u32 vectors = low_bits(n_vectors_);
    if constexpr (LEVELS == 6) {
      if (n_granted >= 0 && count_ones(with_hits_) <= N_VECTORS / 4) {
        const u32 n_early = (n_planes - min(n_planes, (u32)n_granted) + 3) / 4 * 4;
        const u32 start = n_planes - min(n_planes, n_early);
        vectors &= with_hits_ | filter<LEVELS>(tile_.bits, offsets_, n_early, start, n_vectors_, passes);
      }
    }
    const u32 passed = add_up(rare_, 0, n_planes, vectors, passes);
    const float share = (float)count_ones(n_granted >= 0 ? vectors : passed) / (float)n_vectors_;
    if (LEVELS == 6) n_granted = min(32.0f, max(-1.0f, n_granted + (0.1f - share) / 8));
    return passed;
  }

 private:
  using Tally = Counts<Words, LEVELS>;

  static constexpr u32 SWEEP = 32;  // planes, which carry at most once out of the first five levels

  struct Reaches {
    Tally complement;

    INLINE explicit Reaches(u32 least) { complement_of(least, complement); }
    INLINE Words operator()(i64 /*unused*/, const Tally& sums) const { return at_least(sums, complement); }
  };

  __attribute__((noinline)) u32 reaching(const TileCounts& before, u32 from, u32 to, u32 vectors, u32 least) {
    return vectors ? add_up(before, from, to, vectors, Reaches(least)) : 0;
  }

  // Leaves the sums in counts_, and returns the vectors in which a row passes. `from` is a multiple of four.
  template <typename Passes>
  INLINE u32 add_up(const TileCounts& before, u32 from, u32 to, u32 vectors, const Passes& passes) {
    const TileCounts* source = &before;
    for (; LEVELS > 6 && from + SWEEP < to; from += SWEEP, source = &counts_) {
      for (u32 left = vectors; left; left &= left - 1) sweep(*source, from, from + SWEEP, __builtin_ctz(left));
    }
    u32 passed = 0;
    for (; vectors; vectors &= vectors - 1) {
      const i64 vector = __builtin_ctz(vectors);
      passed |= (u32)is_any(passes(vector, sweep(*source, from, to, vector))) << vector;
    }
    return passed;
  }

  INLINE Tally sweep(const TileCounts& source, u32 from, u32 to, i64 vector) {
    constexpr int N_LOW = LEVELS < 6 ? LEVELS : 6;
    Counts<Words, N_LOW> low = source.of<N_LOW>(vector);
    if constexpr (LEVELS > 6) low.levels[5] = Words{};
    const u8* const bits = tile_.bits + vector * VECTOR_BYTES;
    const u32* group = offsets_ + from;
    for (; group + 4 < offsets_ + to; group += 8) {
      add_planes<8>(low, bits, group);
      if (LEVELS <= 6 && group >= offsets_ + N_PREFETCHED) continue;
      for (int i = 0; i < 4; ++i) prefetch(bits + 64, group[vector % 2 * 4 + i]);
    }
    if (group < offsets_ + to) add_planes<4>(low, bits, group);
    Tally sums = source.of<LEVELS>(vector);
    for (int level = 0; level < (LEVELS > 6 ? 5 : LEVELS); ++level) sums.levels[level] = low.levels[level];
    if constexpr (LEVELS > 6) add_carry(sums, 5, low.levels[5]);
    for (int level = 0; level < LEVELS; ++level) counts_.levels[level][vector] = sums.levels[level];
    return sums;
  }

  Query& query_;
  const Tile& tile_;
  const u32* const offsets_;
  const i64 n_hits_;
  TileCounts& rare_;
  TileCounts& counts_;
  u32 with_hits_;
  u32 n_vectors_;
};
