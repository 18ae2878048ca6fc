// A tile of planes.h, as vectors of rows. A set of its vectors is a bit for each.
#pragma once

#include "adders.h"
#include "planes.h"

constexpr int MOST_LEVELS = 32;
constexpr i64 VECTOR_ROWS = 8 * VECTOR_BYTES;
constexpr i64 N_VECTORS = TILE / VECTOR_ROWS;

// What the queries that meet a tile need to know of it.
struct Tile {
  const u8* bits;
  i64 first_rank;
  u32 smallest, largest;
  i64 earliest;
  i64 earliest_in[N_VECTORS];

  Tile(const Planes& planes, i64 number)
      : bits(planes.bits.from(number * planes.n_planes * PLANE_BYTES).data),
        first_rank(number * TILE),
        smallest(planes.smallest[first_rank / LANE_ROWS]),
        largest(planes.sizes[min(first_rank + TILE, planes.rows.size) - 1]),
        earliest(planes.rows[first_rank]) {
    for (i64 rank = first_rank; rank < min(first_rank + TILE, planes.rows.size); rank += STRIDE) {
      i64& in_vector = earliest_in[rank % TILE / VECTOR_ROWS];
      in_vector = rank % VECTOR_ROWS ? min(in_vector, planes.earliest[rank / STRIDE]) : planes.earliest[rank / STRIDE];
      earliest = min(earliest, in_vector);
    }
  }
};

// One query's counts for a whole tile, in levels as Counts has them.
struct TileCounts {
  Words levels[MOST_LEVELS][N_VECTORS];

  template <int LEVELS>
  INLINE Counts<Words, LEVELS> of(i64 vector) const {
    Counts<Words, LEVELS> counts;
    for (int level = 0; level < LEVELS; ++level) counts.levels[level] = levels[level][vector];
    return counts;
  }

  template <int LEVELS>
  INLINE u32 count_of(i64 position) const {
    u32 count = 0;
    for (int level = 0; level < LEVELS; ++level) {
      count |= (u32)(load<u64>((const u64*)levels[level] + position / 64) >> position % 64 & 1) << level;
    }
    return count;
  }

  template <int LEVELS>
  INLINE void set_count(i64 position, u32 count) {
    for (int level = 0; level < LEVELS; ++level) {
      u8& byte = ((u8*)levels[level])[position / 8];
      byte = (byte & ~(1 << position % 8)) | (count >> level & 1) << position % 8;
    }
  }

  // Returns a bit for each vector that has any.
  INLINE u32 add(Span<const u16> hits) {
    u32 vectors = 0;
    for (const u16 hit : hits) {
      vectors |= 1u << hit / VECTOR_ROWS;
      u8* byte = (u8*)levels + hit / 8;
      for (const u8 bit = 1 << hit % 8; !((*byte ^= bit) & bit);) byte += PLANE_BYTES;
    }
    return vectors;
  }
};
