// Searching a rounded index of weight_planes.h.
//
// Many queries meet a tile together. Each first adds up its lists there. The frequent parts bound what the planes could
// add, which rules out many blocks. The other blocks are then taken in turn, so that their planes stay in the cache.
// Once the planes can add little to any later row, a query leaves the tiles, and ends with its lists alone.
#pragma once

#include "../sorting.h"
#include "candidates.h"
#include "exact_block.h"
#include "plane_sums.h"

// A sum that cancels is +0, so this tells the rows that share no rare id.
constexpr u32 UNTOUCHED = 0x80000000;

template <bool IS_PRODUCT>
class RoundedSums {
 public:
  using Query = WeightedQuery<IS_PRODUCT>;

  RoundedSums(const WeightPlanes& index, const IdTable& table, const Workspace& workspace, const ResultHandler& handler,
              const Reach& reach, i64 n_queries)
      : index_(index),
        table_(table),
        workspace_(workspace),
        measure_(handler.measure),
        n_kept_(Candidates<IS_PRODUCT>::n_kept(handler, index.n_ranks())),
        n_results_(Reservoir::room_for(handler, index.labels.size)),
        most_queries_(max<i64>(1, min(min(MOST_QUERIES, n_queries), MOST_RESULTS / (n_results_ + 1)))),
        stride_(min(TILE, index.factors.size) + 16),
        members_(most_queries_),
        results_((most_queries_ + 1) * n_results_),
        candidates_(most_queries_ * Candidates<IS_PRODUCT>::room_for(n_kept_)),
        lower_bounds_(most_queries_ * n_kept_),
        sums_(most_queries_ * stride_),
        n_chunks_((index.n_planes + CHUNK - 1) / CHUNK),
        chunk_ends_(most_queries_ * (n_chunks_ + 1)),
        partial_sums_(n_chunks_ > 1 ? most_queries_ : 0),
        exact_block_(index, handler, reach) {}

  bool has_memory() const {
    return members_.data && results_.data && candidates_.data && lower_bounds_.data && sums_.data && chunk_ends_.data &&
           partial_sums_.data;
  }
  Span<Result> next_room() const { return share_of(results_, count_, n_results_); }
  i64 work() const { return work_; }

  // False if there is no memory.
  bool add(const Query& query, Span<const Term> terms) {
    const i64 room = n_terms_ + terms.size + 1;
    if (!terms_.reserve(room) || !cursors_.reserve(room + terms.size) || !pairs_.reserve(room)) return false;
    Member& member = members_[count_];
    member = {query, {}, n_terms_, terms.size, 0, 0, FrequentPart(IS_PRODUCT)};
    member.candidates = {share_of(candidates_, count_, Candidates<IS_PRODUCT>::room_for(n_kept_)),
                         share_of(lower_bounds_, count_, n_kept_)};
    memcpy(terms_.data + n_terms_, terms.data, terms.size * sizeof(Term));
    sort_out_terms(member);
    work_ +=
        16 * terms.size + member.n_postings + (member.n_planes ? query.end_rank() * (16 + member.n_planes) / 48 : 0);
    if (leaves_tiles(member, 0)) {
      finish(member);
      return true;
    }
    n_terms_ += terms.size;
    if (++count_ == most_queries_ || n_terms_ >= MOST_TERMS) flush();
    return true;
  }

  void flush() {
    const Span<Member> members = members_.part(0, count_);
    for (i64 tile = 0; tile < index_.tiles.size && count_; ++tile) {
      for (u16& count : n_visitors_) count = 0;
      for (i64 number = 0; number < count_; ++number) {
        Member& member = members[number];
        if (member.has_left || tile * TILE >= member.query.end_rank() || (tile && leaves_tiles(member, tile))) continue;
        meet_lists(member, number, tile);
      }
      for (i64 block = 0; block < TILE / BLOCK; ++block) meet_planes(tile, block);
    }
    for (Member& member : members) finish(member);
    count_ = n_terms_ = 0;
  }

