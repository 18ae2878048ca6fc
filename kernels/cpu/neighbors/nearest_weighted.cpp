// Exact search in the lists of postings.h. A list is left where the rests can add no more than a share of what a row
// needs. So a row that qualifies has gathered all but that share, and only such rows are compared with the query.

#include "result_handler.h"
#include "postings.h"
#include "../sorting.h"

namespace {

constexpr double SKIPPED_SHARE = 0.25;
constexpr i64 ID_WORK = 16;  // to look up and sort an id of a query, where a posting is 1

struct Gathered {
  u32 query;  // the sum is 0 unless this is the current one
  float sum;
};

// One thread's, and zeros at first. It outlives a call, so that a single query need not clear it.
struct Workspace {
  Span<Gathered> gathered;  // for each position, and then one that counts the queries
  Span<double> weights;     // the query's, for each number
  i64 most_work;            // of one call, in postings, weights and positions of a list: it then takes no further query
  Span<i64> n_searched;     // one number, of the queries that the latest call took

  void read(Arguments& in) {
    in.read(gathered, weights, most_work, n_searched);
    in.require(n_searched.size == 1);
  }

  u32 next_query() const {
    u32& count = gathered[gathered.size - 1].query;
    if (count == ~0u) gathered.fill({});
    return ++count;
  }
};

struct Term {
  u32 number;
  PostingList list;
  float weight;
  double rest;
  double rest_after;  // of the later terms alone
};

template <bool IS_COSINE>
class Search {
 public:
  Search(const Postings& index, const IdSlots& slots, const Workspace& workspace, const ResultHandler& handler)
      : index_(index), slots_(slots), workspace_(workspace), handler_(handler) {}

  i64 n_pairs() const { return handler_.n_pairs; }
  bool is_spent() const { return work_ >= workspace_.most_work; }

  // Of the rows with labels before `end_label`. False if there is no memory.
  template <typename Id>
  bool run(i64 list_number, i64 self_label, i64 end_label, Span<const Id> ids, Span<const double> weights) {
    if (!terms_.reserve(2 * ids.size) || !known_.reserve(ids.size)) return false;
    list_number_ = list_number;
    self_label_ = handler_.skips_self ? self_label : -1;
    end_label_ = end_label;
    const Span<Term> terms = terms_of(ids, weights);
    const u32 query = workspace_.next_query();
    slack_ = max(0.0, 1 - (double)(terms.size + 8) * 0x1p-22);
    update_threshold();
    for (const Term& term : terms) prefetch(index_.postings.data, term.list.start);
    for (const Term& term : terms) scan(term, query);
    work_ += ID_WORK * ids.size;
    for (const Term& term : terms) workspace_.weights[term.number] = 0;
    return true;
  }

 private:
  template <typename T>
  static INLINE T combined(T a, T b) {
    return IS_COSINE ? a * b : min(a, b);
  }

  // Those that some row has, the rarest first.
  template <typename Id>
  Span<Term> terms_of(Span<const Id> ids, Span<const double> weights) {
    for (const u64 id : ids) prefetch(slots_.data, slots_.start_of(id));
    const double scale = IS_COSINE ? scale_for_cosine(weights) : 1;
    size_ = 0;
    n_known_ = 0;
    for (i64 i = 0; i < ids.size; ++i) {
      const double weight = weights[i] * scale;
      size_ += IS_COSINE ? weight * weight : weight;
      if (const u32 number = slots_.slot_of(ids[i]).number) {
        workspace_.weights[number - 1] = weight;
        known_[n_known_] = number - 1;
        terms_[n_known_++] = {number - 1, index_.lists[number - 1], 0, 0, 0};
      }
    }
    const Span<Term> terms = terms_.part(0, n_known_);
    sort_by(terms, terms_.from(n_known_), [](const Term& term) { return ~term.list.start; });
    unit_ = index_.unit_for(size_);
    double rest = 0;
    for (i64 i = terms.size - 1; i >= 0; --i) {
      const double weight = terms[i].weight = Bound::of(workspace_.weights[terms[i].number] * unit_).value();
      terms[i].rest_after = i + 1 < terms.size ? terms[i + 1].rest : 0;
      rest += IS_COSINE ? weight * weight : weight;
      terms[i].rest = IS_COSINE ? square_root(rest) : rest;
    }
    return terms;
  }

  // What a row of that size must share, in the units of the bounds, and a little less.
  INLINE double needed(const Measure& measure, double size) const {
    if (IS_COSINE) return slack_ * threshold_.similarity;
    return slack_ * shared_for(measure, threshold_.similarity, min(size_ * unit_, 0x1p200), size * unit_);
  }

  void update_threshold() {
    threshold_ = handler_.threshold_of(list_number_);
    // For a row that lies inside the query.
    least_ = needed({handler_.measure.alpha, 0, handler_.measure.gamma, 0, 0}, 0);
    skipped_ = SKIPPED_SHARE * least_;
    enough_ = (float)min((1 - SKIPPED_SHARE) * least_, 0x1p100);
  }

  // The bits of the highest rest at which the term's list can be left.
  INLINE u32 last_rest(const Term& term) const {
    if (!IS_COSINE && term.rest <= skipped_) return 0xffff;
    const float rest = (float)min(IS_COSINE ? skipped_ / term.rest : skipped_, 0x1p100);
    return load<u32>(&rest) >> 16;
  }

  // What the row may still gather. It was in every earlier list that has it, since rests only fall.
  static INLINE double most_after(const Term& term, Posting posting) {
    const double rest = posting.rest.value();
    const double weight = posting.weight.value();
    return combined(term.rest_after, IS_COSINE ? square_root(rest * rest - weight * weight) : rest - weight);
  }

