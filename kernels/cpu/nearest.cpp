// Exact nearest neighbours. A plain scan would spend its time on the most frequent ids, so those are bits instead.

#include "boundary.h"

namespace {

constexpr i64 AHEAD = 16;      // sets: enough to hide the latency of memory
constexpr i64 SCAN_SHARE = 4;  // with entries for more than one set in this many, looking at every set costs less
constexpr u32 N_FREQUENT = 256;

struct Bitmap {
  u64 words[N_FREQUENT / 64];

  explicit Bitmap(Span<const u32> ids) : words{} {
    for (const u32 id : ids) {
      if (id < N_FREQUENT) words[id / 64] |= 1ull << id % 64;
    }
  }

  INLINE i64 n_shared(const Bitmap& other) const {
    i64 count = 0;
    for (u32 i = 0; i < N_FREQUENT / 64; ++i) count += count_ones(words[i] & other.words[i]);
    return count;
  }
};

i64 fill_bitmaps(Offsets offsets, Span<const u32> ids, Span<Bitmap> bitmaps) {
  REQUIRE(offsets.lie_within(ids.size) && bitmaps.size == offsets.n_rows());
  for (i64 row = 0; row < bitmaps.size; ++row) bitmaps[row] = Bitmap(offsets.row(ids, row));
  return DONE;
}

// As in gpuoph/_backends/contract.py. They are made for one search by gpuoph/_search/neighbors.py.
struct Postings {
  Span<const i64> rows;
  Span<const i32> sizes;
  Span<const Bitmap> bitmaps;
  Offsets starts;
  Span<const u32> ranks;

  void read(Arguments& in) {
    in.read(rows, sizes, bitmaps, starts, ranks);
    in.require(sizes.size == rows.size && bitmaps.size == rows.size && starts.size &&
               starts[starts.n_rows()] == ranks.size);
  }

  INLINE Span<const u32> list(u32 id) const { return starts.row(ranks, id); }

  // The first of a list that has at least this size.
  template <typename Size>
  INLINE i64 first_of_size(Span<const u32> list, i64 low, Size size) const {
    for (i64 high = list.size; low < high;) {
      const i64 middle = (low + high) / 2;
      if (sizes[list[middle]] < size) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return low;
  }
};

struct Queries {
  Offsets offsets;
  Span<const u32> ids;
  Span<const i64> sizes;
  Span<const i64> own_rows;

  void read(Arguments& in) {
    in.read(offsets, ids, sizes, own_rows);
    in.require(offsets.lie_within(ids.size) && sizes.size == offsets.n_rows() && own_rows.size == sizes.size);
  }
};

// A thread's own. `counts` starts and ends as zeros; -1 marks a set that was offered with no rare id.
struct Tallies {
  Span<i32> counts;
  Span<u32> touched;

  void read(Arguments& in) {
    in.read(counts, touched);
    in.require(touched.size > counts.size);
  }
};

// The search for one query.
class Search {
 public:
  Search(const Postings& postings, const Tallies& tallies, const Queries& queries, i64 query, Span<i64> rows,
         Span<double> similarities)
      : postings_(postings),
        counts_(tallies.counts),
        touched_(tallies.touched),
        ids_(queries.offsets.row(queries.ids, query)),
        bitmap_(ids_),
        size_(queries.sizes[query]),
        own_row_(queries.own_rows[query]),
        rows_(rows),
        similarities_(similarities) {}

  INLINE void run() {
    i64 n_frequent = ids_.size;
    while (n_frequent && ids_[n_frequent - 1] >= N_FREQUENT) n_entries_ += postings_.list(ids_[--n_frequent]).size;
    bool scans_all = SCAN_SHARE * n_entries_ > counts_.size;
    for (const u32 id : ids_.from(n_frequent)) count_list(postings_.list(id), !scans_all);
    offer_touched();
    for (i64 left = n_frequent; left && !scans_all; --left) {
      offer_unmet(postings_.list(ids_[left - 1]), left);
      scans_all = n_entries_ > counts_.size;
    }
    if (scans_all) offer_all();
    for (const u32 rank : touched_.part(0, n_touched_)) counts_[rank] = 0;
  }

 private:
  INLINE double worst() const { return similarities_[rows_.size - 1]; }

  INLINE void count_list(Span<const u32> list, bool notes_touched) {
    if (!notes_touched) {
      for (const u32 rank : list) ++counts_[rank];
      return;
    }
    const u32* const last = postings_.ranks.end() - 1;
    for (const u32& rank : list) {
      prefetch(counts_.data, (&rank)[min<i64>(AHEAD, last - &rank)]);
      touched_[n_touched_] = rank;
      n_touched_ += !counts_[rank]++;
    }
  }