 private:
  static constexpr i64 MOST_QUERIES = 256;         // of a batch
  static constexpr i64 MOST_TERMS = 1 << 20;       // of those, unless one alone has more
  static constexpr i64 MOST_RESULTS = 1 << 18;     // likewise
  static constexpr i64 CHUNK = (1 << 16) / BLOCK;  // planes of a block, which stay in the cache for all its visitors
  static constexpr i64 FEWEST_PREFETCHING = 24;    // visitors: fewer read too few of the planes
  static constexpr i64 LISTS_AHEAD = 8;
  static constexpr float SKIPPED_SHARE = 0.6;  // of what a row needs: more would let too many rows through
  static constexpr float HIGH_SHARE = 0.4;     // of the query's own size, from which long lists are skipped too

  // What is left of a list.
  struct Cursor {
    Home list;
    float weight;
  };

  // A query of the batch. Its cursors and its pairs start where its terms do.
  struct Member {
    Query query;
    Candidates<IS_PRODUCT> candidates;
    i64 first_term, n_terms;
    i64 n_lists, n_planes;
    FrequentPart frequent_part;
    i64 n_postings = 0;
    float frequent = 0;
    float whole = 0;        // its norm or size
    float list_error = 0;   // of a sum from the lists; for Tversky, as a share of it
    float plane_error = 0;  // of a sum from the planes
    float plane_unit = 0;
    i32 n_unbounded_tiles = 0;  // that it will meet before it looks at their bounds again
    bool has_left = false;
  };

  template <typename T>
  static INLINE Span<T> share_of(Span<T> all, i64 number, i64 size) {
    return all.part(number * size, (number + 1) * size);
  }
  INLINE Span<const Term> terms_of(const Member& member) const {
    return terms_.from(member.first_term).part(0, member.n_terms);
  }
  INLINE Span<Cursor> cursors_of(const Member& member) const {
    return cursors_.from(member.first_term).part(0, member.n_lists);
  }
  INLINE Span<PlanePair> pairs_of(const Member& member) const {
    return pairs_.from(member.first_term).part(0, (member.n_planes + 1) / 2);
  }

  static INLINE bool is_coarse(const Member& member) { return IS_PRODUCT && member.n_planes <= MOST_COARSE_PLANES; }

  void sort_out_terms(Member& member) {
    FrequentPart whole(IS_PRODUCT);
    for (const Term& term : terms_of(member)) {
      const Home home = index_.homes[term.number];
      const float weight = in_range(term.weight * member.query.unit());
      const bool is_plane = home.length == Home::IN_A_PLANE;
      whole.add(weight);
      member.frequent_part.add(weight * (float)is_plane);
      member.n_planes += is_plane;
      member.n_postings += is_plane ? 0 : home.length;
      cursors_[member.first_term + member.n_lists] = {home, weight};
      member.n_lists += !is_plane;
    }
    member.frequent = member.frequent_part.bound();
    member.whole = whole.bound();
    member.list_error = (float)(member.n_lists + 16) * 0x1p-23f;
  }

