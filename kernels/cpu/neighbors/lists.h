// What the planes of bits and of weights have in common: each id has a number, and either a plane or a list of ranks.
#pragma once

#include "numbering.h"

constexpr i64 TILE = 4096;  // ranks: their planes stay in the cache while many queries meet them

// Where an id is: in the plane numbered `start`, or in that many postings from there.
struct Home {
  u32 start;
  u32 length;

  static constexpr u32 IN_A_PLANE = ~0u;
};

// As NumberedRows in gpuoph/_backends/cpu/lists.py makes them.
struct IdLists {
  Span<u32> members;   // the numbers of the rows' ids, row after row. An index for other queries may drop them
  Span<Home> homes;    // for each number
  Span<u32> postings;  // ranks, which rise in each list
  i64 n_planes;        // plane 0 is empty, and the more frequent ids come first

  void read(Arguments& in) {
    in.read(members, homes, postings, n_planes);
    in.require(n_planes > 0);
  }

  // The part of a list that has ranks from `first` to `end`.
  INLINE Home between(Home list, i64 first, i64 end) const {
    const u32 start = first ? position_of(list, first) : list.start;
    const bool is_cut = postings[list.start + list.length - 1] >= end;
    return {start, (is_cut ? position_of(list, end) : list.start + list.length) - start};
  }

  INLINE Span<const u32> ranks_of(Home list) const { return postings.from(list.start).part(0, list.length); }

 private:
  INLINE u32 position_of(Home list, i64 rank) const {
    u32 position = list.start;
    for (u32 count = list.length; count > 1; count -= count / 2) {
      position += postings[position + count / 2] < rank ? count / 2 : 0;
    }
    return position + (postings[position] < rank);
  }
};

// From an id to its number, for queries that are not among the rows. It is never more than half full.
struct IdTable {
  Span<u64> ids;    // for each number
  Span<u32> slots;  // a number plus one, or 0 if the slot is free

  void read(Arguments& in) {
    in.read(ids, slots);
    in.require(is_power_of_two(slots.size) && 2 * ids.size <= slots.size);
  }

  INLINE i64 start_of(u64 id) const { return first_slot(id, slots.size); }

  // The id's slot, or the free one that it would take.
  INLINE u32& slot_of(u64 id) const {
    i64 slot = start_of(id);
    while (slots[slot] && ids[slots[slot] - 1] != id) slot = (slot + 1) & (slots.size - 1);
    return slots[slot];
  }

  // For ids that are about to be looked up, and then their homes.
  template <typename Id>
  INLINE void expect(Span<const Id> asked, Span<const Home> homes) const {
    if (slots.size <= IdSlots::IN_CACHE) return;
    for (const u64 id : asked) prefetch(slots.data, start_of(id));
    for (const u64 id : asked) {
      const i64 number = (i64)slots[start_of(id)] - 1;
      prefetch(ids.data, number);
      prefetch(homes.data, number);
    }
  }
};
