// Giving each different id of some rows a number, from 0.
#pragma once

#include "../boundary.h"

struct IdSlot {
  u64 id;
  u32 number;  // plus one; 0 if the slot is free
  u32 last_row;
};

// Where an id's search starts, among a power of two of slots.
INLINE i64 first_slot(u64 id, i64 n_slots) { return (i64)((id ^ id >> 32) * GOLDEN >> 1 >> leading_zeros(n_slots)); }

// A hash table, which is never more than half full.
struct IdSlots : Span<IdSlot> {
  INLINE i64 start_of(u64 id) const { return first_slot(id, size); }

  // The id's slot, or the free one that it would take.
  INLINE IdSlot& slot_of(u64 id) const {
    i64 slot = start_of(id);
    while ((*this)[slot].id != id && (*this)[slot].number) slot = (slot + 1) & (size - 1);
    return (*this)[slot];
  }

  template <typename Id>
  INLINE void expect(Span<const Id> ids, i64 position) const {
    if (size > IN_CACHE && position + AHEAD < ids.size) prefetch(data, start_of(ids[position + AHEAD]));
  }

  static constexpr i64 IN_CACHE = 1 << 16;
  static constexpr i64 AHEAD = 16;  // ids: enough to hide the latency of memory
};

class Numbering {
 public:
  // A table that starts large enough for `n_ids` spares growing it.
  explicit Numbering(i64 n_ids = 0) : first_size_((i64)table_mask(max<i64>(128, n_ids / 16), 1 << 15) + 1) {}
  Numbering(const Numbering&) = delete;
  Numbering& operator=(const Numbering&) = delete;
  ~Numbering() { free(slots_.data); }

  i64 count() const { return count_; }

  void forget() {
    slots_.fill({});
    count_ = 0;
  }

  // Calls take(id, its number, whether that is new) for each different id of a row. False if there is no memory.
  template <typename Id, typename Take>
  INLINE bool add_row(Span<const Id> all_ids, i64 start, i64 end, Take take) {
    const u32 row = ++n_rows_;
    for (i64 position = start; position < end;) {
      if (SPARSENESS * count_ >= slots_.size && !grow()) return false;
      const IdSlots slots = slots_;
      u32 count = count_;
      for (const i64 stop = min(end, position + slots.size / 2 - count); position < stop; ++position) {
        slots.expect(all_ids, position);
        IdSlot& slot = slots.slot_of(all_ids[position]);
        if (slot.last_row == row) continue;
        const bool is_new = !slot.number;
        count += is_new;
        slot = {all_ids[position], is_new ? count : slot.number, row};
        take(slot.id, slot.number - 1, is_new);
      }
      count_ = count;
    }
    return true;
  }

 private:
  static constexpr i64 SPARSENESS = 3;

  __attribute__((noinline)) bool grow() {
    const i64 size = max<i64>(first_size_, slots_.size < 1 << 14 ? 4 * slots_.size : 2 * slots_.size);
    const IdSlots larger{{(IdSlot*)calloc(size, sizeof(IdSlot)), size}};
    if (!larger.data) return false;
    for (const IdSlot& slot : slots_) {
      if (slot.number) larger.slot_of(slot.id) = slot;
    }
    free(slots_.data);
    slots_ = larger;
    return true;
  }

  const i64 first_size_;
  IdSlots slots_;
  u32 count_ = 0;
  u32 n_rows_ = 0;
};

// Some rows of sets, by their numbers.
struct SomeRows {
  Offsets offsets;
  Numbers ids;
  Span<const i64> rows;
  i64 n_ids = 0;

  void read(Arguments& in) {
    in.read(offsets, ids, rows);
    bool is_sound = ids.has_words() && rows.size < 1ll << 31;
    for (i64 i = 0; is_sound && i < rows.size; ++i) {
      is_sound =
          0 <= rows[i] && rows[i] < offsets.n_rows() && 0 <= start(i) && start(i) <= end(i) && end(i) <= ids.size;
      n_ids += is_sound ? end(i) - start(i) : 0;
    }
    in.require(is_sound && n_ids < (1ll << 32) - 1);
  }

  INLINE i64 start(i64 position) const { return offsets[rows[position]]; }
  INLINE i64 end(i64 position) const { return offsets[rows[position] + 1]; }

  // The rows may lie anywhere.
  INLINE void expect(i64 position) const {
    prefetch(offsets.data, rows[min(position + 24, rows.size - 1)]);
    const i64 later = min(position + 8, rows.size - 1);
    const i64 first = start(later) * ids.item_size;
    const i64 last = min(end(later), start(later) + 64) * ids.item_size - 1;
    for (i64 byte = first; byte < max(last, first + 128); byte += 64) prefetch((const u8*)ids.data, min(byte, last));
    prefetch((const u8*)ids.data, last);
  }
};
