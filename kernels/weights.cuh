// Weights as bits. Prepended after common.cuh.

__device__ inline u64 double_bits(double weight) { return __double_as_longlong(weight); }

// Without a conversion, which CuPy would compile to flush the smallest floats to zero.
__device__ inline u64 double_bits(float weight) {
  const u32 bits = __float_as_uint(weight), size = bits & 0x7fffffff, field = size >> 23;
  const u64 sign = (u64)(bits >> 31) << 63;
  if (field) return sign | ((u64)size << 29) + ((field == 0xff ? 0x700ull : 1023 - 127ull) << 52);
  return sign | (size ? double_bits((double)size) - (149ull << 52) : 0);
}
