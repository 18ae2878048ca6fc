"""The measures of overlap. kernels/common/measure.h has the same formulas."""

import enum
import math
import numbers
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gpuoph._base import arguments
from gpuoph._base.arrays import HostArray
from gpuoph._base.errors import InputError
from gpuoph._core.sets import SetBatch

MEASURE = np.dtype([("alpha", "f8"), ("beta", "f8"), ("gamma", "f8"), ("shrink", "f8"), ("kind", "i8")])
# A similarity of weighted rows reaches a threshold if it is within this share of it, which covers weights that were
# rounded to float32. Other similarities are ratios of counts, rounded once as the threshold was, and need no tolerance.
TOLERANCE = 1e-6
_LARGEST_FACTOR = 1e6
_LARGEST_DENOMINATOR = 10_000
_SHRINK_LIMIT = 1e100


def scale_for(numbers: HostArray) -> HostArray:
    """Return the powers of two that bring some numbers to about 1. Multiplying by one rounds nothing."""
    return np.asarray(np.ldexp(1.0, (1 - np.frexp(numbers)[1]).clip(-1022, 1022)))


class Kind(enum.IntEnum):
    TVERSKY = 0
    COSINE = 1
    DOT = 2


class Entries(NamedTuple):
    """The different ids of some rows, row after row and each in order of id, and what a measure needs of the rows."""

    ids: HostArray
    owners: HostArray  # the row of each id
    weights: HostArray  # of each id, times its row's scale
    sizes: HostArray  # of each row: the sum of those weights, or for cosine and dot of their squares
    scales: HostArray  # of each row: a power of two for cosine, and otherwise 1


class Measure(NamedTuple):
    """Cosine, the dot product, or Tversky's index, of which the others are cases."""

    alpha: float = 1.0
    beta: float = 1.0
    gamma: float = 1.0  # the weight of what is shared
    shrink: float = 0.0  # is added to the denominator
    kind: Kind = Kind.TVERSKY

    @property
    def is_cosine(self) -> bool:
        return self.kind == Kind.COSINE

    @property
    def is_dot(self) -> bool:
        return self.kind == Kind.DOT

    @property
    def multiplies(self) -> bool:
        """Say whether two rows share the products of their weights, which may then be negative, or the minima."""
        return self.kind != Kind.TVERSKY

    @property
    def is_symmetric(self) -> bool:
        return self.alpha == self.beta

    def as_setting(self) -> str | list[float]:
        """Return the measure as a run's summary has it. Users' programs read that, so its form stays."""
        return "dot" if self.is_dot else [self.alpha, self.beta, self.gamma, self.is_cosine]

    def with_shrink(self, shrink: object) -> "Measure":
        """Check a user's `shrink`, and return the measure that adds it to the denominator."""
        number = arguments.real("shrink", shrink)
        if not 0 <= number < _SHRINK_LIMIT:
            raise InputError(f"shrink must be at least 0 and below {_SHRINK_LIMIT:g}, got {shrink!r}")
        if number and self.is_dot:
            raise InputError("shrink is added to a measure's denominator, and dot has none; use cosine, or no shrink")
        return self._replace(shrink=number) if number else self

    def checked_threshold(self, threshold: object) -> float:
        """Return a user's threshold, or raise if it is outside the measure's range."""
        return (arguments.positive if self.is_dot else arguments.fraction)("threshold", threshold)

    def entries(self, sets: SetBatch) -> Entries:
        """Return some host rows as the formulas take them."""
        ordered = sets.in_order_of_id()
        owners = np.repeat(np.arange(len(ordered)), np.diff(ordered.indptr))
        weights = np.ones(len(owners)) if ordered.values is None else np.asarray(ordered.values)
        scales = np.ones(len(ordered))
        if self.is_cosine:  # a power of two keeps the squares in range
            np.maximum.at(largest := np.zeros(len(ordered)), owners, np.abs(weights))
            scales = scale_for(largest)
            weights = weights * scales[owners]
        sizes = np.bincount(owners, weights**2 if self.multiplies else weights, len(ordered))
        return Entries(ordered.unsigned_ids, owners, weights, sizes, scales)

    @np.errstate(over="ignore")  # an infinite shrink gives 0, which the true value is all but
    def value(
        self, shared: HostArray, query_size: Any, row_size: Any, query_scale: Any = 1.0, row_scale: Any = 1.0
    ) -> HostArray:
        """Return the similarity, from the sizes and scales that `entries` gives."""
        if self.is_dot:
            return np.asarray(shared, np.float64)
        if self.is_cosine:
            # The smaller scale comes first, so that an overflow does not depend on which row is the query.
            shrink = self.shrink * np.minimum(query_scale, row_scale) * np.maximum(query_scale, row_scale)
            return np.asarray(np.minimum(1.0, shared / (np.sqrt(np.float64(query_size) * row_size) + shrink)))
        a, b = (size if factor else shared for size, factor in ((query_size, self.alpha), (row_size, self.beta)))
        scale = scale_for(np.maximum(a, b))  # or the products below could underflow or overflow
        shared, a, b = shared * scale, a * scale, b * scale
        both = self.gamma * shared
        whole = both + self.alpha * (a - shared) + self.beta * (b - shared)
        return np.asarray(np.minimum(1.0, both / (whole + self.gamma * (self.shrink * scale))))

    def share_for(self, value: HostArray, size: HostArray) -> HostArray:
        """Return the share of their members that two plain rows of one size must have in common to reach a value."""
        if self.is_dot:
            return np.asarray(value / size)
        whole = value * (1 + self.shrink / size)
        if self.is_cosine:
            return np.asarray(whole)
        both = (self.alpha + self.beta) / self.gamma
        return np.asarray((value * both + whole - value) / (1 - value + value * both))

    def of_copies(self, sets: SetBatch, rows: HostArray) -> HostArray:
        """Return the similarity of each of some rows, which are not empty, to a copy of itself."""
        if not (self.shrink or self.is_dot):
            return np.ones(len(rows))
        distinct, positions = np.unique(rows, return_inverse=True)
        entries = self.entries(sets[distinct])
        values = self.value(entries.sizes, entries.sizes, entries.sizes, entries.scales, entries.scales)
        return np.asarray(values[positions])

    def distance(self, similarity: HostArray, query_size: HostArray, row_size: HostArray) -> HostArray:
        """Return 1 minus the similarity of two plain sets, from their counts, so that it is rounded only once."""
        if self.is_cosine:
            whole = np.sqrt(np.float64(query_size) * row_size)
            return np.asarray((whole - np.rint(similarity * whole)) / whole)
        divisor = self.gamma * (1 - similarity) + similarity * (self.alpha + self.beta)
        shared = np.rint(similarity * (self.alpha * query_size + self.beta * row_size) / divisor)
        apart = self.alpha * (query_size - shared) + self.beta * (row_size - shared)
        return np.asarray(apart / (self.gamma * shared + apart))


