"""The mean resemblance given two signatures and their sets' sizes.

The estimate is the mean of a / (f1 + f2 - a) under this likelihood. Give each bin length 1, and an empty bin its
minimum at 1. Say that e bins have equal minima, and that A's is the lower in nA bins, sA of which are filled in B too;
likewise nB and sB. L is the length above both minima, LA that between them where A's is the lower, and LB likewise.
With T(x, m, l) = x! / (x - m)! l^(x - m), the likelihood of a is the sum over jA and jB, the higher minima that are
shared ids, of

    C(sA, jA) C(sB, jB) T(a, e + jA + jB, L) T(f1 - a, nA + sB - jB, L + LA) T(f2 - a, nB + sA - jA, L + LB)

over k^(f1 + f2 - a), for sets of f1 and f2 ids that share a.

It is a sum over the intersection and over two hidden counts. Each has one smooth peak, so a few well-placed terms
stand for it: all of them where the sets are small, and at most _NODES x _WINDOW x _WINDOW however large they are.
"""

import functools
from typing import NamedTuple

import numpy as np

from gpuoph._base.arrays import HostArray

_NODES = 20  # intersections
_SCOUTS = 10  # intersections at which the peak is looked for, in each round of closing in
_DEPTH = 10.0  # in log likelihood: what lies further below the peak is left out
_WINDOW = 9  # values of each hidden count
_WIDEST_SPREAD = 1.7  # the standard deviation, in steps, that such a window covers
_TABULATED = 1 << 18
_LEAST_LENGTH = 1e-30  # for a length of 0, whose powers but the zeroth then vanish


class Evidence(NamedTuple):
    """What each pair shows. In `hidden` bins the set's minimum is the lower, and the other's may be a shared id."""

    equal: HostArray
    hidden_a: HostArray
    hidden_b: HostArray
    spare_a: HostArray  # A's size, less its minima that are not B's too
    spare_b: HostArray
    size_a: HostArray
    size_b: HostArray
    above_both: HostArray  # the lengths in which unseen ids can lie, as shares of the universe
    above_a: HostArray
    above_b: HostArray

    @classmethod
    def of(cls, a: HostArray, b: HostArray, size_a: HostArray, size_b: HostArray) -> "Evidence":
        """Gather the evidence from the minima, in bins of length 1, with 1 for an empty bin."""
        higher = np.maximum(a, b)
        equal, hidden_a, hidden_b = (np.count_nonzero(bins & (higher < 1), axis=1) for bins in (a == b, a < b, b < a))
        spare_a, spare_b = (
            size - np.count_nonzero(bins_of_set < 1, axis=1) + equal for size, bins_of_set in ((size_a, a), (size_b, b))
        )
        lengths = (np.maximum(1 - minima.mean(axis=1), _LEAST_LENGTH) for minima in (higher, a, b))
        return cls(equal, hidden_a, hidden_b, spare_a, spare_b, size_a, size_b, *lengths)


@functools.cache
def _table() -> HostArray:
    return np.concatenate([[np.inf, 0], np.cumsum(np.log(np.arange(1, _TABULATED)))])


def _log_factorial(counts: HostArray) -> HostArray:
    """Return log(n!), which is infinite for a negative count, so that an impossible term vanishes."""
    if counts.max() < _TABULATED:
        return np.asarray(_table().take(counts + 1, mode="clip"))
    halves = np.maximum(counts + 0.5, 1)
    large = halves * (np.log(halves) - 1) + np.log(2 * np.pi) / 2  # Stirling's, within 1 / (24 n)
    return np.asarray(
        large if counts.min() > 1000 else np.where(counts > 1000, large, _table().take(counts + 1, mode="clip"))
    )