  // Half a step of each of the query's weights meets a row's weight, and the other way round.
  void round_planes(Member& member, i64 number, double step) {
    const Span<PlanePair> pairs = pairs_of(member);
    const Span<u32> ends = share_of(chunk_ends_, number, n_chunks_ + 1);
    ends.fill(0);
    for (const Term& term : terms_of(member)) {
      const Home home = index_.homes[term.number];
      if (n_chunks_ > 1 && home.length == Home::IN_A_PLANE) ++ends[home.start / CHUNK + 1];
    }
    u32 n_before = 0;
    for (u32& end : ends.from(1)) end = (n_before += end) - end;
    double total = 0;
    if (pairs.size) pairs[pairs.size - 1] = {};
    for (const Term& term : terms_of(member)) {
      const Home home = index_.homes[term.number];
      if (home.length != Home::IN_A_PLANE) continue;
      const double weight = in_range(term.weight * member.query.unit());
      const u32 position = ends[home.start / CHUNK + 1]++;
      pairs[position / 2].offsets[position % 2] = home.start * BLOCK;
      pairs[position / 2].weights[position % 2] = (short)nearest_step(min(weight / step, PLANE_STEPS));
      total += magnitude(weight);
    }
    const double n = (double)member.n_planes;
    member.plane_unit = (float)(IS_PRODUCT ? step * step : step);
    member.plane_error = (float)(IS_PRODUCT ? 0.51 * step * (total + square_root(n) + n * step) : 0.52 * step * n);
    if (is_coarse(member)) member.plane_error += (float)(0.51 * (n + 1) * COARSE_STEP * step * step);
  }

  // A sum from the lists, with its rounding error. It stays 0 where there is none.
  template <typename Bound>
  static INLINE Bound with_error(const Member& member, Bound sum) {
    if constexpr (!IS_PRODUCT)
      return sum * (1 + member.list_error);
    else if constexpr (sizeof sum == sizeof(float))
      return sum + member.list_error;
    else
      return sum + (Floats)((Integers)((Words)sum != UNTOUCHED) & (Integers)(Floats{} + member.list_error));
  }

  template <typename Bound>
  static INLINE Bound most_from(float ours, Bound theirs) {
    if constexpr (IS_PRODUCT) return ours * theirs;
    return theirs < ours ? theirs : Bound{} + ours;
  }

  INLINE void add_candidate(Member& member, i64 rank, double least, double most) {
    // A weight below LEAST_BOUND was raised to it.
    least -= 2 * LEAST_BOUND * (double)member.n_terms;
    if (member.candidates.add(index_, measure_, member.query, rank, least, most) &&
        !member.candidates.prune(member.query)) {
      has_met_ties_ = true;
      compare(member);
    }
  }

  void compare(Member& member) {
    work_ += member.candidates.compare(index_, table_, member.query, terms_of(member), workspace_.weights);
  }

  void finish(Member& member) {
    member.candidates.prune(member.query);
    compare(member);
    member.query.reservoir().finish(share_of(results_, most_queries_, n_results_));
  }

  // Adds up the lists in a tile, and notes the blocks whose planes may matter.
  __attribute__((noinline)) void meet_lists(Member& member, i64 number, i64 tile) {
    const WeightTile& bounds = index_.tiles[tile];
    const Query& query = member.query;
    if (!IS_PRODUCT) {
      const float most = min(member.whole, bounds.largest_factor * (1 + 0x1p-16f) + 0x1p-20f);
      if (most < query.least_shared(bounds.least_factor)) return;
    }
    if (!IS_PRODUCT || !tile) round_planes(member, number, bounds.step);
    const i64 first = tile * TILE;
    const i64 count = min(TILE, query.end_rank() - first);
    const Span<float> sums = share_of<float>(sums_, number, stride_).part(0, (count + BLOCK - 1) / BLOCK * BLOCK);
    for (const Cursor& cursor : cursors_of(member).part(0, min(LISTS_AHEAD, member.n_lists))) expect(cursor);
    sums.fill(-0.0f);
    add_lists(cursors_of(member), first, first + count, sums);
    // Where the bounds rule out few blocks, looking at them costs more than it saves.
    const bool looks = member.n_unbounded_tiles-- <= 0;
    i64 n_ruled_out = 0;
    for (i64 block = 0; block < sums.size / BLOCK; ++block) {
      const bool visits = !looks || may_matter(member, first + block * BLOCK, &sums[block * BLOCK]);
      visitors_[block][n_visitors_[block]] = number;
      n_visitors_[block] += visits;
      n_ruled_out += !visits;
    }
    if (looks) member.n_unbounded_tiles = 8 * n_ruled_out < sums.size / BLOCK ? 4 : 0;
  }

