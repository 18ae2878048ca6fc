// Building what weight_planes.h describes, and reading the rows back from it.

#include "weight_planes.h"

#include "../sorting.h"

namespace {

// Writes for each row the position of the first that equals it.
i64 find_copies(const SomeRows& some, Span<const double> weights, Span<i64> firsts) {
  REQUIRE(weights.size == some.ids.size && firsts.size == some.rows.size);
  const u64 mask = table_mask(some.rows.size / 2, 1ll << 33);
  const Scratch<u32> slots(mask + 1);  // positions plus one
  if (!slots.data) return NO_MEMORY;
  slots.fill(0);
  return some.ids.visit([&](auto ids) {
    const auto are_equal = [&](i64 a, i64 b) {
      const i64 length = some.end(a) - some.start(a);
      return length == some.end(b) - some.start(b) &&
             !memcmp(ids.data + some.start(a), ids.data + some.start(b), length * sizeof ids[0]) &&
             !memcmp(weights.data + some.start(a), weights.data + some.start(b), length * sizeof(double));
    };
    for (i64 position = 0; position < some.rows.size; ++position) {
      some.expect(position);
      u64 hash = 0;
      for (i64 i = some.start(position); i < some.end(position); ++i) {
        hash += folded_product(((u64)ids[i] + 1) * GOLDEN ^ load<u64>(&weights[i]), GOLDEN);
      }
      hash = mix(hash);
      while (slots[hash & mask] && !are_equal(slots[hash & mask] - 1, position)) ++hash;
      if (!slots[hash & mask]) slots[hash & mask] = position + 1;
      firsts[position] = slots[hash & mask] - 1;
    }
    return DONE;
  });
}

class Builder {
 public:
  Builder(const SomeRows& some, Span<const double> weights, Span<const u32> ends, const WeightPlanes& made)
      : some_(some), weights_(weights), ends_(ends), made_(made), rows_(made.n_ranks()), order_(2 * made.n_ranks()) {}

  bool has_memory() const { return rows_.data && order_.data; }

  void measure_rows() {
    double largest = 0x1p-1000;
    made_.unit[0] = 1;
    for (i64 position = 0; position < rows_.size; ++position) {
      Row& row = rows_[position];
      row.size = RowSize::of(weights_of(position), made_.kind);
      row.unit = unit_of(made_, row.size, weights_of(position));
      largest = max(largest, made_.is_product() ? 1 / row.unit / row.size.scale : row.size.size);
    }
    made_.unit[0] = scale_for(largest) / 2;
    for (Row& row : rows_) {
      if (!made_.is_product()) row.unit = made_.unit[0];
      row.factor =
          float_below(made_.is_product() ? row.unit * row.size.scale / made_.unit[0] : row.size.size * row.unit);
    }
    for (i64 position = 0; position < rows_.size; ++position) measure_frequent_part(position);
  }

  // The rows that gain most from planes come first, so that a search can leave the planes early. For Tversky's measures
  // a tile's rows should have one size. With lists alone, long rows come first, as they are most others' neighbours.
  // Rows that may tie should share blocks, for exact_block.h.
  Span<const u32> rank_rows() {
    const Span<u32> order = order_.part(0, rows_.size);
    for (i64 position = 0; position < order.size; ++position) order[position] = position;
    sort_by(order, order_.from(order.size), [&](u32 position) {
      const Row& row = rows_[position];
      if (made_.is_exact) return ~(ends_[position + 1] - ends_[position]);
      return ~load<u32>(made_.is_product() ? &row.frequent : &row.factor) >> 15 << 8 | row.pattern;
    });
    made_.factors.fill(0);
    made_.units.fill(0);
    made_.frequent.fill(0);
    for (i64 rank = 0; rank < order.size; ++rank) {
      const u32 position = order[rank];
      made_.sizes[rank] = rows_[position].size;
      made_.factors[rank] = rows_[position].factor;
      if (made_.extents.size) made_.extents[rank] = {ends_[position], ends_[position + 1] - ends_[position]};
      if (made_.is_exact) {
        made_.units[rank] = rows_[position].unit;
        continue;
      }
      made_.frequent[rank] = rows_[position].frequent;
      made_.starts[rank] = some_.start(position);
    }
    return order;
  }

  // From the last rank to the first, so that each list is in order.
  template <typename Weight>
  void fill_exact(Span<Weight> posting_weights) const {
    for (i64 rank = rows_.size - 1; rank >= 0; --rank) {
      const double* weight = weights_of(order_[rank]).data;
      for (const u32 number : members_of(order_[rank])) {
        const u32 posting = --made_.homes[number].start;
        made_.postings[posting] = rank;
        posting_weights[posting] = (Weight)(*weight++ * made_.sizes[rank].scale);
      }
    }
  }

  void fill_rounded() const {
    float most_frequent = 0;
    for (i64 tile = made_.tiles.size - 1; tile >= 0; --tile) {
      const i64 end = min(rows_.size, (tile + 1) * TILE);
      WeightTile& bounds = made_.tiles[tile] = {step_for(tile * TILE, end), 0, LARGEST_BOUND, 0, 0};
      for (i64 rank = end - 1; rank >= tile * TILE; --rank) {
        bounds.most_frequent = most_frequent = max(most_frequent, made_.frequent[rank]);
        bounds.least_factor = min(bounds.least_factor, made_.factors[rank]);
        bounds.largest_factor = max(bounds.largest_factor, made_.factors[rank]);
        fill_rank(rank, 1 / bounds.step);
      }
    }
  }

