// Where a warp puts the rows that it finds for its query: in a list of the best, or with PAIRS among all that reach
// the floor. Each lane offers at most one row at a time. Similarities are positive, and so compare as their bits do.

// Laid out as _SEARCH in gpuoph/_backends/cuda/neighbors.py.
struct Search {
  Measure measure;
  double floor;
  i64 n;          // the length of a list, or the room for pairs
  i64 first_row;  // is added to the number of each row that is found
  enum Excluded : i64 { NONE, SELF, SELF_AND_LATER } excluded;

  __device__ bool allows(i64 query, i64 row) const {
    return excluded == NONE || row < query || (excluded == SELF && row > query);
  }
};

constexpr i64 LEAST_POSITIVE = 1, AFTER_ALL_ROWS = 1ll << 62;

struct Result {
  i64 similarity, row;

  __device__ bool precedes(Result other) const {
    return similarity > other.similarity || (similarity == other.similarity && row < other.row);
  }
};

// A list is in order, and is filled up with -1 and 0.
struct ListHandler {
  i64 *rows, *similarities;
  u32 n, length;
  Result last;  // which a row must precede

  __device__ ListHandler(const Search& search, i64 list_number, i64* all_rows, i64* all_similarities, u64*)
      : rows(all_rows + list_number * search.n), similarities(all_similarities + list_number * search.n), n(search.n),
        length(n), last{__double_as_longlong(search.floor), AFTER_ALL_ROWS} {
    if (rows[n - 1] < 0) length = rows[0] < 0 ? 0 : position_of({LEAST_POSITIVE, AFTER_ALL_ROWS});
    raise_last();
  }

  __device__ Result at(u32 position) const { return {similarities[position], rows[position]}; }

  __device__ void raise_last() {
    if (length == n && at(n - 1).precedes(last)) last = at(n - 1);
  }

  __device__ u32 position_of(Result result) const {
    u32 low = 0;
    for (u32 high = length; low < high;) {
      const u32 middle = (low + high) / 2;
      if (at(middle).precedes(result)) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  // Moves the listed rows back, 32 at a time, to free the lanes' new positions. A lane without a row gives ~0.
  __device__ void make_room(u32 position) {
    for (u32 first = (length - 1) & -WARP;; first -= WARP) {
      const u32 target = first + lane_id(), earlier = __ballot_sync(ALL_LANES, position < first);
      u32 shift = __popc(earlier);
      for (u32 lanes = __ballot_sync(ALL_LANES, position - first < WARP); lanes; lanes &= lanes - 1) {
        shift += __shfl_sync(ALL_LANES, position, __ffs(lanes) - 1) < target;
      }
      const bool moves = shift && target < length;
      const Result moved = moves ? at(target - shift) : Result{};
      __syncwarp();  // all have read
      if (moves) similarities[target] = moved.similarity, rows[target] = moved.row;
      if (!earlier) break;
    }
    __syncwarp();  // all have written
  }

  // Merges the lanes' rows, which precede `last`, into the list. Returns whether `last` may have changed.
  __device__ bool add_results(bool has_result, Result result) {
    u32 position = has_result ? position_of(result) : 0;
    has_result = has_result && (position == length || rows[position] != result.row);  // an earlier pass may have it
    const u32 adding = __ballot_sync(ALL_LANES, has_result);
    if (!adding) return false;
    for (u32 lanes = adding; lanes; lanes &= lanes - 1) {
      const u32 lane = __ffs(lanes) - 1;
      const Result other = {__shfl_sync(ALL_LANES, result.similarity, lane), __shfl_sync(ALL_LANES, result.row, lane)};
      position += other.precedes(result);
    }
    length = min(n, length + __popc(adding));
    make_room(has_result ? position : ~0u);
    if (has_result && position < n) similarities[position] = result.similarity, rows[position] = result.row;
    __syncwarp();  // listed
    raise_last();
    return length == n;
  }
};

// `rows` gets a query and a row for each pair. Pairs beyond the room are only counted.
struct PairHandler {
  i64 *rows, *similarities;
  u64* n_pairs;
  i64 room, query;
  Result last;

  __device__ PairHandler(const Search& search, i64 query, i64* rows, i64* similarities, u64* n_pairs)
      : rows(rows), similarities(similarities), n_pairs(n_pairs), room(search.n), query(query),
        last{__double_as_longlong(search.floor), AFTER_ALL_ROWS} {}

  __device__ bool add_results(bool has_result, Result result) {
    const u32 adding = __ballot_sync(ALL_LANES, has_result);
    const u64 first = is_first_lane() && adding ? atomicAdd(n_pairs, (u64)__popc(adding)) : 0;
    const i64 position = __shfl_sync(ALL_LANES, first, 0) + lanes_before(adding);
    if (has_result && position < room) {
      rows[2 * position] = query, rows[2 * position + 1] = result.row;
      similarities[position] = result.similarity;
    }
    return false;
  }
};

#if PAIRS
using ResultHandler = PairHandler;
#else
using ResultHandler = ListHandler;
#endif

// A row can reach the handler's last similarity only if it shares base + slope * feature. Both are rounded down.
struct Threshold {
  float base, slope;

  __device__ static Threshold below(double base, double slope) {
    return {(float)base * 0.9999f, (float)slope * 0.9999f};
  }

  __device__ float least(float feature) const { return base + slope * feature; }
};

// A little less than the last similarity, to allow for the rounding of a row's.
__device__ inline double value_to_reach(const ResultHandler& handler) {
  return __longlong_as_double(handler.last.similarity) * (1 - 1e-9);
}