  // Whether a block may matter, by its sums from the lists and the most that the planes could add.
  INLINE bool may_matter(const Member& member, i64 first, const float* sums) const {
    Integers any = {};
    for (i64 row = 0; row < BLOCK; row += LANES) {
      const Floats from_planes = most_from(member.frequent, load<Floats>(&index_.frequent[first + row]));
      any |= member.query.may_matter(first + row, with_error(member, load<Floats>(sums + row)) + from_planes);
    }
    return bits_of(any);
  }

  INLINE void expect(const Cursor& cursor) const {
    for (i64 ahead = 0; ahead < 64; ahead += 16) {
      prefetch(index_.postings.data, cursor.list.start + ahead);
      prefetch(index_.posting_weights.as<const float>().data, cursor.list.start + ahead);
    }
  }

  INLINE void add_lists(Span<Cursor> cursors, i64 first, i64 end, Span<float> sums) const {
    const Span<const u32> ranks = index_.postings;
    const Span<const float> weights = index_.posting_weights.as<const float>();
    for (i64 i = 0; i < cursors.size; ++i) {
      if (i + LISTS_AHEAD < cursors.size) expect(cursors[i + LISTS_AHEAD]);
      Home list = cursors[i].list;
      if (!list.length) continue;
      if (!IS_PRODUCT && ranks[list.start] < first) list = index_.between(list, first, index_.n_ranks());
      const float weight = cursors[i].weight;
      const i64 stop = (i64)list.start + list.length;
      i64 next = list.start;
      const auto add = [&](i64 posting) {
        sums[ranks[posting] - first] += combined<IS_PRODUCT>(weight, weights[posting]);
      };
      for (; next + 4 <= stop && ranks[next + 3] < end; next += 4) {
        for (i64 step = 0; step < 4; ++step) add(next + step);
      }
      for (; next < stop && ranks[next] < end; ++next) add(next);
      cursors[i].list = {(u32)next, (u32)(stop - next)};
    }
  }

  // The planes are read from memory once for all the visitors, who each ask for a share of the next chunk meanwhile.
  __attribute__((noinline)) void meet_planes(i64 tile, i64 block) {
    const i64 first = tile * TILE + block * BLOCK;
    const i64 n_visitors = n_visitors_[block];
    if (!n_visitors) return;
    const u16* const planes = index_.planes.from(first * index_.n_planes).part(0, index_.n_planes * BLOCK).data;
    const i64 n_ahead = min(CHUNK, index_.n_planes) * BLOCK;
    const i64 n_each = n_visitors < FEWEST_PREFETCHING ? 0 : n_ahead / n_visitors + 1;
    for (i64 chunk = 0; chunk < n_chunks_; ++chunk) {
      const u16* const next = planes + min((chunk + 1) * CHUNK, index_.n_planes) * BLOCK;
      for (i64 visitor = 0; visitor < n_visitors; ++visitor) {
        for (i64 i = 0; i < n_each; i += 32) prefetch_far(next, visitor * n_each + i);
        const i64 number = visitors_[block][visitor];
        const Span<const u32> ends = share_of(chunk_ends_, number, n_chunks_ + 1).from(chunk);
        const Span<const PlanePair> pairs = pairs_of(members_[number]).part((ends[0] + 1) / 2, (ends[1] + 1) / 2);
        const float* const sums = &sums_[number * stride_ + block * BLOCK];
        if (chunk + 1 == n_chunks_) {
          const i64 later = visitors_[block][min(visitor + 2, n_visitors - 1)];
          for (i64 row = 0; row < BLOCK; row += 16) prefetch(sums_.data, later * stride_ + block * BLOCK + row);
        }
        BlockSums added = chunk ? partial_sums_[visitor] : BlockSums{};
        added = is_coarse(members_[number]) ? add_planes_coarsely(added, planes, pairs)
                                            : add_planes<IS_PRODUCT>(added, planes, pairs);
        if (chunk + 1 < n_chunks_) {
          partial_sums_[visitor] = added;
        } else {
          look_at(members_[number], first, sums, added);
        }
      }
    }
  }

