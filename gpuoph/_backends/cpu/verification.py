"""From candidates to similar pairs and survivors on the CPU."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuoph._backends.contract import Candidates
from gpuoph._backends.cpu.native import call
from gpuoph._base.arrays import HostArray


def _in_steps(loop: str, c: Candidates, row: int, *arguments: Any) -> Iterator[int]:
    """Yields how many pairs each step found. Between steps, pages are handed back and Ctrl-C gets through."""
    n_slots = 1 << max(16, (3 * int(np.diff(c.offsets).max(initial=0))).bit_length())
    counters, prints = np.zeros(3, np.int64), np.zeros(len(c.sketches), np.uint64)
    table = np.empty(n_slots, np.uint64), np.zeros(n_slots, np.int64)
    evidence = c.sketches, c.fewest_matches, c.offsets, c.members, int(c.estimate), *table, counters, prints
    while row < len(c.sketches):
        counters[1:] = 0
        row = call(f"verification.{loop}", row, *arguments, *evidence)
        c.release()
        yield int(counters[2])


def _run(loop: str, c: Candidates, row: int, *arguments: Any) -> None:
    for _ in _in_steps(loop, c, row, *arguments):
        pass


def _chains(c: Candidates) -> tuple[float, HostArray, HostArray]:
    return c.threshold, c.links, np.full(len(c.sketches), -1, np.int32)


def similar_pairs(c: Candidates) -> tuple[HostArray, HostArray, HostArray]:
    room = len(c.sketches) + (1 << 16)
    pairs, similarities = np.empty((room, 2), np.int64), np.empty(room)
    steps = _in_steps("similar_pairs", c, 0, *_chains(c), pairs, similarities)
    found = [(pairs[:0], similarities[:0]), *((pairs[:n].copy(), similarities[:n].copy()) for n in steps)]
    all_pairs, all_similarities = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
    return all_pairs[:, 0], all_pairs[:, 1], all_similarities


def survivors(c: Candidates, n_fixed: int) -> tuple[HostArray, HostArray]:
    originals, similarities = np.arange(len(c.sketches), dtype=np.int32), np.ones(len(c.sketches))
    _run("survivors", c, n_fixed, *_chains(c), n_fixed, originals, similarities)
    return originals, similarities


def components(c: Candidates, n_fixed: int) -> tuple[HostArray, HostArray]:
    parents, similarities = np.arange(len(c.sketches), dtype=np.int32), np.ones(len(c.sketches))
    _run("components", c, n_fixed, *_chains(c), c.links.copy(), parents)
    _run("compare_with_first", c, 0, parents, similarities)
    return parents, similarities
