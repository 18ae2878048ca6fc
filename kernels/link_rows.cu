// Unite the rows that share a band key, in a forest in which no row comes before its parent.
// `keys` is bands x n_rows, or with `cells` the keys at those places in it. `order` sorts them, stably.
// Launch: 1-D, any size; a thread a key, which it compares with the one before it in that order.

extern "C" __global__ void link_rows(const u64* __restrict__ keys, const i64* __restrict__ cells,
                                     const i64* __restrict__ order, i64 n_keys, i64 n_rows, u32* parents) {
  for (i64 rank = thread_id() + 1; rank < n_keys; rank += thread_count()) {
    i64 before = order[rank - 1], here = order[rank];
    if (!keys[here] || keys[here] != keys[before]) continue;
    if (cells) before = cells[before], here = cells[here];
    if (before / n_rows != here / n_rows) continue;
    // The later row takes the earlier as its parent. A parent that it had already must then be united with that.
    for (u32 low = before % n_rows, high = here % n_rows; low != high;) {
      const u32 old = atomicMin(parents + high, low);
      if (old == high) break;
      high = max(old, low), low = min(old, low);
    }
  }
}