  // Most blocks fail a looser bound already, which takes half the instructions.
  INLINE void look_at(Member& member, i64 first, const float* sums, const BlockSums& from_planes) {
    const float error = member.plane_error + (IS_PRODUCT ? member.list_error : 0);
    Floats added[BLOCK_VECTORS];
    Floats most[BLOCK_VECTORS];
    for (i64 vector = 0; vector < BLOCK_VECTORS; ++vector) {
      const auto listed = load<Floats>(sums + vector * LANES);
      added[vector] = __builtin_convertvector(from_planes.vectors[vector], Floats) * member.plane_unit;
      most[vector] = (IS_PRODUCT ? listed : with_error(member, listed)) + added[vector] + error;
    }
    if (__builtin_expect(member.query.any_may_matter(first, most), 0)) add_candidates(member, first, sums, added);
  }

  __attribute__((noinline)) void add_candidates(Member& member, i64 first, const float* sums, const Floats* added) {
    Floats most[BLOCK_VECTORS];
    for (i64 vector = 0; vector < BLOCK_VECTORS; ++vector) {
      const Floats rounded = added[vector] + member.plane_error;
      const Floats bound = most_from(member.frequent, load<Floats>(&index_.frequent[first + vector * LANES]));
      most[vector] = with_error(member, load<Floats>(sums + vector * LANES)) + (rounded < bound ? rounded : bound);
    }
    if (has_met_ties_ && compares_block(member, first, most)) return;
    for (i64 vector = 0; vector < BLOCK_VECTORS; ++vector) {
      u64 lanes = bits_of(member.query.may_matter(first + vector * LANES, most[vector]));
      for (; lanes; lanes &= lanes - 1) {
        const int lane = trailing_zeros(lanes);
        const i64 row = vector * LANES + lane;
        if (first + row >= member.query.end_rank()) return;
        const double least = least_of(member, sums[row]) + added[vector][lane] - member.plane_error;
        add_candidate(member, first + row, least, most[vector][lane]);
      }
    }
  }

  bool compares_block(Member& member, i64 first, const Floats* most) {
    i64 n_candidates = 0;
    for (i64 vector = 0; vector < BLOCK_VECTORS; ++vector) {
      n_candidates += count_ones(bits_of(member.query.may_matter(first + vector * LANES, most[vector])));
    }
    if (!exact_block_.takes(first, n_candidates)) return false;
    exact_block_.offer(member.query, terms_of(member));
    work_ += BLOCK * (32 + member.n_terms) / 16;
    return true;
  }

  static INLINE double least_of(const Member& member, float sum) { return 2.0 * sum - with_error(member, sum); }

  // Searches from a tile on by the lists alone, if the planes could add too little there to be worth their while.
  bool leaves_tiles(Member& member, i64 tile) {
    const i64 first = tile * TILE;
    const float needed = member.query.least_shared(IS_PRODUCT ? 1 - 0x1p-16f : 0);
    const float most_frequent = index_.tiles[tile].most_frequent;
    if (most_from(member.frequent, most_frequent) > SKIPPED_SHARE * needed) return false;
    Span<Cursor> cursors = cursors_of(member);
    FrequentPart skipped = member.frequent_part;
    i64 n_postings = member.n_postings;
    if (!tile && needed >= HIGH_SHARE * member.whole) {
      sort_by(cursors, cursors_.from(member.first_term + member.n_terms),
              [](Cursor cursor) { return cursor.list.length; });
      for (; cursors.size; --cursors.size) {
        FrequentPart more = skipped;
        more.add(cursors[cursors.size - 1].weight);
        if (more.bound() > SKIPPED_SHARE * needed) break;
        skipped = more;
        n_postings -= cursors[cursors.size - 1].list.length;
      }
    }
    if (n_postings * RANKS_PER_LISTED_POSTING > index_.n_ranks()) return false;
    const float most_skipped =
        cursors.size < member.n_lists ? skipped.bound() : most_from(member.frequent, most_frequent);
    meet_lists_alone(member, cursors, first, most_skipped);
    return member.has_left = true;
  }

