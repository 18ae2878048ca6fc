// Building what lists.h describes. The planes' own builders then fill the lists.

#include "lists.h"

namespace {

constexpr int N_GRADES = 32 * 8;

// Row i's members end at ends[i + 1]. Leaves each number's count as its home's length, and returns how many there are.
i64 number_rows(const SomeRows& some, Span<u32> members, Span<u32> ends, Span<u64> numbered_ids, Span<Home> homes) {
  REQUIRE(members.size >= some.n_ids && numbered_ids.size == members.size && homes.size == members.size);
  REQUIRE(ends.size == some.rows.size + 1);
  return some.ids.visit([&](auto ids) -> i64 {
    Numbering numbering(some.n_ids);
    u32 end = ends[0] = 0;
    for (i64 position = 0; position < some.rows.size; ++position) {
      some.expect(position);
      const auto take = [&](u64 id, u32 number, bool is_new) {
        members[end++] = number;
        numbered_ids[number] = id;
        homes[number].length = (homes[number].length & ((u32)is_new - 1)) + 1;
      };
      if (!numbering.add_row(ids, some.start(position), some.end(position), take)) return NO_MEMORY;
      ends[position + 1] = end;
    }
    return numbering.count();
  });
}

// Falls by eight when the count doubles.
INLINE int grade_of(u32 count) {
  const int zeros = leading_zeros(count);
  return N_GRADES - 1 - (8 * (63 - zeros) + (int)((u64)count << zeros >> 60 & 7));
}

// An id gets one of the planes if at least `least_count` rows have it, as long as there is room. A list's `start` is
// left at its end. Returns the number of postings.
i64 choose_homes(Span<Home> homes, i64 least_count, i64 n_planes) {
  for (const Home home : homes) REQUIRE(home.length);
  u32 next[N_GRADES + 1] = {1};
  for (const Home home : homes) next[grade_of(home.length) + 1] += home.length >= least_count;
  for (int grade = 0; grade < N_GRADES; ++grade) next[grade + 1] += next[grade];
  u32 end = 0;
  for (Home& home : homes) {
    if (home.length >= least_count && next[grade_of(home.length)] < n_planes) {
      home = {next[grade_of(home.length)]++, Home::IN_A_PLANE};
    } else {
      home.start = end += home.length;
    }
  }
  return end;
}

// The slots start as zeros.
i64 fill_id_table(const IdTable& table) {
  for (i64 number = 0; number < table.ids.size; ++number) {
    prefetch(table.slots.data, table.start_of(table.ids[min(number + IdSlots::AHEAD, table.ids.size - 1)]));
    i64 slot = table.start_of(table.ids[number]);
    while (table.slots[slot]) slot = (slot + 1) & (table.slots.size - 1);
    table.slots[slot] = number + 1;
  }
  return DONE;
}

}  // namespace

EXPORT(number_rows)
EXPORT(choose_homes)
EXPORT(fill_id_table)
