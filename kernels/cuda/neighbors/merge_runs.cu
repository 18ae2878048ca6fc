// A step of a merge sort of each segment by itself. Sorted runs of `run` keys, counted from their segment's start, are
// merged in pairs: a key's new position is the number of keys that precede it in both runs.
// Launch: 1-D blocks, any grid; a thread a key. Segment i is from edges[i] to edges[i + 1].

// The first index from `low` on at which `is_before` fails, or else `high`.
template <typename IsBefore>
__device__ inline i64 partition_point(i64 low, i64 high, IsBefore is_before) {
  while (low < high) {
    const i64 middle = (low + high) >> 1;
    if (is_before(middle)) low = middle + 1;
    else high = middle;
  }
  return low;
}

// No two keys of a segment are equal, and `run` is a power of two.
extern "C" __global__ void merge_runs(const u64* __restrict__ keys, const i64* __restrict__ edges, i64 n_segments,
                                      i64 run, u64* merged) {
  for (i64 index = thread_id(); index < edges[n_segments]; index += thread_count()) {
    const i64 segment = partition_point(1, n_segments, [&](i64 edge) { return edges[edge] <= index; }) - 1;
    const i64 start = edges[segment], end = edges[segment + 1], offset = index - start;
    const i64 other = min(start + ((offset & -run) ^ run), end);
    const u64 key = keys[index];
    const i64 n_lower = partition_point(other, min(other + run, end), [&](i64 at) { return keys[at] < key; }) - other;
    merged[start + (offset & ~run) + n_lower] = key;
  }
}