JACCARD, COSINE, DOT = Measure(), Measure(kind=Kind.COSINE), Measure(kind=Kind.DOT)
_NAMED = {"jaccard": JACCARD, "cosine": COSINE, "dot": DOT, "dice": Measure(0.5, 0.5), "containment": Measure(1.0, 0.0)}


def _tversky(alpha: float, beta: float) -> Measure:
    """Return Tversky's index, in whole numbers if possible: with 0.9 and 0.1, a value may round below a threshold."""
    first, second = (Fraction(factor).limit_denominator(_LARGEST_DENOMINATOR) for factor in (alpha, beta))
    if (float(first), float(second)) != (alpha, beta):
        return Measure(alpha, beta)
    gamma = math.lcm(first.denominator, second.denominator)
    return Measure(float(first * gamma), float(second * gamma), float(gamma))


def named(
    measure: object, argument: str = "measure", tversky: str = '("tversky", alpha, beta)', unlisted: str = ""
) -> Measure:
    """Return the measure that a user named, or raise an error that lists the names, except for one."""
    if isinstance(measure, Measure):
        return measure
    if isinstance(measure, str) and measure in _NAMED:
        return _NAMED[measure]
    if not (isinstance(measure, tuple | list) and len(measure) == 3 and str(measure[0]) == "tversky"):
        names = ", ".join(repr(name) for name in _NAMED if name != unlisted)
        raise InputError(f"{argument} must be {names} or {tversky}, got {measure!r}")
    factors = [float(given) if isinstance(given, numbers.Real) else math.nan for given in measure[1:]]
    if not all(0 <= factor <= _LARGEST_FACTOR for factor in factors) or not any(factors):
        raise InputError(f"Tversky's alpha and beta must be from 0 to a million, and not both 0; got {measure[1:]!r}")
    return _tversky(*factors)
