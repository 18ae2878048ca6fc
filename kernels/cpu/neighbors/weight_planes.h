// Weighted rows that are ready to be searched. Equal rows share one rank.
//
// An exact index has a list of rows and their weights for every id, so walking a query's lists in order of id gives
// each row's exact sum. A rounded index has a plane of 16-bit weights for each frequent id, and floats in the lists of
// the rare ones. Its sums only bound the true ones, and the few rows that may matter are then compared in full.
//
// Bounds are floats, in units that keep them in range: for cosine and dot every row has length 1, and for Tversky's
// measures the largest row has a size of about 1.
#pragma once

#include "../vectors.h"
#include "lists.h"
#include "reverse_lists.h"
#include "weighted_rows.h"

constexpr i64 BLOCK_VECTORS = 8;  // of sums, which stay in registers
constexpr i64 BLOCK = BLOCK_VECTORS * LANES;
constexpr i64 WIDEST_BLOCK = 128;
constexpr double PLANE_STEPS = 32767;      // in the largest weight that a plane can hold
constexpr i64 MOST_WEIGHT_PLANES = 65535;  // so that a sum of minima fits in an i32

// Within a millionth, or else nearer to 1.
INLINE float in_range(double number) {
  return (float)__builtin_copysign(min(max(magnitude(number), LEAST_BOUND), LARGEST_BOUND), number);
}

INLINE i32 nearest_step(double steps) { return (i32)(steps + __builtin_copysign(0.5, steps)); }

// Where a block's row lies in a plane: widening two vectors to pairs splits each 16 bytes into their halves.
INLINE i64 slot_in_block(i64 row) {
  const i64 vector = row / LANES;
  const i64 lane = row % LANES;
  return vector / 2 * 2 * LANES + lane / 4 * 8 + vector % 2 * 4 + lane % 4;
}

// The frequent part of a row or query: the norm of its weights that have planes, or for Tversky their sum.
class FrequentPart {
 public:
  explicit FrequentPart(bool is_product) : is_product_(is_product) {}

  INLINE void add(double weight) { total_ += is_product_ ? weight * weight : weight; }
  INLINE float bound() const { return (float)((is_product_ ? square_root(total_) : total_) * (1 + 0x1p-18)); }

 private:
  bool is_product_;
  double total_ = 0;
};

struct WeightTile {
  double step;          // of its planes, in the units of the bounds
  float most_frequent;  // of its rows and all later ones
  float least_factor;
  float largest_factor;
  u32 unused;
};

// As WeightIndex in gpuoph/_backends/cpu/weight_planes.py. build_weight_planes makes all of it, so a search trusts it.
struct WeightPlanes : IdLists {
  i64 kind;  // of the measure
  bool is_exact;
  Span<i64> labels;        // of each rank's rows, in rising order
  Span<u32> first_labels;  // for each rank, and one more
  Span<RowSize> sizes;     // for each rank
  Span<float> factors;     // for each rank of whole blocks: 1 over its norm, or for Tversky its size
  Span<double> unit;       // one number, by which all norms or sizes are multiplied for the factors
  Span<Home> extents;      // for each rank, in `members`. An exact index for other queries has neither
  Numbers posting_weights;
  Span<double> units;  // exact: for each rank of whole blocks, from its scaled weights to the units of the bounds

  // Only a rounded index has the rest.
  Span<float> frequent;  // for each rank of whole blocks: the bound of its FrequentPart
  Span<WeightTile> tiles;
  Span<u16> planes;  // blocks x planes x BLOCK, signed
  Span<i64> starts;  // for each rank, in `weights`
  Span<const double> weights;

  void read(Arguments& in) {
    in.read((IdLists&)*this, kind, is_exact, labels, first_labels, sizes, factors, unit, extents);
    in.read(posting_weights, units, frequent, tiles, planes, starts, weights);
    const i64 n_padded = (n_ranks() + WIDEST_BLOCK - 1) / WIDEST_BLOCK * WIDEST_BLOCK;
    in.require(n_ranks() > 0 && first_labels.size == n_ranks() + 1 && factors.size == n_padded && unit.size == 1);
    in.require(posting_weights.is_real && posting_weights.size == postings.size && n_planes <= MOST_WEIGHT_PLANES);
    in.require(posting_weights.item_size == 4 || (is_exact && posting_weights.item_size == 8));
    in.require(extents.size == n_ranks() || (is_exact && !extents.size));
    in.require(is_exact ? units.size == n_padded && n_planes == 1
                        : frequent.size == n_padded && tiles.size == (n_ranks() + TILE - 1) / TILE &&
                              planes.size == n_padded * n_planes && starts.size == n_ranks());
  }

  INLINE i64 n_ranks() const { return sizes.size; }
  INLINE bool is_product() const { return kind != Measure::TVERSKY; }
  INLINE Span<const i64> labels_of(i64 rank) const { return labels.part(first_labels[rank], first_labels[rank + 1]); }
  INLINE Span<const u32> members_of(i64 rank) const {
    return members.from(extents[rank].start).part(0, extents[rank].length);
  }
  INLINE Span<const double> weights_of(i64 rank) const {
    return weights.from(starts[rank]).part(0, extents[rank].length);
  }

  // For a rank that is about to be offered.
  INLINE void expect(i64 rank) const {
    prefetch(sizes.data, rank);
    prefetch(first_labels.data, rank);
  }

  // For an id whose list is about to be walked.
  INLINE void expect_list(u32 number) const {
    const u32 start = homes[number].start;
    visit_weights([&](auto all) {
      for (i64 ahead = 0; ahead < 48; ahead += 8) prefetch(all.data, start + ahead);
    });
    for (i64 ahead = 0; ahead < 48; ahead += 16) prefetch(postings.data, start + ahead);
  }

  // A threshold as the bounds have it.
  INLINE float in_bounds(double similarity) const {
    return float_below(kind == Measure::DOT ? similarity * unit[0] * unit[0] : similarity);
  }

  // Calls a generic function with the lists' weights, as floats or as doubles.
  template <typename Function>
  INLINE void visit_weights(Function function) const {
    posting_weights.item_size == 4 ? function(posting_weights.as<float>()) : function(posting_weights.as<double>());
  }
};

// From a row's scaled weights to the units of the bounds.
INLINE double unit_of(const WeightPlanes& index, RowSize row, Span<const double> weights) {
  if (!index.is_product()) return index.unit[0];
  if (row.size > 0x1p-900) return 1 / square_root(row.size);
  const RowSize scaled = RowSize::of(weights, Measure::COSINE);  // since the squares underflow
  return scaled.scale / square_root(max(1.0, scaled.size));
}