class _Side(NamedTuple):
    """The terms of the sum over how many of a set's hidden bins have a shared id as the other's minimum."""

    bins: HostArray
    others_left: HostArray  # the other set's unseen ids of its own, if the count were 0
    odds: HostArray  # of a place for those against one for an unseen shared id

    @property
    def least(self) -> HostArray:
        return np.asarray(np.maximum(-self.others_left, 0))

    def likeliest(self, shared_left: HostArray) -> HostArray:
        """Return the count at which one term equals the next, by solving a quadratic."""
        least = self.least
        free, shared = self.bins - least + 0.5, shared_left - least + 0.5
        taken, unshared = least + 0.5, self.others_left + least + 0.5
        middle, constant = self.odds * (free + shared) + taken + unshared, self.odds * free * shared - taken * unshared
        root = 2 * constant / (middle + np.sqrt(np.maximum(middle**2 - 4 * (self.odds - 1) * constant, 0)))
        return np.asarray(least + np.clip(root, 0, np.minimum(free, shared) - 0.5))

    def log_terms(self, counts: HostArray) -> HostArray:
        factorials = _log_factorial(counts) + _log_factorial(self.bins - counts)
        return np.asarray(counts * np.log(self.odds) - factorials - _log_factorial(self.others_left + counts))

    def window(self, centre: HostArray, shared_left: HostArray) -> tuple[HostArray, HostArray]:
        """Return the counts that stand for all, and the step between them."""
        parts = centre, self.bins - centre, self.others_left + centre, shared_left
        step = np.ceil(sum(1 / (part + 0.5) for part in parts) ** -0.5 / _WIDEST_SPREAD).astype(np.int64)
        first = np.maximum(self.least, np.minimum(centre - _WINDOW // 2 * step, self.bins - (_WINDOW - 1) * step))
        return first + np.arange(_WINDOW)[:, None, None] * step, step


def _log_likelihood(seen: Evidence, shared: HostArray, is_rough: bool) -> HostArray:
    """Return the log likelihood of intersections x pairs, up to a constant. A rough one is the largest term."""
    left = shared - seen.equal
    a = _Side(seen.hidden_a, seen.spare_b - shared, seen.above_b / seen.above_both)
    b = _Side(seen.hidden_b, seen.spare_a - shared, seen.above_a / seen.above_both)
    centre_b = np.clip(seen.hidden_b * shared / seen.size_a, b.least, left - a.least)
    centre_b = b.likeliest(left - a.likeliest(left - centre_b))
    centre_b = np.rint(centre_b).astype(np.int64)
    centre_a = np.rint(a.likeliest(left - centre_b)).astype(np.int64)
    outer = _log_factorial(shared) + _log_factorial(seen.size_a - shared) + _log_factorial(seen.size_b - shared)
    outer += left * np.log(seen.above_both / (seen.above_a * seen.above_b))
    unseen = left - centre_a - centre_b
    peak = a.log_terms(centre_a) + b.log_terms(centre_b) - _log_factorial(unseen)
    if is_rough:
        return np.asarray(outer + peak)
    (counts_a, step_a), (counts_b, step_b) = a.window(centre_a, unseen), b.window(centre_b, unseen)
    terms_b, total = b.log_terms(counts_b) - peak, np.zeros(shared.shape)
    for count_a, term_a in zip(counts_a, a.log_terms(counts_a), strict=True):
        terms = terms_b - _log_factorial(left - count_a - counts_b)
        terms += term_a
        total += np.exp(terms.astype(np.float32)).sum(axis=0)
    return np.asarray(outer + peak + np.log(total * step_a * step_b))


def _around_the_peak(seen: Evidence) -> tuple[HostArray, HostArray]:
    low = seen.equal.copy()
    high = np.minimum(
        np.minimum(seen.spare_a + seen.hidden_b, seen.spare_b + seen.hidden_a), seen.spare_a + seen.spare_b - low
    )
    wide = np.flatnonzero(high - low >= _NODES)
    while len(wide):
        width, pairs = high[wide] - low[wide], np.arange(len(wide))
        scouts = low[wide] + np.arange(_SCOUTS)[:, None] * width // (_SCOUTS - 1)
        heights = _log_likelihood(Evidence(*(field[wide] for field in seen)), scouts, is_rough=True)
        is_near = heights >= heights.max(axis=0) - _DEPTH
        low[wide] = scouts[np.maximum(is_near.argmax(axis=0) - 1, 0), pairs]
        high[wide] = scouts[np.minimum(_SCOUTS - is_near[::-1].argmax(axis=0), _SCOUTS - 1), pairs]
        wide = wide[(high[wide] - low[wide] >= _NODES) & (high[wide] - low[wide] < 0.6 * width)]
    return low, high


def mean_resemblance(seen: Evidence) -> HostArray:
    """Return the mean resemblance given the evidence, for sets that are not empty."""
    low, high = _around_the_peak(seen)
    numbers = np.arange(_NODES)[:, None]
    # Closer together at the ends, where the likelihood may be cut off at its steepest.
    spread = np.maximum(high - low - (_NODES - 1), 0) * (1 - np.cos(np.pi * numbers / (_NODES - 1))) / 2
    shared = np.minimum(low + numbers + np.rint(spread).astype(np.int64), high)
    padded = np.concatenate([[low - 2, low - 1], shared, [high + 1, high + 2]])
    widths = 8 * (padded[3:-1] - padded[1:-3]) - (padded[4:] - padded[:-4])  # to fourth order
    widths = np.where(high - low < _NODES, numbers <= high - low, widths)
    heights = _log_likelihood(seen, shared, is_rough=False)
    weights = widths * np.exp(heights - heights.max(axis=0))
    return np.asarray((weights * shared / (seen.size_a + seen.size_b - shared)).sum(axis=0) / weights.sum(axis=0))
