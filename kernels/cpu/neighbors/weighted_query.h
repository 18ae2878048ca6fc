// A weighted query: which rows may matter to it by their bounds, and what becomes of those that do.
#pragma once

#include "reservoir.h"
#include "reverse_lists.h"
#include "weight_planes.h"

using Floats = Vector<float>;

// How far the queries of one call go. They are outsiders, or else rows of the index.
struct Reach {
  Span<const i64> ranks;  // for each query, if they are the index's rows
  bool only_earlier;      // whether a pair is met once, by its later rank
  i64 n_met;              // in a symmetric search, the ranks that a rank's first row meets
  ReverseLists reverse;

  void read(Arguments& in) { in.read(ranks, only_earlier, n_met, reverse); }
};

template <bool IS_PRODUCT>
class WeightedQuery {
 public:
  WeightedQuery() = default;

  // `own_rank` is -1 for an outsider.
  WeightedQuery(const WeightPlanes& index, ResultHandler& handler, const Reach& reach, Span<const double> weights,
                i64 label, i64 own_rank, const Reservoir& reservoir)
      : index_(&index),
        handler_(&handler),
        reach_(&reach),
        reservoir_(reservoir),
        size_(RowSize::of(weights, index.kind)),
        unit_(unit_of(index, size_, weights)),
        label_(handler.skips_self ? label : -1),
        own_rank_(own_rank),
        end_rank_(reach.only_earlier ? own_rank + 1 : index.n_ranks()),
        is_symmetric_(reach.reverse.are_wanted() && index.labels_of(own_rank)[0] == label) {
    if (is_symmetric_) end_rank_ = reach.n_met;
    const Measure& measure = handler.measure;
    const double unit = index.unit[0];
    if (!IS_PRODUCT) {
      base_ = float_below((measure.alpha / measure.gamma * size_.size + measure.shrink) * unit);
      slope_ = float_below(measure.beta / measure.gamma);
      both_ = in_range((measure.alpha + measure.beta) / measure.gamma);
    } else if (measure.kind == Measure::COSINE) {
      base_ = 1;
      slope_ = measure.shrink ? float_below(measure.shrink * unit * (unit_ * size_.scale)) : 0;
    } else {
      slope_ = float_below(unit_ / unit);
    }
    raise_threshold(reservoir_.threshold().similarity);
  }

  INLINE RowSize size() const { return size_; }
  INLINE i64 label() const { return label_; }
  INLINE double unit() const { return unit_; }
  INLINE i64 end_rank() const { return end_rank_; }
  INLINE bool is_symmetric() const { return is_symmetric_; }
  INLINE Reservoir& reservoir() { return reservoir_; }

  // No row below that similarity can be listed.
  INLINE void raise_threshold(double similarity) {
    least_ = max(least_, similarity);
    threshold_ = in_bounds(least_);
  }

  // What a row with that factor must share at least, whichever of the two lists it is for.
  INLINE float least_shared(float factor) const {
    const float threshold = is_symmetric_ ? in_bounds(handler_->floor) : threshold_;
    const float needed = threshold * (base_ + slope_ * factor);
    return IS_PRODUCT ? needed : needed / (1 - threshold + threshold * both_);
  }

  // Whether a vector of rows from `rank` on may matter if they share at most so much.
  INLINE Vector<i32> may_matter(i64 rank, Floats most) const {
    const float* const thresholds = is_symmetric_ ? &reach_->reverse.thresholds[rank] : nullptr;
    return reaches(thresholds, load<Floats>(&index_->factors[rank]), most);
  }

  // Whether any row of a block may. Plain cosine, which needs no factors, has its own loop.
  INLINE bool any_may_matter(i64 first, const Floats* most) const {
    Vector<i32> any = {};
    if (!IS_PRODUCT || slope_ || base_ != 1) {
      for (i64 i = 0; i < BLOCK_VECTORS; ++i) any |= may_matter(first + i * LANES, most[i]);
    } else {
      const float* const thresholds = is_symmetric_ ? &reach_->reverse.thresholds[first] : nullptr;
      for (i64 i = 0; i < BLOCK_VECTORS; ++i) any |= most[i] >= lower_threshold(thresholds, i * LANES);
    }
    return bits_of(any);
  }

  // As may_matter, for up to 64 ranks that lie far apart, with a bit for each. `most_of` gives a vector of their bounds
  // from a position on. No branch waits for memory, so many loads are on their way at once.
  template <typename MostOf>
  INLINE u64 which_may_matter(Span<const u32> ranks, MostOf most_of) const {
    float thresholds[64 + LANES], factors[64 + LANES];
    store(thresholds + ranks.size, Floats{});
    store(factors + ranks.size, Floats{});
    for (i64 i = 0; is_symmetric_ && i < ranks.size; ++i) thresholds[i] = reach_->reverse.thresholds[ranks[i]];
    for (i64 i = 0; slope_ && i < ranks.size; ++i) factors[i] = index_->factors[ranks[i]];
    u64 rows = 0;
    for (i64 i = 0; i < ranks.size; i += LANES) {
      rows |= bits_of(reaches(thresholds + i, slope_ ? load<Floats>(factors + i) : Floats{}, most_of(i))) << i;
    }
    return rows & low_bits(ranks.size);
  }

