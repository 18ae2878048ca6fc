"""Every place's prefix, in the order of loops/ranking.py, and indexes of them."""

import functools

import numpy as np

from gpuoph._backends.contract import Join
from gpuoph._backends.cpu.loop_arguments import COUNT, FACTS, IndexArrays, JoinRows, PrefixArrays, RankScratch
from gpuoph._backends.cpu.native import call
from gpuoph._base import threads
from gpuoph._base.arrays import HostArray, offsets_from, run_edges, spans_of
from gpuoph._core.seeds import mix

_TASK_IDS = 1 << 17
_ROW_COST = 64  # in ids
_IDS_PER_KEY = 8  # comparing that many costs about as much as looking one key up
_FEWEST_COUNTED = 1 << 21  # ids; beyond that, one row in _COUNTED_SHARE is enough to tell the frequent ones
_COUNTED_SHARE = 16
_MOST_COUNTERS = 1 << 22
FILTERED_AT_ONCE = 3 << 25  # keys, in a table of a word for every three


def power_of_two(at_least: int) -> int:
    return 1 << max(at_least - 1, 1).bit_length()


def table_size(n_ids: int) -> int:
    """For the loops' hash tables, which are an eighth full, or half full at worst for a huge row."""
    return power_of_two(max(16, 2 * n_ids, min(8 * n_ids, 1 << 20)))


def rows_of(join: Join, span: slice = slice(None)) -> JoinRows:
    places = join.rows[span], join.groups[span], join.is_fixed[span].view(np.uint8)
    return JoinRows(*places, join.offsets, join.elements, int(join.estimate), join.threshold)


def _levels(join: Join, lengths: HostArray, is_ranked: HostArray) -> HostArray:
    """A byte for each counter, exact for small counts and logarithmic for large ones."""
    total = int(lengths[is_ranked].sum())
    share = max(1, min(_COUNTED_SHARE, total // _FEWEST_COUNTED))
    places = np.flatnonzero(is_ranked & (mix(np.arange(len(lengths), dtype=np.uint64)) % share == 0))
    counts = np.zeros(min(_MOST_COUNTERS, power_of_two(total // share)), np.uint32)
    hashes = np.empty(lengths.max(), np.uint64)
    for span in spans_of(lengths[places] + 16 * _ROW_COST, 16 * _TASK_IDS):
        rows, groups = join.rows[places[span]], join.groups[places[span]]
        call("ranking.tally", rows, groups, join.offsets, join.elements, int(join.estimate), hashes, counts)
        join.release()
    levels, large = counts.astype(np.uint8), np.flatnonzero(counts >= 64)
    levels[large] = 64 + 7 * (np.log2(counts[large]) - 6)
    return levels


class Prefixes:
    def __init__(self, join: Join, few_places: int = 0) -> None:
        """A group of at most `few_places` is not ranked: its places share one key, so all their pairs are compared."""
        self._join = join
        group_sizes = np.diff(run_edges(join.groups))
        self._meets_all = np.repeat(group_sizes <= few_places, group_sizes)
        self._lengths = join.offsets[join.rows + 1] - join.offsets[join.rows]
        self._levels = _levels(join, self._lengths, ~self._meets_all)
        self.longest_row = int(self._lengths.max())
        self.facts, self.lengths = np.empty(len(join.rows), FACTS), np.empty(len(join.rows), np.int64)
        self._keys, self._lefts = join.new_growing(np.uint64), join.new_growing(np.uint16)
        for keys, lefts in threads.stream(self._rank, spans_of(self._lengths + _ROW_COST, _TASK_IDS)):
            self._keys.append(keys)
            self._lefts.append(lefts)
        self.starts, self.keys, self.lefts = offsets_from(self.lengths), self._keys.view(), self._lefts.view()

    def _rank(self, span: slice) -> tuple[HostArray, HostArray]:
        join, n_ids, longest = self._join, int(self._lengths[span].sum()), int(self._lengths[span].max())
        keys, lefts = np.empty(n_ids, np.uint64), np.empty(n_ids, np.uint16)
        scratch = RankScratch(
            np.empty(table_size(longest), np.uint64), np.empty(table_size(longest)), np.empty(longest, np.int64)
        )
        made, meets_all = (
            PrefixArrays(self.facts[span], self.lengths[span], keys, lefts),
            self._meets_all[span].view(np.uint8),
        )
        total = call("ranking.rank", rows_of(join, span), join.weights, meets_all, self._levels, scratch, made)
        join.release()
        return keys[:total], lefts[:total]

    @property
    def arrays(self) -> PrefixArrays:
        return PrefixArrays(self.facts, self.starts, self.keys, self.lefts)

    def costs(self, span: slice) -> HostArray:
        """Of probing, in keys."""
        return np.where(self._meets_all[span], self._lengths[span] // _IDS_PER_KEY + 1, self.lengths[span])

    def strike_out_lone_keys(self, early: int) -> None:
        """`lengths` then counts only the keys that still need room in an index."""
        n_parts, spans = -(-len(self.keys) // FILTERED_AT_ONCE), list(spans_of(self.lengths + 1, 8 * _TASK_IDS))
        for part in range(n_parts):
            table = np.zeros(power_of_two(len(self.keys) // n_parts // 3), np.uint64)
            for span in spans:
                own = slice(self.starts[span.start], self.starts[span.stop])
                call("lone_keys.note", self.keys[own], self.lefts[own], early, part, n_parts, table)
                self.release()
            lefts = self._join.new_growing(np.uint16)
            for sifted in threads.stream(functools.partial(self._sifted, part, n_parts, table), spans):
                lefts.append(sifted)
            self._lefts, self.lefts = lefts, lefts.view()

    def _sifted(self, part: int, n_parts: int, table: HostArray, span: slice) -> HostArray:
        starts = self.starts[span.start : span.stop + 1]
        lefts: HostArray = self.lefts[starts[0] : starts[-1]].copy()
        call("lone_keys.strike_out", self.keys[starts[0] : starts[-1]], part, n_parts, table, lefts)
        self.lengths[span] = np.diff(np.flatnonzero(lefts).searchsorted(starts - starts[0]))
        self.release()
        return lefts

    def release(self) -> None:
        self._join.release()
        self._keys.release()
        self._lefts.release()


class PrefixIndex:
    """Room for a span's wanted places, which `update` inserts. A key is early if `early` of its row is left."""

    def __init__(self, prefixes: Prefixes, span: slice, is_wanted: HostArray, early: int) -> None:
        self._prefixes, self._is_wanted = prefixes, is_wanted
        n_entries = int(prefixes.lengths[span][is_wanted[span]].sum())
        self.lists, self.entries = np.zeros(4 * power_of_two(n_entries // 2), np.int32), np.empty(n_entries, np.uint64)
        self.arrays = IndexArrays(span.start, early, self.lists, self.entries)
        self.update(COUNT, span)

    def update(self, action: int, span: slice) -> None:
        is_wanted = self._is_wanted.view(np.uint8)
        call("prefix_index.update", action, span.start, span.stop, is_wanted, self._prefixes.arrays, self.arrays)
        self._prefixes.release()
