// Runs one launch, read from standard input as engine.py writes it, in a program linked with a sanitizer. Every buffer
// is a heap block of its exact size.
#include <cstdio>
#include <cstdlib>

#include "machine.h"

static u8* read_block(u64 bytes) {
  void* block = nullptr;
  if (posix_memalign(&block, 256, bytes) || fread(block, 1, bytes, stdin) != bytes) abort();
  return (u8*)block;
}

static u64 read_word() { return *(u64*)read_block(8); }

int main() {
  Launch& launch = *(Launch*)read_block(sizeof(Launch));
  launch.code = (Instruction*)read_block(launch.n_instructions * sizeof(Instruction));
  launch.registers = (u64*)read_block(launch.n_registers * 8);
  u8* const parameters = read_block(launch.parameter_bytes);
  launch.parameters = parameters;
  launch.memory = nullptr;
  launch.counters = nullptr;
  for (u64 buffers = read_word(); buffers; --buffers) {
    const u64 old_address = read_word(), new_address = (u64)read_block(read_word());
    for (u64 pointers = read_word(); pointers; --pointers) *(u64*)(parameters + read_word()) += new_address - old_address;
  }
  const char* const fault = run_launch(&launch);
  if (fault) fprintf(stderr, "%s\n", fault);
  return fault != nullptr;
}