  // The same for a row whose similarity is at most that.
  INLINE bool may_take(i64 rank, double similarity) const {
    return similarity >= least_ ||
           (is_symmetric_ && in_bounds(similarity * (1 + 0x1p-16)) >= reach_->reverse.thresholds[rank]);
  }

  INLINE bool is_only_itself(i64 rank) const {
    const Span<const i64> labels = index_->labels_of(rank);
    return labels.size == 1 && labels[0] == label_;
  }

  // Offers a rank's rows, given what they share with the query exactly.
  INLINE void offer(i64 rank, double shared) {
    if (reach_->only_earlier) return offer_pairs(rank, shared);
    const double similarity = weighted_value(handler_->measure, shared, size_, index_->sizes[rank]);
    if (similarity >= least_ && similarity > 0) {
      for (const i64 label : index_->labels_of(rank)) {
        if (!reservoir_.takes(label, similarity)) break;
        if (label != label_ && reservoir_.add(label, similarity)) raise_threshold(reservoir_.threshold().similarity);
      }
    }
    if (is_symmetric_ && in_bounds(similarity * (1 + 0x1p-16)) >= reach_->reverse.thresholds[rank])
      offer_back(rank, shared);
  }

  // The same for those of up to 64 ranks that have a bit. The divisions come first, so that none waits for a branch.
  __attribute__((noinline)) void offer(u64 chosen, const u32* ranks, const double* shared) {
    if (reach_->only_earlier || is_symmetric_) {
      for (u64 left = chosen; left; left &= left - 1) index_->expect(ranks[trailing_zeros(left)]);
      for (; chosen; chosen &= chosen - 1) offer(ranks[trailing_zeros(chosen)], shared[trailing_zeros(chosen)]);
      return;
    }
    const WeightPlanes& index = *index_;
    RowSize sizes[64];
    double sums[64], similarities[64];
    struct Labels {
      i64 label;
      u32 first, end;
    } labels[64];
    i64 count = 0;
    for (; chosen; chosen &= chosen - 1, ++count) {
      const u32 rank = ranks[trailing_zeros(chosen)];
      sizes[count] = index.sizes[rank];
      sums[count] = shared[trailing_zeros(chosen)];
      labels[count] = {index.labels_of(rank)[0], index.first_labels[rank], index.first_labels[rank + 1]};
    }
    find_values<IS_PRODUCT>(handler_->measure, size_, {sizes, count}, sums, similarities);
    Reservoir reservoir = reservoir_;
    for (i64 i = 0; i < count; ++i) {
      const auto [label, first, end] = labels[i];
      const double similarity = similarities[i];
      reservoir.add_if((similarity > 0) & (label != label_), label, similarity);
      for (u32 copy = first + 1; copy < end && similarity > 0 && reservoir.takes(index.labels[copy], similarity);
           ++copy) {
        reservoir.add_if(index.labels[copy] != label_, index.labels[copy], similarity);
      }
    }
    reservoir_ = reservoir;
    raise_threshold(reservoir.threshold().similarity);
  }

 private:
  INLINE float in_bounds(double similarity) const { return index_->in_bounds(similarity); }

  INLINE Floats lower_threshold(const float* their_thresholds, i64 position) const {
    const Floats ours = Floats{} + threshold_;
    if (!is_symmetric_) return ours;
    const auto theirs = load<Floats>(their_thresholds + position);
    return theirs < ours ? theirs : ours;
  }

  INLINE Vector<i32> reaches(const float* their_thresholds, Floats factors, Floats most) const {
    const Floats threshold = lower_threshold(their_thresholds, 0);
    const Floats needed = threshold * (base_ + slope_ * factors);
    if constexpr (IS_PRODUCT) return (most > 0) & (most >= needed);
    return (most > 0) & (most * (1 - threshold + threshold * both_) >= needed);
  }

  // The query of a pair is the row with the later label, since the other way round could be rounded otherwise.
  __attribute__((noinline)) void offer_pairs(i64 rank, double shared) {
    for (const i64 label : index_->labels_of(rank)) {
      if (rank == own_rank_ && label >= label_) return;
      const RowSize other = index_->sizes[rank];
      const double similarity = label < label_ ? weighted_value(handler_->measure, shared, size_, other)
                                               : weighted_value(handler_->measure, shared, other, size_);
      if (similarity >= least_ && similarity > 0)
        handler_->add_result(max(label, label_), min(label, label_), similarity);
    }
  }

  __attribute__((noinline)) void offer_back(i64 rank, double shared) {
    const double similarity = weighted_value(handler_->measure, shared, index_->sizes[rank], size_);
    if (!(similarity > 0)) return;
    const auto rounded = [&](double threshold) { return in_bounds(threshold); };
    reach_->reverse.offer(*handler_, rank, index_->labels_of(rank)[0], index_->labels_of(own_rank_), similarity,
                          rounded);
  }

  const WeightPlanes* index_ = nullptr;
  ResultHandler* handler_ = nullptr;
  const Reach* reach_ = nullptr;
  Reservoir reservoir_;
  RowSize size_ = {};
  double unit_ = 0;
  i64 label_ = -1;
  i64 own_rank_ = -1;
  i64 end_rank_ = 0;
  bool is_symmetric_ = false;
  double least_ = 0;
  float threshold_ = 0;  // `least_`, in the units of the bounds
  float base_ = 0;       // a row must share the threshold times (base + slope * its factor)
  float slope_ = 0;
  float both_ = 0;  // Tversky's alpha and beta together
};
