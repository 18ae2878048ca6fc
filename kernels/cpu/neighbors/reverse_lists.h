// The symmetry of a self-search: a pair is met once, and the query is offered to the row's list as well.
#pragma once

#include "result_handler.h"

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

  // Offers rows of one similarity, in rising order, to a rank's list. `rounded` makes one of `thresholds`. Others read
  // those without the lock: they only rise, so an old one merely lets more rows through.
  template <typename Rounded>
  INLINE void offer(const ResultHandler& handler, i64 rank, i64 list_number, Span<const i64> rows, double similarity,
                    Rounded rounded) const {
    while (__atomic_exchange_n(&locks[rank], 1, __ATOMIC_ACQUIRE)) {
      while (__atomic_load_n(&locks[rank], __ATOMIC_RELAXED)) continue;
    }
    for (const i64 row : rows) {
      const ResultHandler::Threshold threshold = handler.threshold_of(list_number);
      if (!comes_before(similarity, row, threshold.similarity, threshold.row)) break;
      handler.insert(list_number, row, similarity);
    }
    float threshold = rounded(handler.threshold_of(list_number).similarity);
    __atomic_store(&thresholds[rank], &threshold, __ATOMIC_RELAXED);
    __atomic_store_n(&locks[rank], 0, __ATOMIC_RELEASE);
  }
};
