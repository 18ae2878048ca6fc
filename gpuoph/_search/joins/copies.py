"""Equal rows are joined once. Their pairs grow with the square of their number, so they are spelled out in pieces."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuoph._backends.contract import Join
from gpuoph._base.arrays import HostArray, offsets_from, ranges, run_edges, spans_of
from gpuoph._core.seeds import GOLDEN

_FEWEST_IN_A_GROUP = 64  # a smaller group has few pairs, even if all its rows are equal
_LOOKS = 5
_PAIRS_AT_ONCE = 1 << 20


class Pairs(NamedTuple):
    left: HostArray
    right: HostArray
    similarity: HostArray


class Copies(NamedTuple):
    """Rows that equal an earlier row, and so were left out of a join."""

    rows: HostArray
    originals: HostArray
    similarity: HostArray  # of each to its original, or 0 if that is below the threshold


def first_copies(join: Join) -> HostArray:
    """Return for each position the first in its group with the same elements and the same `is_fixed`."""
    firsts, edges = np.arange(len(join.rows)), run_edges(join.groups)
    is_large = np.diff(edges) >= _FEWEST_IN_A_GROUP
    positions = ranges(edges[:-1][is_large], np.diff(edges)[is_large])
    starts, ends = join.offsets[join.rows[positions]], join.offsets[join.rows[positions] + 1]
    # Most rows differ in their length or in one of a few positions, which spares looking at the rest.
    looks = (ends - starts).astype(np.uint64)
    for step in range(_LOOKS):
        looks = looks * np.uint64(GOLDEN) + join.elements[starts + (ends - 1 - starts) * step // (_LOOKS - 1)]
    _, kinds, counts = np.unique(looks, return_inverse=True, return_counts=True)
    seen: dict[tuple[int, bool, bytes], int] = {}
    suspects = (array[counts[kinds] > 1].tolist() for array in (positions, join.groups[positions], starts, ends))
    for position, group, start, end in zip(*suspects, strict=True):
        digest = hashlib.blake2b(join.elements[start:end].data, digest_size=16)
        digest.update(b"" if join.weights is None else join.weights[start:end].data)
        firsts[position] = seen.setdefault((group, bool(join.is_fixed[position]), digest.digest()), position)
    join.release()
    return firsts


class AllPairs:
    """Every pair, spelled out from the pairs of originals. With `n_against`, right rows are among the first so many."""

    def __init__(
        self, found: Pairs, copies: Copies | None = None, n_against: int | None = None, is_ordered: bool = False
    ) -> None:
        """Take the sorted pairs `found`, which leave out the copies. If `is_ordered`, (a, b) is not (b, a)."""
        self._found, self._n_against, self._is_ordered = found, n_against, is_ordered
        self._has_copies = copies is not None and len(copies.rows) > 0
        if copies is None or not self._has_copies:
            self.count = len(found.left)
            return
        listed = found.left, found.right, copies.rows, copies.originals
        is_listed = np.zeros(1 + max(int(column.max(initial=0)) for column in listed), bool)
        for column in listed:
            is_listed[column] = True
        rows, numbers = np.flatnonzero(is_listed), np.cumsum(is_listed) - 1
        self._rows, self._classes = rows, np.arange(len(rows))
        self._classes[numbers[copies.rows]] = numbers[copies.originals]
        self._members = rows[np.argsort(self._classes, kind="stable")]
        sizes = np.bincount(self._classes, minlength=len(rows))
        self._member_offsets = offsets_from(sizes)
        ours, theirs, similarity = numbers[found.left], numbers[found.right], found.similarity
        self.count = int(sizes[ours] @ sizes[theirs])
        if n_against is None:
            within = np.zeros(len(rows))  # the similarity of a class's rows to each other
            within[numbers[copies.originals]] = copies.similarity
            several = np.flatnonzero(within)
            self.count += int(sizes[several] @ (sizes[several] - 1)) // (1 if is_ordered else 2)
            if not is_ordered:
                ours, theirs, similarity = np.append(ours, theirs), np.append(theirs, ours), np.tile(similarity, 2)
            ours, theirs = np.append(ours, several), np.append(theirs, several)
            similarity = np.append(similarity, within[several])
        ours, self._partners, self._similarity = sorted_pairs(ours, theirs, similarity)
        self._partner_offsets = ours.searchsorted(np.arange(len(rows) + 1))

    def _of_rows(self, span: slice) -> Pairs:
        classes = self._classes[span]
        n_links = np.diff(self._partner_offsets)[classes]
        links = ranges(self._partner_offsets[classes], n_links)
        starts = self._member_offsets[self._partners[links]]
        sizes = self._member_offsets[self._partners[links] + 1] - starts
        left, right = np.repeat(np.repeat(self._rows[span], n_links), sizes), self._members[ranges(starts, sizes)]
        wanted = left != right if self._n_against is not None or self._is_ordered else left < right
        return sorted_pairs(left[wanted], right[wanted], np.repeat(self._similarity[links], sizes)[wanted])

    def __iter__(self) -> Iterator[Pairs]:
        """Yield the pairs in order, in at least one piece."""
        pieces = iter([self._found])
        if self._has_copies:
            totals = offsets_from(np.diff(self._member_offsets)[self._partners])[self._partner_offsets]
            pieces = map(self._of_rows, spans_of(np.diff(totals)[self._classes] + 1, _PAIRS_AT_ONCE))
        for left, right, similarity in pieces:
            yield Pairs(left - self._n_against if self._n_against else left, right, similarity)

    def whole(self) -> Pairs:
        if not self._has_copies:
            return next(iter(self))
        whole, start = Pairs(np.empty(self.count, np.int64), np.empty(self.count, np.int64), np.empty(self.count)), 0
        for piece in self:
            for column, part in zip(whole, piece, strict=True):
                column[start : start + len(part)] = part
            start += len(piece.left)
        return whole


def sorted_pairs(left: HostArray, right: HostArray, similarity: HostArray) -> Pairs:
    """Sort pairs by left and right row. If there is room, positions ride in the keys, since argsort is slower."""
    right_bits, position_bits = int(right.max(initial=0)).bit_length(), len(left).bit_length()
    keys = left.astype(np.int64) << right_bits | right
    if int(keys.max(initial=0)).bit_length() + position_bits < 64:
        keys <<= position_bits
        keys |= np.arange(len(keys))
        keys.sort()
        order = keys & (2**position_bits - 1)
        keys >>= position_bits
    else:
        order = keys.argsort()
        keys = keys[order]
    return Pairs(keys >> right_bits, keys & (2**right_bits - 1), similarity[order])
