// A PTX interpreter. ptx.py decodes a kernel into Instructions; every operand is a slot in a thread's register file.
#pragma once
#include <cstdint>
#include <string>
#include <vector>

using u8 = uint8_t;
using u32 = uint32_t;
using u64 = uint64_t;
using i64 = int64_t;

// ptx.py reads these four lists from this file.
enum Op : u8 {
  MOV, ADD, SUB, MAD, MAD_HI, MAD_WIDE, DIV, REM, MIN, MAX, ABS, NEG, AND, OR, XOR, NOT, SHL, SHR, FUNNEL_LEFT,
  FUNNEL_RIGHT, BFE, BFI, PRMT, POPC, CLZ, SHIFT_TO_TOP, BREV, COMPARE, SELECT, TO_FLOAT, TO_GENERIC, FROM_GENERIC,
  F_ADD, F_SUB, F_MUL, F_DIV, F_FMA, F_MIN, F_MAX, F_ABS, F_NEG, F_SQRT, F_RCP, F_COMPARE, F_CONVERT, F_TO_INT,
  LOAD, STORE, ATOMIC, BRANCH, EXIT, TRAP,
  SYNC_BLOCK, SYNC_WARP, SHUFFLE, VOTE
};
enum Mode : u8 {
  NONE, ATOMIC_ADD, ATOMIC_MIN, ATOMIC_MAX, ATOMIC_AND, ATOMIC_OR, ATOMIC_XOR, ATOMIC_EXCH, ATOMIC_CAS,
  IDX, UP, DOWN, BFLY, BALLOT, ANY, ALL, RNI, RZI, RMI, RPI, NC, VOLATILE
};
enum Space : u8 { GENERIC, GLOBAL, SHARED, LOCAL, PARAM };
enum Special : u8 {
  ALWAYS, DISCARD, TID_X, TID_Y, TID_Z, NTID_X, NTID_Y, NTID_Z, CTAID_X, CTAID_Y, CTAID_Z, NCTAID_X, NCTAID_Y,
  NCTAID_Z, LANEID, LOCAL_BASE
};

// A comparison's mode is the set of outcomes that make it true.
enum Outcome : u8 { LESS = 1, EQUAL = 2, GREATER = 4, UNORDERED = 8 };

struct Instruction {
  Op op;
  u8 mode, bits, is_signed, result_bits, result_signed, space, negated;
  u32 guard, result, second_result, a, b, c, d;
  u8 alignment, element;  // a vector access is an Instruction for each element
  uint16_t block_scoped;  // of an atomic
  i64 offset;  // of an address, or a branch's target
};

struct Range {
  u64 begin, end;
};

enum Kind : u64 { READ, WRITTEN, READ_AS_CONSTANT };

struct Use {
  u64 begin, end;
  Kind kind;
};

struct Counters {
  u64 warp_instructions, lane_instructions, load_sectors, store_sectors, shared_atomics, global_atomics, distinct_sectors;
  u64 busiest_warp, load_waits;
};

struct Launch {
  const Instruction* code;
  const u64* registers;  // the initial file, which holds the constants
  const u8* parameters;
  const Range* memory;  // the device's allocations, sorted; null leaves all bounds checking to a sanitizer
  Counters* counters;   // null unless counting
  u64 n_instructions, n_registers, parameter_bytes, n_ranges, shared_bytes, local_bytes, seed, grid[3], block[3];
  u64 first_block;  // those before it are not run
};

struct Thread {
  u64* registers;
  u32 pc, index;
  bool exited;
};

struct Fault {
  std::string message;
};

class Profile;
class Footprint;

struct Block {
  const Launch& launch;
  u8* shared;
  std::vector<Range>& last_hit;  // for each instruction, the allocation that it used last
  Profile* profile;
  Footprint& footprint;
};

// execute.cpp: run a thread until it exits, or up to an instruction that waits for other threads.
void run_thread(Block& block, Thread& thread);

// access.cpp: all of a kernel's memory accesses, and so the only file that the sanitizers instrument.
u64 load(u64 address, u32 bytes);
u32 load_relaxed(u64 address);
void store(u64 address, u32 bytes, u64 value);
u64 read_modify_write(u64 address, const Instruction& instruction, u64 operand, u64 replacement);

// schedule.cpp: returns null, or what went wrong.
extern "C" const char* run_launch(const Launch* launch);
extern "C" const Use* latest_uses(u64* count);

inline u64 extended(u64 value, u32 bits, bool is_signed) {
  const u64 mask = ~0ull >> (64 - bits), sign = (u64)is_signed << (bits - 1);
  return ((value & mask) ^ sign) - sign;
}
