// The scale and the size of each weighted row. A row's sum must be added in order, so it is one thread's.
// Launch: 1-D blocks, any grid; a thread a row.

struct Weights {
  const double* data;
  i64 size;
};

extern "C" __global__ void row_sizes(const i64* __restrict__ offsets, const double* __restrict__ weights, i64 n_rows,
                                     i64 kind, RowSize* sizes) {
  for (i64 row = thread_id(); row < n_rows; row += thread_count()) {
    sizes[row] = RowSize::of(Weights{weights + offsets[row], offsets[row + 1] - offsets[row]}, kind);
  }
}
