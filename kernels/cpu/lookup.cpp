// One row against an index's segments, whose tables are sorted words of (tag | row).
//
// The tables may come from a damaged file. A search ends whatever their order, and a row that does not exist makes us
// give up, which leaves the query to the steps for batches.

#include "boundary.h"
#include "matches.h"

namespace {

constexpr u64 ROW = 0xffffffff;

// Its arrays are checked by RowLookup.use in gpuoph/_backends/cpu/lookup.py, and kept alive there.
struct Segment {
  i64 n_rows;
  u32* values;
  u64* tables;  // one for each band, and then one for the rows' own keys
  const u8* is_alive;

  INLINE Span<u64> table(i64 number) const { return {tables + number * n_rows, n_rows}; }
  INLINE Span<u32> signature(i64 row, i64 k) const { return {values + row * k, k}; }
};

struct Candidate {
  i64 segment;
  i64 row;
  double similarity;
};

struct Lookup {
  Span<const u32> row;
  Span<const u64> hashes;  // the row's band keys, and then the hash of its own key
  Span<const Segment> segments;

  void read(Arguments& in) {
    in.read(row, hashes, segments);
    in.require(hashes.size > 0);
  }

  INLINE i64 n_bands() const { return hashes.size - 1; }
  INLINE u64 tag(i64 number) const { return (hashes[number] >> 32 | (hashes[number] & 1)) << 32; }
};

INLINE i64 guess(Span<const u64> table, u64 word) { return (i64)((word >> 32) * table.size >> 32); }

// Tags are spread evenly, so how far off one is says how far to go.
INLINE i64 nearer(Span<const u64> table, u64 word, i64 place) {
  const i64 step = ((i64)(word >> 33) - (i64)(table[place] >> 33)) * (table.size >> 1) >> 30;
  return min(max(place + step, 0ll), table.size - 1);
}

// The first place that holds `word` or more, looked for around `place`.
i64 first_from(Span<const u64> table, u64 word, i64 place) {
  i64 low = place;
  i64 high = place + 1;
  for (i64 step = 4; low > 0 && table[low - 1] >= word; step *= 2) {
    high = low;
    low = max(low - step, 0ll);
  }
  for (i64 step = 4; high < table.size && table[high] < word; step *= 2) {
    low = high;
    high = min(high + step, table.size);
  }
  while (low < high) {
    const i64 middle = (low + high) / 2;
    if (table[middle] < word) {
      low = middle + 1;
    } else {
      high = middle;
    }
  }
  return low;
}

// The rows that a query has met. Its memory is zero before and after.
class Seen {
 public:
  explicit Seen(Span<i64> room) : slots_(room.part(0, room.size / 3 * 2)), taken_(room.from(slots_.size)) {}
  Seen(const Seen&) = delete;
  Seen& operator=(const Seen&) = delete;
  ~Seen() {
    for (const i64 slot : taken_.part(0, count_)) slots_[slot] = 0;
  }

  bool is_full() const { return count_ == taken_.size; }

  // Returns whether it is new.
  INLINE bool add(i64 segment, i64 row) {
    const i64 name = (segment + 1) << 32 | row;
    i64 slot = (row * 40503 + segment) & (slots_.size - 1);
    while (slots_[slot] && slots_[slot] != name) slot = (slot + 1) & (slots_.size - 1);
    if (slots_[slot]) return false;
    slots_[slot] = name;
    taken_[count_++] = slot;
    return true;
  }

 private:
  Span<i64> slots_;
  Span<i64> taken_;
  i64 count_ = 0;
};

// All bands take each step together, so that they wait for memory together.
void approach(const Lookup& lookup, const Segment& segment, Span<i64> places) {
  for (int turn = 0; turn < 3; ++turn) {
    for (i64 band = 0; band < places.size; ++band) {
      const Span<const u64> table = segment.table(band);
      places[band] = turn ? nearer(table, lookup.tag(band), places[band]) : guess(table, lookup.tag(band));
      prefetch(table.data, places[band]);
    }
  }
}

// Counts and lists the live rows that share a band and reach `least`. It gives up if there are too many.
i64 find_similar(const Lookup& lookup, Span<const double> least, Span<i64> places, Span<i64> room,
                 Span<Candidate> found) {
  REQUIRE(least.size == 1 && places.size == lookup.n_bands() && is_power_of_two(found.size) &&
          room.size == 3 * found.size);
  Seen seen(room);
  i64 n_found = 0;
  for (i64 number = 0; number < lookup.segments.size && lookup.hashes[0]; ++number) {
    const Segment& segment = lookup.segments[number];
    approach(lookup, segment, places);
    for (i64 band = 0; band < places.size; ++band) {
      const Span<const u64> table = segment.table(band);
      for (const u64 word : table.from(first_from(table, lookup.tag(band), places[band]))) {
        if ((word & ~ROW) != lookup.tag(band)) break;
        const auto row = (i64)(word & ROW);
        if (row >= segment.n_rows || seen.is_full()) return GAVE_UP;
        if (!segment.is_alive[row] || !seen.add(number, row)) continue;
        const double similarity =
            count_matches(lookup.row, segment.signature(row, lookup.row.size)).similarity(lookup.row.size);
        if (similarity >= least[0]) found[n_found++] = {number, row, similarity};
      }
    }
  }
  return n_found;
}

// Likewise for the rows whose keys have the same tag.
i64 find_key(const Lookup& lookup, Span<Candidate> found) {
  const u64 tag = lookup.tag(lookup.n_bands());
  i64 n_found = 0;
  for (i64 number = 0; number < lookup.segments.size; ++number) {
    const Span<const u64> table = lookup.segments[number].table(lookup.n_bands());
    for (const u64 word : table.from(first_from(table, tag, nearer(table, tag, guess(table, tag))))) {
      if ((word & ~ROW) != tag) break;
      if ((i64)(word & ROW) >= table.size || n_found == found.size) return GAVE_UP;
      found[n_found++] = {number, (i64)(word & ROW), 0};
    }
  }
  return n_found;
}

// Into the last segment, as a row of it that so far had the tag 0 in every table.
i64 insert_row(const Lookup& lookup, Span<const i64> target) {
  REQUIRE(lookup.segments.size && target.size == 1);
  const Segment& segment = lookup.segments[lookup.segments.size - 1];
  const i64 row = target[0];
  REQUIRE(0 <= row && row < segment.n_rows);
  memcpy(segment.signature(row, lookup.row.size).data, lookup.row.data, lookup.row.size * sizeof(u32));
  for (i64 number = 0; number < lookup.hashes.size; ++number) {
    const Span<u64> table = segment.table(number);
    const u64 word = lookup.tag(number) | row;
    const i64 old = first_from(table, row, 0);
    const i64 place = first_from(table, word + 1, guess(table, word)) - 1;
    REQUIRE(old <= place);
    memmove(table.data + old, table.data + old + 1, (place - old) * sizeof(u64));
    table[place] = word;
  }
  return DONE;
}

}  // namespace

EXPORT(find_similar)
EXPORT(find_key)
EXPORT(insert_row)
