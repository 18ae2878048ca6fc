// Building what planes.h describes, and reading the rows back from it.

#include "planes.h"

#include "../sorting.h"

namespace {

// From the last rank to the first, so that each list is in order.
void fill(const Planes& made) {
  const i64 tile_bytes = made.n_planes * PLANE_BYTES;
  for (i64 tile = made.n_tiles() - 1; tile >= 0; --tile) {
    const Span<u8> bits = made.bits.part(tile * tile_bytes, (tile + 1) * tile_bytes);
    memset(bits.data, 0, bits.size);
    for (i64 rank = min(made.rows.size, (tile + 1) * TILE) - 1; rank >= tile * TILE; --rank) {
      prefetch(made.members.data, made.begins[max<i64>(0, rank - 8)]);
      for (const u32 number : made.members_of(rank)) {
        Home& home = made.homes[number];
        if (home.length == Home::IN_A_PLANE) {
          bits[home.start * PLANE_BYTES + rank % TILE / 8] |= 1 << rank % 8;
        } else {
          made.postings[--home.start] = rank;
        }
      }
    }
  }
}

// `ends` and the homes are as number_rows and choose_homes left them. The rows go by their labels from here on.
i64 build_planes(Span<const u32> ends, Span<const i64> labels, const Planes& made) {
  const i64 n_rows = labels.size;
  REQUIRE(ends.size == n_rows + 1 && made.rows.size == n_rows && made.begins.size == n_rows);
  const Scratch<u32> positions(2 * n_rows);
  if (!positions.data) return NO_MEMORY;
  const Span<u32> order = positions.part(0, n_rows);
  for (i64 position = 0; position < n_rows; ++position) order[position] = position;
  sort_by(order, positions.from(n_rows), [&](u32 position) { return ends[position + 1] - ends[position]; });
  for (i64 rank = 0; rank < n_rows; ++rank) {
    const i64 row = made.rows[rank] = labels[order[rank]];
    made.begins[rank] = ends[order[rank]];
    made.sizes[rank] = ends[order[rank] + 1] - ends[order[rank]];
    made.earliest[rank / STRIDE] = rank % STRIDE ? min(made.earliest[rank / STRIDE], row) : row;
  }
  for (i64 lane = 0; lane < made.smallest.size; ++lane) {
    made.smallest[lane] = min(max(1u, made.sizes[min(lane * LANE_ROWS, n_rows - 1)]), LARGEST_SIZE);
  }
  fill(made);
  return DONE;
}

// Writes each rank's ids from its place in `next`, in the order that `numbers` has them.
i64 unpack_planes(const Planes& planes, Span<const u64> ids, Span<const i64> numbers, Span<i64> next, Span<u64> out) {
  REQUIRE(ids.size == planes.homes.size && next.size == planes.rows.size);
  for (i64 rank = 0; rank < next.size; ++rank) REQUIRE(0 <= next[rank] && next[rank] + planes.sizes[rank] <= out.size);
  for (const i64 number : numbers) {
    const Home home = planes.homes[number];
    if (home.length != Home::IN_A_PLANE) {
      for (const u32 rank : planes.ranks_of(home)) out[next[rank]++] = ids[number];
      continue;
    }
    for (i64 first = 0; first < next.size; first += 64) {
      const i64 byte = (first / TILE * planes.n_planes + home.start) * PLANE_BYTES + first % TILE / 8;
      for (u64 bits = load<u64>(&planes.bits[byte]); bits; bits &= bits - 1) {
        out[next[first + trailing_zeros(bits)]++] = ids[number];
      }
    }
  }
  return DONE;
}

}  // namespace

EXPORT(build_planes)
EXPORT(unpack_planes)