  INLINE void scan(const Term& term, u32 query) {
    const Span<Gathered> gathered = workspace_.gathered;
    const float weight = term.weight;
    u32 last = last_rest(term);
    float enough = enough_;
    work_ += term.list.length;
    for (const Posting posting : index_.postings.from(term.list.start).part(0, term.list.length)) {
      if (posting.rest.bits <= last) break;
      Gathered& so_far = gathered[posting.position];
      const u32 before = load<u32>(&so_far.sum) & -(u32)(so_far.query == query);
      so_far = {query, load<float>(&before) + combined(weight, posting.weight.value())};
      if (__builtin_expect(so_far.sum < enough, 1)) continue;
      const double most = so_far.sum + most_after(term, posting);
      if (most < least_) continue;
      look_at(index_.rows[posting.position], most, so_far.sum);
      last = last_rest(term);
      enough = enough_;
    }
  }

  __attribute__((noinline)) void look_at(const WeightedRow& row, double most, float& sum) {
    if (!IS_COSINE && min(most, sum / (1 - SKIPPED_SHARE)) < needed(handler_.measure, row.size)) return;
    sum = -__builtin_inff();  // so that it is compared once
    work_ += min<i64>(row.length, 32 * n_known_);
    const double similarity = min(1.0, similarity_of(shared_with(row), row.size));
    if (!(similarity > 0)) return;
    for (const WeightedRow* copy = &row; copy->label < end_label_; copy = &index_.rows[copy->next_copy]) {
      if (!comes_before(similarity, copy->label, threshold_.similarity, threshold_.row)) return;
      work_ += handler_.rows.n_columns;
      if (copy->label != self_label_ && handler_.add_result(list_number_, copy->label, similarity)) update_threshold();
      if (!copy->next_copy) return;
    }
  }

  // As Measure.value in gpuoph/_core/measures.py: a power of two keeps Tversky's terms in range, and rounds nothing.
  INLINE double similarity_of(double shared, double row_size) const {
    const Measure& measure = handler_.measure;
    if (IS_COSINE) return value_of(measure, shared, size_, row_size);
    const double a = measure.alpha > 0 ? size_ : shared;
    const double b = measure.beta > 0 ? row_size : shared;
    const double scale = scale_for(max(a, b));
    return value_of(measure, shared * scale, a * scale, b * scale);
  }

  // Added up in order of id, as every back end does.
  INLINE double shared_with(const WeightedRow& row) const {
    const Span<const u32> members = index_.members.from(row.begin).part(0, row.length);
    const Span<const double> weights = index_.weights.from(row.begin);
    double shared = 0;
    if (members.size <= 32 * n_known_) {
      for (i64 i = 0; i < members.size; ++i) shared += combined(workspace_.weights[members[i]], weights[i]);
      return shared;
    }
    for (const u32 number : known_.part(0, n_known_)) {
      i64 position = 0;
      for (i64 count = members.size; count > 1; count -= count / 2) {
        position += index_.ids[members[position + count / 2]] <= index_.ids[number] ? count / 2 : 0;
      }
      if (members[position] == number) shared += combined(workspace_.weights[number], weights[position]);
    }
    return shared;
  }

  const Postings index_;
  const IdSlots slots_;
  const Workspace workspace_;
  ResultHandler handler_;
  Scratch<Term> terms_{0};
  Scratch<u32> known_{0};  // the terms' numbers, in order of id
  i64 n_known_ = 0;
  i64 work_ = 0;
  i64 list_number_ = 0;
  i64 self_label_ = 0;
  i64 end_label_ = 0;
  double size_ = 0;
  double unit_ = 0;
  double slack_ = 0;  // for the rounding of sums
  ResultHandler::Threshold threshold_ = {};
  double least_ = 0;
  double skipped_ = 0;
  float enough_ = 0;
};

// `labels` are the queries' own. With `only_earlier`, a query meets the rows of lower labels. Returns the number of
// pairs, as ResultHandler counts them.
i64 nearest_weighted(const SomeRows& asked, Span<const double> weights, Span<const i64> labels,
                     Span<const i64> list_numbers, bool only_earlier, const IdSlots& slots, const Postings& index,
                     const Workspace& workspace, const ResultHandler& handler) {
  REQUIRE(list_numbers.size == asked.rows.size && labels.size == list_numbers.size && handler.has_lists(list_numbers));
  REQUIRE(weights.size == asked.ids.size && index.is_cosine == (handler.measure.kind == Measure::COSINE));
  REQUIRE(workspace.gathered.size == index.rows.size + 1 && workspace.weights.size == index.ids.size);
  const auto search_with = [&](auto&& search) {
    return asked.ids.visit([&](auto ids) -> i64 {
      i64& query = workspace.n_searched[0];
      for (query = 0; query < list_numbers.size && !search.is_spent(); ++query) {
        asked.expect(query);
        const i64 start = asked.start(query);
        const i64 end = asked.end(query);
        const i64 end_label = only_earlier ? labels[query] : ~0ull >> 1;
        if (!search.run(list_numbers[query], labels[query], end_label, ids.part(start, end),
                        weights.part(start, end))) {
          return NO_MEMORY;
        }
      }
      return search.n_pairs();
    });
  };
  if (index.is_cosine) return search_with(Search<true>(index, slots, workspace, handler));
  return search_with(Search<false>(index, slots, workspace, handler));
}

}  // namespace

EXPORT(nearest_weighted)
