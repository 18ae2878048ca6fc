"""Operations on whole and packed signatures on the CPU."""

import functools

import numpy as np

from gpuoph._backends.contract import Ranking, counts_shape
from gpuoph._backends.cpu.loop_arguments import TILE_ROWS, Lists
from gpuoph._backends.cpu.native import call, over_rows
from gpuoph._base.arrays import HostArray, new_signatures, row_slices
from gpuoph._core.scheme import EMPTY, packed_width
from gpuoph._core.seeds import GOLDEN, Donors

_QUERIES_AT_ONCE = 1024  # whose digests stay in the second-level cache
_SPARE_STEPS = 8  # the loop takes steps in groups of eight, so it may pass the last one


def _count_pairs(loop: str, n_counts: int, a: HostArray, b: HostArray, cross: bool, *settings: int) -> HostArray:
    counts = np.empty((n_counts, *counts_shape(a, b, cross)), np.int32)

    def task(rows: slice) -> int:
        left = a[rows] if cross or len(a) > 1 else a
        right = b if cross or len(b) == 1 else b[rows]
        return call(loop, left, right, *settings, int(cross), *(count[rows].reshape(-1) for count in counts))

    over_rows(task, counts.shape[1], (b.size if cross else b.shape[1]) // 4 + 1)
    return counts


def match_counts(a: HostArray, b: HostArray, cross: bool) -> tuple[HostArray, HostArray]:
    matched, empty = _count_pairs("signatures.match_counts", 2, a, b, cross)
    return matched, empty


def packed_counts(a: HostArray, b: HostArray, k: int, bits: int, cross: bool) -> tuple[HostArray, HostArray, HostArray]:
    agree, both, either = _count_pairs("bits.packed_counts", 3, a, b, cross, k, bits)
    return agree, both, either


def best_matches(queries: HostArray, rows: HostArray, ranking: Ranking) -> tuple[HostArray, HostArray]:
    best, scores = np.full((len(queries), ranking.n), -1), np.full((len(queries), ranking.n), ranking.floor)
    k, bits, is_alive = ranking.k, ranking.bits, np.zeros(0, bool) if ranking.is_alive is None else ranking.is_alive

    def rank(span: slice) -> None:
        own, first_self = queries[span], ranking.first_self + span.start if ranking.first_self >= 0 else -1
        lists = Lists(best[span], scores[span], first_self, is_alive)
        if bits:
            spread = np.empty((len(own), -(-k // 32) * (bits + 1)), np.uint32)
            call("best_matches.spread", own, k, bits, spread)
            tile = np.zeros((spread.shape[1] + 3) * TILE_ROWS, np.uint32)
            call("best_matches.packed", spread, rows, k, bits, ranking.odds, tile, lists)
        else:
            digests, tile = (
                np.where(own == EMPTY, 2, own | 1).astype(np.uint16),
                np.zeros((k + 3) * TILE_ROWS, np.uint16),
            )
            masks = np.empty((TILE_ROWS + len(own), -(-k // 64)), np.uint64)
            call("best_matches.whole", own, digests, rows, tile, masks, lists)

    def task(share: slice) -> int:
        for start in range(share.start, share.stop, _QUERIES_AT_ONCE):
            rank(slice(start, min(start + _QUERIES_AT_ONCE, share.stop)))
        return 0

    over_rows(task, len(queries), min(rows.size // 32 + 1, 1 << 11))
    return best, scores


def bin_totals(values: HostArray) -> tuple[HostArray, HostArray]:
    filled, total = np.empty((2, len(values)), np.int64)
    over_rows(lambda rows: call("signatures.bin_totals", values[rows], filled[rows], total[rows]), *values.shape)
    return filled, total


def for_densifying(donors: Donors) -> tuple[HostArray, ...]:
    """The loop's constants, and its scratch."""
    k, offsets = len(donors.offsets), np.concatenate([donors.offsets, np.zeros(_SPARE_STEPS, np.uint32)])
    both = donors.salts.astype(np.uint64) << 32 | donors.offsets
    return offsets, donors.salts, both, np.empty(2 * k, np.uint32), np.zeros(3 * k + 128, np.uint8)


@functools.cache
def powers_for(rows: int) -> HostArray:
    return np.array([pow(GOLDEN, exponent, 2**64) for exponent in reversed(range(rows))], np.uint64)


def _densify_into(values: HostArray, donors: Donors, result: HostArray) -> int:
    return call("densifying.densify", values, *for_densifying(donors), result)


def densify(values: HostArray, donors: Donors, out: HostArray | None = None) -> HostArray:
    result: HostArray = new_signatures(*values.shape) if out is None else out
    over_rows(lambda rows: _densify_into(values[rows], donors, result[rows]), *values.shape)
    return result


def band_keys(values: HostArray, donors: Donors, bands: int, rows: int, bits: int) -> HostArray:
    keys, powers = np.empty((bands, len(values)), np.uint64), powers_for(rows)

    def task(share: slice) -> int:
        for span in row_slices(len(values[share]), values.shape[1], 1 << 16):  # densified rows stay in the cache
            block = values[share][span]
            full = np.empty_like(block)
            _densify_into(block, donors, full)
            call("signatures.band_keys", full, rows, 2**bits - 1, powers, keys, share.start + span.start)
        return 0

    over_rows(task, *values.shape)
    return keys


def pack(values: HostArray, b: int) -> HostArray:
    words = np.zeros((len(values), packed_width(values.shape[1], b)), np.uint32)
    over_rows(lambda rows: call("bits.pack", values[rows], b, words[rows]), *values.shape)
    return words


def unpack(words: HostArray, k: int, b: int) -> HostArray:
    values = np.zeros((len(words), k), np.uint32)
    over_rows(lambda rows: call("bits.unpack", words[rows], b, values[rows]), *values.shape)
    return values


def expand(values: HostArray, b: int, coding_key: int | None, indptr: HostArray) -> tuple[HostArray, HostArray]:
    data, indices = np.empty(indptr[-1]), np.empty(indptr[-1], indptr.dtype)
    key = -1 if coding_key is None else coding_key

    def task(rows: slice) -> int:
        return call("bits.expand", values[rows], b, key, indptr[rows.start : rows.stop + 1], data, indices)

    over_rows(task, *values.shape)
    return data, indices