  INLINE void offer_touched() {
    for (i64 i = 0; i < n_touched_; ++i) {
      const u32 later = touched_[min(i + AHEAD, n_touched_ - 1)];
      prefetch(postings_.bitmaps.data, later);
      prefetch(postings_.sizes.data, later);
      const u32 rank = touched_[i];
      consider(rank, counts_[rank] + bitmap_.n_shared(postings_.bitmaps[rank]));
    }
  }

  // A set not met yet shares at most the ids that are `left`, so only those of some sizes can still be listed.
  INLINE void offer_unmet(Span<const u32> list, i64 left) {
    i64 start = postings_.first_of_size(list, 0, worst() * (double)size_ * (1 - 1e-9));
    while (start < list.size) {
      const i64 their_size = postings_.sizes[list[start]];
      const bool is_long_run = start + 8 < list.size && postings_.sizes[list[start + 8]] == their_size;
      const i64 end = is_long_run ? postings_.first_of_size(list, start, their_size + 1) : start + 1;
      const i64 most = min(left, their_size);
      const double bound = (double)most / (double)(size_ + their_size - most);
      if (bound < worst() && their_size >= left) return;
      offer_of_one_size(list.part(start, end), size_ + their_size, bound);
      start = end;
    }
  }

  INLINE void offer_of_one_size(Span<const u32> ranks, i64 both_sizes, double bound) {
    for (i64 i = 0; i < ranks.size; ++i) {
      const u32 rank = ranks[i];
      ++n_entries_;
      if (bound <= worst() && (bound < worst() || postings_.rows[rank] > rows_[rows_.size - 1])) return;
      prefetch(postings_.bitmaps.data, ranks[min(i + AHEAD, ranks.size - 1)]);
      const i64 n_shared = bitmap_.n_shared(postings_.bitmaps[rank]);
      if ((double)n_shared < floor_ * (double)both_sizes || counts_[rank]) continue;
      counts_[rank] = -1;
      touched_[n_touched_++] = rank;
      consider(rank, n_shared);
    }
  }

  INLINE void offer_all() {
    rows_.fill(-1);
    similarities_.fill(0);
    floor_ = 0;
    for (i64 rank = 0; rank < counts_.size; ++rank) {
      consider(rank, max(counts_[rank], 0) + bitmap_.n_shared(postings_.bitmaps[rank]));
      counts_[rank] = 0;
    }
  }

  INLINE void consider(i64 rank, i64 n_shared) {
    const i64 both_sizes = size_ + postings_.sizes[rank];
    if (__builtin_expect((double)n_shared < floor_ * (double)both_sizes, 1) || postings_.rows[rank] == own_row_) return;
    insert(rows_, similarities_, postings_.rows[rank], (double)n_shared / (double)(both_sizes - n_shared));
    floor_ = worst() / (1 + worst()) * (1 - 1e-9);
  }

  static INLINE void insert(Span<i64> rows, Span<double> similarities, i64 row, double similarity) {
    const auto beats = [&](i64 place) {
      return similarity > similarities[place] || (similarity == similarities[place] && row < rows[place]);
    };
    i64 place = rows.size - 1;
    if (!beats(place)) return;
    for (; place && beats(place - 1); --place) {
      rows[place] = rows[place - 1];
      similarities[place] = similarities[place - 1];
    }
    rows[place] = row;
    similarities[place] = similarity;
  }

  const Postings postings_;
  const Span<i32> counts_;
  const Span<u32> touched_;
  const Span<const u32> ids_;
  const Bitmap bitmap_;
  const i64 size_;
  const i64 own_row_;
  const Span<i64> rows_;
  const Span<double> similarities_;
  i64 n_touched_ = 0;
  i64 n_entries_ = 0;
  double floor_ = 0;  // a little below the worst that is listed, as a part of both sizes together
};

// The results start as -1 and 0.
i64 nearest(const Queries& queries, const Postings& postings, const Tallies& tallies, Matrix<i64> rows,
            Matrix<double> similarities) {
  REQUIRE(tallies.counts.size == postings.rows.size && rows.n_rows == queries.sizes.size && rows.n_columns > 0);
  REQUIRE(similarities.n_rows == rows.n_rows && similarities.n_columns == rows.n_columns);
  for (i64 query = 0; query < rows.n_rows; ++query) {
    for (const u32 id : queries.offsets.row(queries.ids, query)) REQUIRE(id < postings.starts.n_rows());
    Search(postings, tallies, queries, query, rows[query], similarities[query]).run();
  }
  return DONE;
}

}  // namespace

EXPORT(fill_bitmaps)
EXPORT(nearest)
