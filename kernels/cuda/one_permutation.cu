// One permutation hashing: one warp a row, coalesced reads of the ids, bin minima by atomicMin.
//
// Launch: 1-D blocks of whole warps, any grid; heads, then tails (see spans.cuh).
// Compiled for all that spans.cuh is, and:
//   MODE         COMPUTED  the computed permutation of the default universe, and fixed bins
//                SMALLER   the same for 2^24 to 2^31, which also take four rounds
//                ARRAY     the device-resident permutation array and fixed bins
//                GENERAL   the rest: more rounds, variable bins, or a single bin; `table` may be null
//   TEAM         a warp, or the block's size where a warp's own bins would leave room for too few warps
//   SHARED_BINS  1: n_bins words, rounded up to a multiple of 4, of dynamic shared memory for each team
//                0: straight into signatures, which start EMPTY

enum Mode { COMPUTED, SMALLER, ARRAY, GENERAL };

// Loads in flight in each lane, to cover the latency of memory. A stored value is a load too.
constexpr u32 UNROLL = MODE == GENERAL ? 2 : ZEROS == STORED ? 4 : 8;

struct Cell {
  u32 bin, value;
};

// The value still includes its bin's excess. A bad id reads the table's last entry, and Spans reports it.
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

// How many entries lie before the next edge of a 32-byte sector, in the narrower of the two arrays.
__device__ inline u32 before_sector_edge(const ID* id, const VALUE* value) {
  if (ZEROS == STORED && sizeof(VALUE) < sizeof(ID)) return -(u64)value % 32 / sizeof(VALUE);
  return -(u64)id % 32 / sizeof(ID);
}

// `signatures` points at this permutation's first bin in the first row.
extern "C" __global__ void one_permutation(const OFFSET* __restrict__ indptr, const ID* __restrict__ ids,
                                           const VALUE* __restrict__ values, const Bounds bounds, u32* flags,
                                           u32* signatures, u32 k, const Permutation p, const u32* __restrict__ table,
                                           u32 last_entry, const u32* __restrict__ excess) {
  extern __shared__ uint4 shared[];
  const u32 fours = (p.n_bins + 3) / 4;
  u32* const bins = (u32*)((char*)shared + worked_out(threadIdx.x / TEAM * fours * 16));
  const u32 lane = rank_in_team();
  const bool by_fours = !TAILS && !excess && (p.n_bins | (u32)(u64)signatures / 4) % 4 == 0;
  Spans spans(indptr, bounds, flags);
  const i64 n_spans = spans.count();
  if (TAILS && team_id() >= n_spans) return;
#pragma unroll 1
  for (u32 i = lane; SHARED_BINS && i < fours; i += TEAM) ((uint4*)bins)[i] = make_uint4(EMPTY, EMPTY, EMPTY, EMPTY);

  for (i64 number = team_id(); number < n_spans; number += team_count()) {
    const Span span = spans[number];
    if (TAILS && !span.length) continue;
    u32* const signature = (u32*)((char*)signatures + worked_out(span.row * k * 4));
    const auto add = [&](const Entry& entry) {
      const Cell cell = locate(entry.id, p, table, last_entry);
      const bool is_member = spans.is_member(entry);
      if (SHARED_BINS) atomicMin(bins + cell.bin, is_member ? cell.value : EMPTY);  // cheaper than a branch
      else if (is_member) atomicMin(signature + cell.bin, cell.value - (excess ? excess[cell.bin] : 0));
    };
    if (SHARED_BINS) sync_team();  // cleared

    const ID* id = ids + span.begin + lane;
    const VALUE* value = values + span.begin + lane;
    const auto skip = [&](u32 count) { id += count, value += count; };
    u32 left = span.length;
    if (left > 4 * TEAM) {
      // A long row first reads up to a sector's edge, or each of its loads would touch one sector too many.
      const u32 unaligned = before_sector_edge(id - lane, value - lane);
      if (lane < unaligned) add(Spans::load(id, value));
      skip(unaligned);
#pragma unroll 1
      for (left -= unaligned; left >= UNROLL * TEAM; left -= UNROLL * TEAM, skip(UNROLL * TEAM)) {
        Entry loaded[UNROLL];
#pragma unroll
        for (u32 i = 0; i < UNROLL; ++i) loaded[i] = Spans::load(id + i * TEAM, value + i * TEAM);
#pragma unroll
        for (u32 i = 0; i < UNROLL; ++i) add(loaded[i]);
      }
    }
#pragma unroll 1
    for (u32 i = lane; i < left; i += TEAM, skip(TEAM)) add(Spans::load(id, value));

    if (SHARED_BINS) {
      sync_team();  // filled
      if (by_fours) move_by_fours(bins, p.n_bins, signature);
      else move_by_ones(bins, p.n_bins, signature, excess);
    }
    if (!CHECKED) {
      sync_team();  // written
      if (any_in_team(spans.met_bad_id())) {
        for (u32 bin = lane; bin < p.n_bins; bin += TEAM) signature[bin] = EMPTY;
      }
    }
  }
  spans.report();
}
