#include "machine.h"

u64 load(u64 address, u32 bytes) {
  switch (bytes) {
    case 1: return *(u8*)address;
    case 2: return *(uint16_t*)address;
    case 4: return *(u32*)address;
    default: return *(u64*)address;
  }
}

// A volatile load may meet an atomic, as CUDA's memory model says.
u32 load_relaxed(u64 address) { return __atomic_load_n((u32*)address, __ATOMIC_RELAXED); }

void store(u64 address, u32 bytes, u64 value) {
  switch (bytes) {
    case 1: *(u8*)address = value; break;
    case 2: *(uint16_t*)address = value; break;
    case 4: *(u32*)address = value; break;
    default: *(u64*)address = value;
  }
}

// Relaxed, as CUDA's atomics are: they order nothing else. Always a write, so that a racing plain read shows.
template <typename T>
static u64 update(T* cell, u8 mode, T operand, T replacement) {
  const T old = __atomic_load_n(cell, __ATOMIC_RELAXED);
  T value = operand;
  switch (mode) {
    case ATOMIC_ADD: value = old + operand; break;
    case ATOMIC_MIN: value = old < operand ? old : operand; break;
    case ATOMIC_MAX: value = old > operand ? old : operand; break;
    case ATOMIC_AND: value = old & operand; break;
    case ATOMIC_OR: value = old | operand; break;
    case ATOMIC_XOR: value = old ^ operand; break;
    case ATOMIC_CAS: value = old == operand ? replacement : old; break;
  }
  __atomic_store_n(cell, value, __ATOMIC_RELAXED);
  return old;
}

u64 read_modify_write(u64 address, const Instruction& in, u64 operand, u64 replacement) {
  if (in.bits == 32 && in.is_signed) return update<int32_t>((int32_t*)address, in.mode, operand, replacement);
  if (in.bits == 32) return update<u32>((u32*)address, in.mode, operand, replacement);
  if (in.is_signed) return update<i64>((i64*)address, in.mode, operand, replacement);
  return update<u64>((u64*)address, in.mode, operand, replacement);
}