 private:
  struct Row {
    RowSize size;
    double unit;
    float factor;
    float frequent;
    u8 pattern;  // a hash of the frequent ids
  };

  Span<const double> weights_of(i64 position) const {
    return weights_.part(some_.start(position), some_.end(position));
  }
  Span<const u32> members_of(i64 position) const { return made_.members.part(ends_[position], ends_[position + 1]); }

  // Calls take(the home, the weight in the units of the bounds) for each of a row's ids.
  template <typename Take>
  INLINE void for_each_weight(i64 position, Take take) const {
    const Row row = rows_[position];
    const double* weight = weights_of(position).data;
    for (const u32 number : members_of(position))
      take(made_.homes[number], in_range(*weight++ * row.size.scale * row.unit));
  }

  void measure_frequent_part(i64 position) {
    FrequentPart part(made_.is_product());
    u64 hash = 0;
    const auto add = [&](Home home, float weight) {
      const bool is_plane = home.length == Home::IN_A_PLANE;
      part.add(weight * (float)is_plane);
      hash += is_plane * (u64)home.start * home.start;
    };
    if (made_.n_planes > 1) for_each_weight(position, add);
    rows_[position].frequent = part.bound();
    rows_[position].pattern = (u8)mix(hash);
  }

  double step_for(i64 first_rank, i64 end_rank) const {
    float largest = made_.is_product() ? 1 : (float)LEAST_BOUND;
    for (i64 rank = first_rank; rank < end_rank && !made_.is_product(); ++rank) {
      for_each_weight(order_[rank], [&](Home home, float weight) {
        largest = max(largest, weight * (float)(home.length == Home::IN_A_PLANE));
      });
    }
    return largest / PLANE_STEPS;
  }

  INLINE void fill_rank(i64 rank, double steps) const {
    const Span<u16> planes = made_.planes.from(rank / BLOCK * BLOCK * made_.n_planes + slot_in_block(rank % BLOCK));
    const Span<float> posting_weights = made_.posting_weights.as<float>();
    prefetch(made_.members.data, ends_[order_[max<i64>(0, rank - 2)]]);
    prefetch(weights_.data, some_.start(order_[max<i64>(0, rank - 2)]));
    for_each_weight(order_[rank], [&](Home& home, float weight) {
      if (home.length == Home::IN_A_PLANE) {
        planes[home.start * BLOCK] = (u16)nearest_step(weight * steps);
      } else {
        made_.postings[--home.start] = rank;
        posting_weights[home.start] = weight;
      }
    });
  }

  const SomeRows& some_;
  const Span<const double> weights_;
  const Span<const u32> ends_;
  const WeightPlanes& made_;
  const Scratch<Row> rows_;
  const Scratch<u32> order_;  // a position for each rank
};

// The rows are all different, and no id repeats in one. `ends` and the homes are as number_rows and choose_homes left
// them, and the planes are zeros. Writes each row's rank; the caller fills in the labels.
i64 build_weight_planes(const SomeRows& some, Span<const double> weights, Span<const u32> ends, Span<i64> ranks,
                        const WeightPlanes& made) {
  REQUIRE(made.n_ranks() == some.rows.size && ranks.size == some.rows.size && ends.size == ranks.size + 1);
  REQUIRE(weights.size == some.ids.size && ends[ranks.size] == some.n_ids && made.members.size == some.n_ids);
  REQUIRE(made.posting_weights.is_writable);
  Builder builder(some, weights, ends, made);
  if (!builder.has_memory()) return NO_MEMORY;
  builder.measure_rows();
  const Span<const u32> order = builder.rank_rows();
  for (i64 rank = 0; rank < order.size; ++rank) ranks[order[rank]] = rank;
  if (made.is_exact) {
    made.visit_weights([&](auto posting_weights) { builder.fill_exact(posting_weights); });
  } else {
    builder.fill_rounded();
  }
  return DONE;
}

// Writes each rank's ids and weights from its place in `next`, in the order that `numbers` has them.
i64 unpack_weight_planes(const WeightPlanes& index, Span<const u64> ids, Span<const i64> numbers, Span<i64> next,
                         Span<u64> out_ids, Span<double> out_weights) {
  REQUIRE(index.is_exact && ids.size == index.homes.size && next.size == index.n_ranks());
  REQUIRE(out_ids.size == index.postings.size && out_weights.size == out_ids.size);
  index.visit_weights([&](auto weights) {
    for (const i64 number : numbers) {
      const auto* weight = weights.data + index.homes[number].start;
      for (const u32 rank : index.ranks_of(index.homes[number])) {
        out_weights[next[rank]] = *weight++ / index.sizes[rank].scale;
        out_ids[next[rank]++] = ids[number];
      }
    }
  });
  return DONE;
}

}  // namespace

EXPORT(find_copies)
EXPORT(build_weight_planes)
EXPORT(unpack_weight_planes)
