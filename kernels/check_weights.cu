// Whether a batch with sound offsets can be hashed by weight as it is. If not, the host says why, or puts it in order.
// Launch: 1-D blocks of whole warps, any grid; a warp a row. Compiled for OFFSET and ID, and WEIGHT: float or double.

extern "C" __global__ void check_weights(const OFFSET* __restrict__ indptr, const ID* __restrict__ ids,
                                         const WEIGHT* __restrict__ weights, i64 n_rows, u64 largest_id, u32* is_plain) {
  for (i64 row = warp_id(); row < n_rows; row += warp_count()) {
    const i64 begin = indptr[row], end = indptr[row + 1];
    bool is_fine = true;
    for (i64 position = begin + lane_id(); position < end; position += WARP) {
      const u64 bits = double_bits(weights[position]);
      is_fine &= bits < 0x7ffull << 52 || bits == 1ull << 63;  // finite and not negative, or minus zero
      is_fine &= ids[position] <= largest_id && (position == begin || ids[position - 1] < ids[position]);
    }
    if (!is_fine) atomicExch(is_plain, 0u);
  }
}
