// One permutation hashing: one warp a row, coalesced reads of the ids, bin minima by atomicMin.
//
// Launch: 1-D blocks of whole warps, any grid; once with tails = 0 and once with tails = 1 (see common.cuh).
// Compiled for:
//   ID           u32 or u64
//   MODE         COMPUTED  the computed permutation of the default universe, and fixed bins
//                SMALLER   the same for 2^24 to 2^31, which also take four rounds
//                ARRAY     the device-resident permutation array and fixed bins
//                GENERAL   the rest: more rounds, variable bins, or a single bin; `table` may be null
//   SHARED_BINS  1: n_bins words of dynamic shared memory a warp. 0: straight into signatures, which start EMPTY.

enum Mode { COMPUTED, SMALLER, ARRAY, GENERAL };

// Loads in flight in each lane. Eight cover the latency of memory even at the 10 warps a multiprocessor that 4096
// bins leave room for.
constexpr u32 UNROLL = MODE == GENERAL ? 2 : 8;

struct Cell {
  u32 bin, value;
};

// permute() for a universe of 2^32, with all but the keys compiled in.
__device__ inline u32 four_rounds(u32 word, const u32* addends) {
  const u32 multipliers[4] = {0x9e3779b1u, 0x85ebca6bu, 0xc2b2ae35u, 0x6a09e667u};
#pragma unroll
  for (u32 round = 0; round < 4; ++round) {
    word = word * multipliers[round] + addends[round];
    word ^= word >> 16;
  }
  return word;
}

// The value still includes its bin's excess. A bad id reads the table's last entry, and IdBound reports it.
__device__ inline Cell locate(ID wide_id, const Permutation& p, const u32* __restrict__ table, u32 last_entry) {
  const u32 id = MODE == SMALLER ? wide_id : fold(wide_id, p);  // there, an id that needs folding is a bad one
  if (MODE == COMPUTED || MODE == SMALLER) {
    const u32 word = MODE == COMPUTED ? four_rounds(id, p.addends) : permute<4>(id, p), bin = __umulhi(word, p.n_bins);
    return {bin, (MODE == COMPUTED ? word : word >> p.lower_by) + bin * p.minus_width};
  }
  const u32 position = MODE == ARRAY || table ? table[min(id, last_entry)] : permute<24>(id, p) >> p.lower_by;
  const u32 bin = MODE == GENERAL && p.variable ? __umulhi(four_rounds(position, p.bin_addends), p.n_bins)
                                                : position * p.bin_whole + (u32)__umul64hi(position, p.bin_fraction);
  const u32 value = position + bin * p.minus_width;
  return {bin, MODE == GENERAL ? min(value, EMPTY - 1) : value};
}

// Hides how an offset was made, or the compiler would add its parts up again for each id.
__device__ inline u32 worked_out(u32 offset) {
  asm("" : "+r"(offset));
  return offset;
}
__device__ inline i64 worked_out(i64 offset) {
  asm("" : "+l"(offset));
  return offset;
}

extern "C" __global__ void one_permutation(const i64* __restrict__ indptr, const ID* __restrict__ ids, i64 n_rows,
                                           u32 tails, u64 limit, u32* flags, u32* signatures, u32 k, u32 first_bin,
                                           const Permutation p, const u32* __restrict__ table, u32 last_entry,
                                           const u32* __restrict__ excess) {
  extern __shared__ u32 shared[];
  u32* const bins = (u32*)((char*)shared + worked_out(threadIdx.x / WARP * p.n_bins * 4));
  const u32 lane = lane_id();
  const i64 n_spans = span_count(indptr, n_rows, tails, flags);
  IdBound bound;

  for (i64 number = warp_id(); number < n_spans; number += warp_count()) {
    const Span span = find_span(indptr, n_rows, number, tails, flags);
    if (tails && !span.length) continue;
    u32* const signature = (u32*)((char*)signatures + worked_out((span.row * k + first_bin) * 4));
    const auto add = [&](ID id) {
      bound.see(id);
      const Cell cell = locate(id, p, table, last_entry);
      if (SHARED_BINS) atomicMin(bins + cell.bin, cell.value);
      else atomicMin(signature + cell.bin, cell.value - (excess ? excess[cell.bin] : 0));
    };

    if (SHARED_BINS) {
      for (u32 bin = lane; bin < p.n_bins; bin += WARP) bins[bin] = EMPTY;
      __syncwarp();  // cleared
    }

    // A long row first reads up to a 32-byte sector's edge, or each of its loads would touch one sector too many.
    const ID* next = ids + span.begin + lane;
    const u32 unaligned = span.length > 4 * WARP ? (u32)(-(u64)(ids + span.begin) % 32 / sizeof(ID)) : 0;
    if (lane < unaligned) add(*next);
    next += unaligned;
    const u32 left = (span.length - unaligned) % (UNROLL * WARP);
    const ID* const rest = next + (span.length - unaligned - left);
#pragma unroll 1
    for (; next != rest; next += UNROLL * WARP) {
      ID loaded[UNROLL];
#pragma unroll
      for (u32 i = 0; i < UNROLL; ++i) loaded[i] = next[i * WARP];
#pragma unroll
      for (u32 i = 0; i < UNROLL; ++i) add(loaded[i]);
    }
#pragma unroll 1
    for (u32 i = lane; i < left; i += WARP, next += WARP) add(*next);

    if (SHARED_BINS) {
      __syncwarp();  // filled
      for (u32 bin = lane; bin < p.n_bins; bin += WARP) {
        u32 value = bins[bin];
        if (excess && value != EMPTY) value -= excess[bin];
        if (!tails) signature[bin] = value;
        else if (value != EMPTY) atomicMin(signature + bin, value);
      }
    }
  }
  bound.report(limit, flags);
}
