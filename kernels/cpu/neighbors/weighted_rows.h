// What the searches of weighted rows share.
#pragma once

#include "result_handler.h"

INLINE u64 bits_of_double(double number) { return load<u64>(&number); }
INLINE double double_from_bits(u64 bits) { return load<double>(&bits); }

#include "../../common/weighted_measure.h"

INLINE double magnitude(double number) { return __builtin_fabs(number); }

// What two rows share in one id.
template <bool IS_PRODUCT, typename T>
INLINE T combined(T a, T b) {
  return IS_PRODUCT ? a * b : min(a, b);
}
