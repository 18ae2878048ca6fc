// Which variant of this library the processor can run. It is 0 for the baseline, 1 for AVX2, 2 for AVX-512 and 3 for
// NEON.

#include "boundary.h"

#ifdef __x86_64__
#include <cpuid.h>

static bool has_all(u64 features, u64 wanted) { return (features & wanted) == wanted; }

// The features are those that gpuoph/_backends/cpu/building.py asks the compiler for.
static i64 vector_level() {
  u32 a = 0, b = 0, c = 0, d = 0;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_POPCNT)) return 0;
  u32 saved_registers = 0;  // by the operating system
  __asm__ volatile("xgetbv" : "=a"(saved_registers), "=d"(d) : "c"(0));
  if (!has_all(saved_registers, 0x6)) return 0;
  if (!__get_cpuid(0x80000001, &a, &b, &c, &d) || !has_all(c, bit_LZCNT)) return 0;
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has_all(b, bit_AVX2 | bit_BMI | bit_BMI2)) return 0;
  const u32 avx512 = bit_AVX512F | bit_AVX512BW | bit_AVX512DQ | bit_AVX512VL;
  return has_all(saved_registers, 0xe6) && has_all(b, avx512) && has_all(c, bit_AVX512VPOPCNTDQ) ? 2 : 1;
}
#elif defined(__aarch64__)
static i64 vector_level() { return 3; }
#else
static i64 vector_level() { return 0; }
#endif
EXPORT(vector_level)
