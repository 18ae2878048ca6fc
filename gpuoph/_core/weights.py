"""Sets whose values count: from what was stored to one weight, which is not zero, for each id of a row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuoph._base.arrays import Array, dense
from gpuoph._base.errors import InputTypeError
from gpuoph._core.measures import Measure
from gpuoph._core.sets import SetBatch

_LARGEST_TOTAL = 1e300  # of a row that is compared exactly, so that two rows' weights can be added up
_UNSIGNED = "finite and not negative; only an exact search by cosine or dot takes negative ones"


def require_real(values: Array) -> None:
    if values.dtype.kind not in "biuf":
        raise InputTypeError(f"weights must be real numbers, got dtype {values.dtype}")


class _Checked(NamedTuple):
    sets: SetBatch
    largest: float  # at least the magnitude of any weight

    def refuse_large(self, power: int, reason: str) -> None:
        """Raise if the sum of some power of a row's weights could be too large."""
        sets, weights = self.sets, np.asarray(self.sets.values)
        if self.largest > (_LARGEST_TOTAL / max(1, len(weights))) ** (1 / power):
            lengths = np.repeat(np.diff(sets.indptr), np.diff(sets.indptr))
            sets.refuse(np.abs(weights) > (_LARGEST_TOTAL / lengths) ** (1 / power), reason)


def _checked(sets: SetBatch, signed: bool) -> _Checked:
    """Return the sets with float64 weights and without the ids that weigh nothing. Raise for a bad weight."""
    if sets.values is not None:
        require_real(sets.values)
    weights = np.ones(len(sets.ids)) if sets.values is None else dense(sets.values, np.float64)
    least, most = weights.min(initial=1), weights.max(initial=1)
    if not -np.inf < least <= most < np.inf or (least < 0 and not signed):
        is_bad = ~np.isfinite(weights) if signed else ~(np.isfinite(weights) & (weights >= 0))
        bad = weights[is_bad][0]
        rule = "finite" if signed else _UNSIGNED if -np.inf < bad < 0 else "finite and not negative"
        sets.refuse(is_bad, f"has the weight {bad}, but weights must be {rule}")
    sets = SetBatch(sets.indptr, sets.ids, weights, sets.width)
    if least <= 0 and not weights.all():
        plain = sets.without_zeros()
        sets = SetBatch(plain.indptr, plain.ids, weights[weights != 0], sets.width)
    return _Checked(sets, max(most, -least))


def _weighted(sets: SetBatch, needs_order: Callable[[SetBatch], bool], signed: bool) -> _Checked:
    if sets.unsigned_ids.max(initial=0) > sets.largest_allowed(None):
        sets.check_ids(None)
    checked = _checked(sets, signed)
    if not needs_order(checked.sets):
        return checked
    with np.errstate(over="ignore", invalid="ignore"):
        ordered = checked.sets.in_order_of_id()
    return checked if ordered is checked.sets else _checked(ordered, signed)


def weighted(
    sets: SetBatch, needs_order: Callable[[SetBatch], bool] = lambda sets: True, signed: bool = False
) -> SetBatch:
    """Give each id on the host a float64 weight. One with no value weighs 1, and the weights of repeats add up.

    That puts the ids in order, which is slow. `needs_order` may spare it where no id repeats. A weight may be negative
    only if `signed` is true.
    """
    return _weighted(sets, needs_order, signed).sets


def for_comparing(sets: SetBatch, signed: bool = False, for_dot: bool = False) -> SetBatch:
    """Return the sets in order of id, with weights that can be added up, and are positive unless `signed` is true."""
    checked = _weighted(sets, lambda sets: True, signed)
    checked.refuse_large(1, "has too large a weight to add up; scale all the rows down")
    if for_dot:  # which scales nothing
        checked.refuse_large(2, "has too large a weight for a dot product; scale all the rows down")
    return checked.sets


def for_measure(sets: SetBatch, measure: Measure) -> SetBatch:
    """Return the sets as `for_comparing` does, and raise for any weight that the measure cannot take."""
    return for_comparing(sets, signed=measure.multiplies, for_dot=measure.is_dot)
