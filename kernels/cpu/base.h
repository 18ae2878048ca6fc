// Words, and views of arrays. Nothing here or elsewhere uses the C++ standard library, so the result needs only libc.
#pragma once

#include <stdlib.h>
#include <string.h>

#include "../common/words.h"

#define INLINE __attribute__((always_inline)) inline

// The sanitizers see only a whole allocation's edges. Their build checks every view's too.
#ifdef CHECK_BOUNDS
#define WITHIN(condition) ((condition) ? (void)0 : __builtin_trap())
constexpr u64 ALIGNMENT = 1;  // since padding would hide an overrun
#else
#define WITHIN(condition) ((void)0)
constexpr u64 ALIGNMENT = 64;
#endif

template <typename T>
INLINE T min(T a, T b) {
  return a < b ? a : b;
}

template <typename T>
INLINE T max(T a, T b) {
  return a > b ? a : b;
}

INLINE int trailing_zeros(u64 word) { return word ? __builtin_ctzll(word) : 64; }
INLINE int leading_zeros(u64 word) { return word ? __builtin_clzll(word) : 64; }
INLINE int count_ones(u64 word) { return __builtin_popcountll(word); }

INLINE double square_root(double number) { return __builtin_sqrt(number); }
INLINE double rounded_product(double a, double b) { return a * b; }

// For a count from 1 to 64.
INLINE u64 low_bits(i64 count) { return ~0ull >> (64 - count); }

// The halves of the 128-bit product, XORed.
INLINE u64 folded_product(u64 a, u64 b) {
  const auto product = (__uint128_t)a * b;
  return (u64)product ^ (u64)(product >> 64);
}

// From any address, aligned or not.
template <typename T>
INLINE T load(const void* source) {
  T value;
  memcpy(&value, source, sizeof value);
  return value;
}

template <typename T>
INLINE void store(void* target, T value) {
  memcpy(target, &value, sizeof value);
}

// It never faults, so the position may be past the end.
template <typename T>
INLINE void prefetch(const T* array, i64 index) {
  __builtin_prefetch((const void*)((u64)array + index * sizeof(T)));  // NOLINT(performance-no-int-to-ptr)
}

// The same, but only as far as the second-level cache.
template <typename T>
INLINE void prefetch_far(const T* array, i64 index) {
  __builtin_prefetch((const void*)((u64)array + index * sizeof(T)), 0, 2);  // NOLINT(performance-no-int-to-ptr)
}

// Appends base + the position of each set bit, and returns the new count. It writes sixteen at a time, needed or not,
// to keep branches predictable.
template <typename T>
INLINE i64 note_bits(u64 bits, i64 base, T* positions, i64 count) {
  const i64 end = count + count_ones(bits);
  for (; count < end; count += 16) {
    for (int i = 0; i < 16; ++i) {
      positions[count + i] = (T)(base + trailing_zeros(bits));
      bits &= bits - 1;
    }
  }
  return end;
}

template <typename T>
struct Span {
  T* data = nullptr;
  i64 size = 0;

  INLINE T& operator[](i64 index) const {
    WITHIN(0 <= index && index < size);
    return data[index];
  }
  INLINE Span part(i64 start, i64 end) const {
    WITHIN(0 <= start && start <= end && end <= size);
    return {data + start, end - start};
  }
  INLINE Span from(i64 start) const { return part(start, size); }
  INLINE T* begin() const { return data; }
  INLINE T* end() const { return data + size; }
  INLINE operator Span<const T>() const { return {data, size}; }

  INLINE void fill(T value) const {
    for (T& item : *this) item = value;
  }
};

template <typename T>
struct Matrix {
  T* data = nullptr;
  i64 n_rows = 0;
  i64 n_columns = 0;

  INLINE Span<T> operator[](i64 row) const {
    WITHIN(0 <= row && row < n_rows);
    return {data + row * n_columns, n_columns};
  }
};

// Working memory, which starts a cache line. Its `data` is null if there was not enough.
template <typename T>
class Scratch : public Span<T> {
 public:
  explicit Scratch(i64 size) { grow(size); }
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  ~Scratch() { free(allocation_); }

  // Grows it if need be, keeping what it holds. False if there is not enough memory.
  INLINE bool reserve(i64 size) { return size <= this->size || grow(size + size / 4); }

 private:
  __attribute__((noinline)) bool grow(i64 size) {
    u8* const allocation = (u8*)malloc(size * sizeof(T) + ALIGNMENT - 1 + !size);
    if (!allocation) return false;
    T* const data = (T*)(allocation + -(u64)allocation % ALIGNMENT);
    if (this->size) memcpy(data, this->data, this->size * sizeof(T));
    free(allocation_);
    allocation_ = allocation;
    this->data = data;
    this->size = size;
    return true;
  }

  u8* allocation_ = nullptr;
};

INLINE bool is_power_of_two(i64 size) { return size > 0 && !(size & (size - 1)); }

// For as much of a hash table as `n_ids` need to seldom collide, and no more, so that it stays in the cache.
INLINE u64 table_mask(i64 n_ids, i64 table_size) {
  i64 size = 16;
  while (size < 8 * n_ids && size < table_size) size *= 2;
  return size - 1;
}
