// Exact search for one query with no index, which costs less than building one: it is compared with every row.

#include "numbering.h"
#include "reservoir.h"
#include "weighted_rows.h"

namespace {

// The query's ids and weights, by the ids' low bits. No two collide, so looking one up takes no branch.
class QueryTable {
 public:
  // False if the ids collide in any table that fits in the cache, or if there is no memory.
  template <typename Id>
  bool fill(Span<const Id> ids, Span<const double> weights, double scale) {
    for (mask_ = table_mask(ids.size, MOST_SLOTS); mask_ < MOST_SLOTS; mask_ = 2 * mask_ + 1) {
      if (!slots_.reserve((i64)mask_ + 1)) return false;
      for (u64 slot = 0; slot <= mask_; ++slot) slots_[(i64)slot] = {~slot, 0};
      bool collides = false;
      count_ = 0;
      for (i64 i = 0; i < ids.size; ++i) {
        Slot& slot = slots_[ids[i] & mask_];
        const bool is_free = (slot.id ^ ids[i]) & mask_;
        collides |= !is_free && slot.id != ids[i];
        count_ += is_free;
        slot = {ids[i], weights.size ? weights[i] * scale : 1};
      }
      if (!collides) return true;
    }
    return false;
  }

  i64 count() const { return count_; }
  INLINE bool has(u64 id) const { return slots_[(i64)(id & mask_)].id == id; }

  INLINE double weight_of(u64 id) const {
    const u64 bits = load<u64>(&slots_[(i64)(id & mask_)].weight) & -(u64)has(id);
    return load<double>(&bits);
  }

 private:
  static constexpr i64 MOST_SLOTS = 1 << 18;

  struct Slot {
    u64 id;
    double weight;
  };

  Scratch<Slot> slots_{0};
  u64 mask_ = 0;
  i64 count_ = 0;
};

// Negative if there is no memory.
template <typename Id>
INLINE double plain_value(const Measure& measure, const QueryTable& query, Span<const Id> ids, Numbering& repeats) {
  u32 shared = ids.size && query.has(ids[0]);
  u32 n_falls = 0;
  for (i64 i = 1; i < ids.size; ++i) {
    shared += query.has(ids[i]);
    n_falls += ids[i] <= ids[i - 1];
  }
  if (!shared) return 0;
  u32 size = ids.size;
  if (n_falls) {
    if (repeats.count() > 4096) repeats.forget();
    shared = size = 0;
    const auto take = [&](u64 id, u32 /*unused*/, bool /*unused*/) {
      shared += query.has(id);
      ++size;
    };
    if (!repeats.add_row(ids, 0, ids.size, take)) return -1;
  }
  return value_of(measure, shared, (double)query.count(), size);
}

template <typename Id>
INLINE double value_with_weights(const Measure& measure, const QueryTable& query, RowSize query_size,
                                 Span<const Id> ids, Span<const double> weights) {
  RowSize row = RowSize::scaled_for(weights, measure.kind);
  double shared = 0;
  for (i64 i = 0; i < ids.size; ++i) {
    row.add(weights[i], measure.kind);
    const double ours = query.weight_of(ids[i]);
    shared += measure.kind == Measure::TVERSKY ? min(ours, weights[i]) : ours * (weights[i] * row.scale);
  }
  return shared > 0 ? max(0.0, weighted_value(measure, shared, query_size, row)) : 0;
}

// The query is the one row of `asked`. Plain rows have no weights. It gives up before it changes the list.
i64 compare_all(const SomeRows& asked, const SomeRows& some, Span<const double> weights, i64 list_number,
                ResultHandler handler) {
  REQUIRE(asked.rows.size == 1 && asked.ids.data == some.ids.data && asked.ids.item_size == some.ids.item_size);
  REQUIRE(asked.ids.size == some.ids.size && (!weights.size || weights.size == some.ids.size));
  REQUIRE(handler.mode == ResultHandler::BEST && handler.has_lists({&list_number, 1}));
  const i64 n_results = Reservoir::room_for(handler, some.rows.size);
  const Scratch<Result> room(2 * n_results);
  if (!room.data) return NO_MEMORY;
  const auto weights_of = [&](const SomeRows& rows, i64 position) {
    return weights.size ? weights.part(rows.start(position), rows.end(position)) : weights;
  };
  return some.ids.visit([&](auto all_ids) {
    const RowSize size = RowSize::of(weights_of(asked, 0), handler.measure.kind);
    QueryTable query;
    if (!query.fill(all_ids.part(asked.start(0), asked.end(0)), weights_of(asked, 0), size.scale)) return GAVE_UP;
    Reservoir reservoir(handler, list_number, room.part(0, n_results));
    Numbering repeats;  // only to drop repeats
    for (i64 position = 0; position < some.rows.size; ++position) {
      const auto ids = all_ids.part(some.start(position), some.end(position));
      const double similarity = weights.size
                                    ? value_with_weights(handler.measure, query, size, ids, weights_of(some, position))
                                    : plain_value(handler.measure, query, ids, repeats);
      if (similarity < 0) return NO_MEMORY;
      const i64 row = some.rows[position];
      if (similarity > 0 && reservoir.takes(row, similarity) && row != asked.rows[0]) reservoir.add(row, similarity);
    }
    reservoir.finish(room.from(n_results));
    return DONE;
  });
}

}  // namespace

EXPORT(compare_all)
