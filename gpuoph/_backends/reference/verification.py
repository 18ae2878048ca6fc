"""From candidates to similar pairs and survivors, in plain Python."""

from collections.abc import Iterator

import numpy as np

from gpuoph._backends.contract import EMPTY_BYTE, Candidates
from gpuoph._base.arrays import HostArray
from gpuoph._scheme import EMPTY


def _matched_and_filled(a: HostArray, b: HostArray, blank: int) -> tuple[int, int]:
    filled = (a & b) != blank
    return int(np.count_nonzero((a == b) & filled)), int(np.count_nonzero(filled))


def _similarity(c: Candidates, i: int, j: int) -> float:
    a, b = (c.members[c.offsets[row] : c.offsets[row + 1]] for row in (i, j))
    if c.estimate:
        shared, total = _matched_and_filled(a, b, EMPTY)
    else:
        left, right = set(a.tolist()), set(b.tolist())
        shared, total = len(left & right), len(left | right)
    c.release()
    return shared / total


def _if_similar(c: Candidates, i: int, j: int) -> float:
    """The similarity if it reaches the threshold, else 0."""
    matched, filled = _matched_and_filled(c.sketches[i], c.sketches[j], EMPTY_BYTE)
    similarity = _similarity(c, i, j) if matched >= c.fewest_matches[filled] else 0.0
    return similarity if similarity >= c.threshold else 0.0


def _linked_rows(c: Candidates, first: int) -> list[int]:
    return list((first + np.flatnonzero(c.links[:, first:].max(axis=0) >= 0)).tolist())


def _earlier(c: Candidates, row: int) -> Iterator[int]:
    """Each earlier row that shares a bucket, once: band by band, the latest first."""
    seen = set()
    for links in c.links:
        other = int(links[row])
        while other >= 0:
            if other not in seen:
                seen.add(other)
                yield other
            other = int(links[other])


def similar_pairs(c: Candidates) -> tuple[HostArray, HostArray, HostArray]:
    found = [
        (j, i, similarity) for i in _linked_rows(c, 0) for j in _earlier(c, i) if (similarity := _if_similar(c, i, j))
    ]
    table = np.array(found, np.float64).reshape(-1, 3)
    return table[:, 0].astype(np.int64), table[:, 1].astype(np.int64), table[:, 2]


def survivors(c: Candidates, n_fixed: int) -> tuple[HostArray, HostArray]:
    originals, similarities = np.arange(len(c.sketches), dtype=np.int32), np.ones(len(c.sketches))
    for row in _linked_rows(c, n_fixed):
        before = c.links[:, row]
        dropped = np.flatnonzero((before >= 0) & (originals[before] != before))
        before[dropped] = c.links[dropped, before[dropped]]  # so chains hold kept rows only
        for other in _earlier(c, row):
            if other < originals[row] and (similarity := _if_similar(c, row, other)):
                originals[row], similarities[row] = other, similarity
                if other < n_fixed:
                    break
    return originals, similarities


def components(c: Candidates, n_fixed: int) -> tuple[HostArray, HostArray]:
    parents = list(range(len(c.sketches)))

    def first_of(row: int) -> int:
        while parents[row] != row:
            parents[row] = parents[parents[row]]
            row = parents[row]
        return row

    skips = c.links.copy()  # every row between one and its skip is in its component
    for row in _linked_rows(c, n_fixed):
        seen = set()
        for links, skip in zip(c.links, skips, strict=True):
            other = int(links[row])
            while other >= 0:
                if first_of(other) != first_of(row) and other not in seen and _if_similar(c, row, other):
                    low, high = sorted((first_of(other), first_of(row)))
                    parents[high] = low
                seen.add(other)
                joined = first_of(other) == first_of(row)
                if joined and skip[row] == other:
                    skip[row] = skip[other]
                other = int(skip[other] if joined else links[other])
    originals = [first_of(row) for row in range(len(parents))]
    similarities = [1.0 if first == row else _similarity(c, row, first) for row, first in enumerate(originals)]
    return np.array(originals, np.int32), np.array(similarities)
