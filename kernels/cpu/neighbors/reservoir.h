// One query's results on their way to the result handler.
#pragma once

#include "ordering.h"
#include "result_handler.h"

// Results for a long list gather in any order, are cut down to the best whenever the room is full, and are sorted once.
// So a list of n costs n log n. Any other result goes straight to the handler. No row may be added twice.
class Reservoir {
 public:
  using Threshold = ResultHandler::Threshold;

  // The room that it needs, where `n_rows` are searched.
  static i64 room_for(const ResultHandler& handler, i64 n_rows) {
    return handler.has_long_lists() ? min(2 * handler.rows.n_columns, n_rows + 1) : 0;
  }

  Reservoir() = default;
  INLINE Reservoir(ResultHandler& handler, i64 list_number, Span<Result> room)
      : handler_(&handler), list_number_(list_number), room_(room), threshold_(handler.threshold_of(list_number)) {}

  INLINE i64 list_number() const { return list_number_; }
  INLINE const Threshold& threshold() const { return threshold_; }

  INLINE bool takes(i64 row, double similarity) const {
    return (similarity > threshold_.similarity) | ((similarity == threshold_.similarity) & (row < threshold_.row));
  }

  // Adds a row that it takes, and returns whether the threshold may have moved.
  INLINE bool add(i64 row, double similarity) {
    if (room_.size) {
      room_[count_++] = Result::of(row, similarity);
      return count_ == room_.size && tighten();
    }
    if (!handler_->add_result(list_number_, row, similarity)) return false;
    threshold_ = handler_->threshold_of(list_number_);
    return true;
  }

  // The same for a row that may not be wanted, or not be taken. For a long list it takes no branch on either.
  INLINE bool add_if(bool is_wanted, i64 row, double similarity) {
    is_wanted &= takes(row, similarity);
    if (!room_.size) return is_wanted && add(row, similarity);
    room_[count_] = Result::of(row, similarity);
    count_ += is_wanted;
    return count_ == room_.size && tighten();
  }

  // Keeps little more than a list's worth, and returns whether there were so many.
  __attribute__((noinline)) bool tighten() {
    const i64 n = handler_->rows.n_columns;
    if (count_ < n) return false;
    count_ = select_best(room_.part(0, count_), n, min(n + n / 4, room_.size - 1));
    threshold_ = {room_[count_ - 1].similarity(), (i64)room_[count_ - 1].row};
    return true;
  }

  // Merges what has gathered into the list. `spare` is as large as the room.
  INLINE void finish(Span<Result> spare) {
    if (count_ > handler_->rows.n_columns + handler_->rows.n_columns / 2) tighten();
    if (count_) handler_->merge(list_number_, sorted_results(room_.part(0, count_), spare));
    count_ = 0;
  }

 private:
  ResultHandler* handler_ = nullptr;
  i64 list_number_ = 0;
  Span<Result> room_;
  i64 count_ = 0;
  Threshold threshold_ = {};
};
