// The steps of weighted hashing that decide its bits. gpuoph/_backends/reference/weighted.py explains the method.

// A positive float64's exponent, and the top 32 bits of its fraction.
struct Weight {
  int exponent;
  u32 fraction;
};

SHARED Weight split(u64 bits) {
  if (bits >> 52) return {(int)(bits >> 52) - 1023, (u32)(bits >> 20)};
  const int zeros = leading_zeros(bits | 1);
  return {-1011 - zeros, (u32)(bits << zeros >> 31)};
}

SHARED u64 scrambled(u64 state) { return folded_product(state, state ^ MIX_FIRST); }

// From one dart of a strip to the next.
SHARED u64 gap(u64 hash, const u32* __restrict__ quantiles) {
  const u64 low = quantiles[hash >> 52];
  const u64 high = quantiles[(hash >> 52) + 1];
  return 32 * low + ((high - low) * (hash >> 32 & 0xfffff) >> 15) + 1;
}
