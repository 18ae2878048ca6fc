// The symmetry of a self-search: a pair is met once, and the query is offered to the row's list as well.
#pragma once

#include "result_handler.h"

constexpr double LEAST_BOUND = 0x1p-50;   // of a float that bounds a double: products of two are never denormal
constexpr double LARGEST_BOUND = 0x1p40;  // and those of three never infinite

// No larger than a positive number, by a margin that covers the rounding of floats.
INLINE float float_below(double number) {
  return number >= LEAST_BOUND ? (float)(min(number, LARGEST_BOUND) * (1 - 0x1p-18)) : 0;
}

// The ranks are searched in waves. A wave's queries meet each other both ways, and the earlier waves' rows, whose lists
// no longer belong to one thread. A list is the best of all that it was offered, so the order of the offers is free.
struct ReverseLists {
  Span<float> thresholds;  // for each rank of whole tiles: at most its list's, and infinite until its wave has ended
  Span<u8> locks;          // for each rank

  void read(Arguments& in) {
    in.read(thresholds, locks);
    in.require(locks.size == thresholds.size);
  }

  INLINE bool are_wanted() const { return thresholds.size; }

  INLINE float threshold_of(i64 rank) const {
    float threshold;
    __atomic_load(&thresholds[rank], &threshold, __ATOMIC_RELAXED);
    return threshold;
  }

  // Offers rows of one similarity, in rising order, to a rank's list, and returns its threshold. `rounded` makes one of
  // `thresholds`. Others read those without the lock: they only rise, so an old one merely lets more rows through.
  template <typename Rounded>
  INLINE ResultHandler::Threshold offer(const ResultHandler& handler, i64 rank, i64 list_number, Span<const i64> rows,
                                        double similarity, Rounded rounded) const {
    lock(rank);
    for (const i64 row : rows) {
      const ResultHandler::Threshold threshold = handler.threshold_of(list_number);
      if (!comes_before(similarity, row, threshold.similarity, threshold.row)) break;
      handler.insert(list_number, row, similarity);
    }
    const ResultHandler::Threshold threshold = handler.threshold_of(list_number);
    float bound = rounded(threshold.similarity);
    __atomic_store(&thresholds[rank], &bound, __ATOMIC_RELAXED);
    unlock(rank);
    return threshold;
  }

  INLINE ResultHandler::Threshold exact_threshold_of(const ResultHandler& handler, i64 rank, i64 list_number) const {
    if (threshold_of(rank) > LARGEST_BOUND) return {__builtin_inf(), -1};  // the list still belongs to one thread
    lock(rank);
    const ResultHandler::Threshold threshold = handler.threshold_of(list_number);
    unlock(rank);
    return threshold;
  }

 private:
  INLINE void lock(i64 rank) const {
    while (__atomic_exchange_n(&locks[rank], 1, __ATOMIC_ACQUIRE)) {
      while (__atomic_load_n(&locks[rank], __ATOMIC_RELAXED)) continue;
    }
  }

  INLINE void unlock(i64 rank) const { __atomic_store_n(&locks[rank], 0, __ATOMIC_RELEASE); }
};
