// Whether a batch with sound offsets can be hashed by weight as it is. If not, the host says why, or puts it in order.
// Launch: 1-D blocks of whole warps, any grid; a warp a row. Compiled for all that weights.cuh is.

extern "C" __global__ void check_weights(const OFFSET* __restrict__ indptr, const ID* __restrict__ ids,
                                         const WEIGHT* __restrict__ weights, i64 n_rows, u64 largest_id, u32* is_plain) {
  for (i64 number = warp_id(); number < n_rows; number += warp_count()) {
    const Row row = {ids, weights, (i64)indptr[number], (i64)indptr[number + 1]};
    if (!row.is_sound(largest_id) || !row.is_in_order()) atomicExch(is_plain, 0u);
  }
}
