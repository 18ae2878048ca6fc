// Plain rows that are ready to be searched: a plane of bits for each frequent id, and a list of rows for each rare one.
//
// A row's rank is its position in order of size, and then of row. So the rows of one vector have nearly one size.
#pragma once

#include "lists.h"

constexpr i64 PLANE_BYTES = TILE / 8;
constexpr i64 STRIDE = 128;  // ranks, in the narrowest vector
constexpr i64 LANE_ROWS = 32;
constexpr u32 LARGEST_SIZE = 1 << 29;  // that a bound tells apart, so that sums of two fit in an i32

// As PlaneIndex in gpuoph/_backends/cpu/planes.py. build_planes makes all of it, so a search trusts it.
struct Planes : IdLists {
  Span<i64> rows;      // for each rank
  Span<u32> sizes;     // for each rank
  Span<u32> begins;    // for each rank, in `members`
  Span<i64> earliest;  // the lowest row of each STRIDE ranks
  Span<u32> smallest;  // the least size of each LANE_ROWS ranks of whole tiles, from 1 to LARGEST_SIZE
  Span<u8> bits;       // tiles x planes x PLANE_BYTES

  void read(Arguments& in) {
    in.read((IdLists&)*this, rows, sizes, begins, earliest, smallest, bits);
    in.require(sizes.size == rows.size && earliest.size * STRIDE >= rows.size);
    in.require(rows.size > 0 && smallest.size * LANE_ROWS == n_tiles() * TILE);
    in.require(n_planes < (1ll << 32) / PLANE_BYTES && bits.size == n_tiles() * n_planes * PLANE_BYTES);
  }

  i64 n_tiles() const { return (rows.size + TILE - 1) / TILE; }
  Span<const u32> members_of(i64 rank) const { return members.from(begins[rank]).part(0, sizes[rank]); }
};