  __attribute__((noinline)) void meet_lists_alone(Member& member, Span<Cursor> cursors, i64 first, float most_skipped) {
    const Span<float> sums = workspace_.bounds;
    const Span<const float> weights = index_.posting_weights.as<const float>();
    for (const Cursor& cursor : cursors) prefetch(index_.postings.data, cursor.list.start);
    for (Cursor& cursor : cursors) {
      if (cursor.list.length) cursor.list = index_.between(cursor.list, first, member.query.end_rank());
      const float weight = cursor.weight;
      const float* theirs = weights.data + cursor.list.start;
      for (const u32 rank : index_.ranks_of(cursor.list)) sums[rank] += combined<IS_PRODUCT>(weight, *theirs++);
    }
    for (const Cursor& cursor : cursors) add_listed(member, index_.ranks_of(cursor.list), most_skipped);
  }

  // As ExactSums::offer_listed, where the query may also share `most_skipped` in ids that were not added up.
  INLINE void add_listed(Member& member, Span<const u32> ranks, float most_skipped) {
    const Span<float> sums = workspace_.bounds;
    for (i64 first = 0; first < ranks.size; first += 64) {
      const Span<const u32> some = ranks.part(first, min(first + 64, ranks.size));
      float shared[64 + LANES];
      store(shared + some.size, Floats{});
      for (i64 i = 0; i < some.size; ++i) {
        shared[i] = sums[some[i]];
        sums[some[i]] = -0.0f;
      }
      const auto most_of = [&](i64 position) {
        const auto sum = load<Floats>(shared + position);
        return (Words)sum == UNTOUCHED ? Floats{} : with_error(member, sum) + most_skipped;
      };
      u64 rows = member.query.which_may_matter(some, most_of);
      for (u64 left = rows; left; left &= left - 1) index_.expect(some[trailing_zeros(left)]);
      for (; rows; rows &= rows - 1) {
        const float sum = shared[trailing_zeros(rows)];
        const double least = least_of(member, sum) - (IS_PRODUCT ? most_skipped : 0);
        add_candidate(member, some[trailing_zeros(rows)], least, with_error(member, sum) + most_skipped);
      }
    }
  }

  const WeightPlanes& index_;
  const IdTable& table_;
  const Workspace& workspace_;
  const Measure measure_;
  const i64 n_kept_;     // lower bounds of a query
  const i64 n_results_;  // in a query's reservoir
  const i64 most_queries_;
  const i64 stride_;  // of a query's sums, padded so that the queries' lie in different sets of the cache
  const Scratch<Member> members_;
  const Scratch<Result> results_;  // each query's room, and a spare one
  const Scratch<Candidate> candidates_;
  const Scratch<double> lower_bounds_;
  const Scratch<float> sums_;
  const i64 n_chunks_;
  const Scratch<u32> chunk_ends_;  // for each query, how many of its planes come before each chunk
  const Scratch<BlockSums> partial_sums_;
  ExactBlock<IS_PRODUCT> exact_block_;
  bool has_met_ties_ = false;  // whether some query's candidates were too alike to prune
  Scratch<Term> terms_{0};
  Scratch<Cursor> cursors_{0};
  Scratch<PlanePair> pairs_{0};
  u16 visitors_[TILE / BLOCK][MOST_QUERIES + 1];  // for each block of the tile, the queries that need its planes
  u16 n_visitors_[TILE / BLOCK];
  i64 count_ = 0;
  i64 n_terms_ = 0;
  i64 work_ = 0;
};
