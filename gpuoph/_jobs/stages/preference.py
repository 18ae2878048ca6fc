"""Which of several duplicates survives."""

import dataclasses
from typing import Any, Self

import numpy as np

from gpuoph._base import strings
from gpuoph._base.arrays import HostArray, on_device, to_host
from gpuoph._base.errors import InputError, InputTypeError
from gpuoph._core.sets import SetBatch
from gpuoph._hashing.batch import DATE, MISSING, NUMBER, Batch
from gpuoph._readers.columns import priorities


def _lengths(batch: Batch, in_order: bool) -> HostArray:
    """In characters, tokens or distinct ids."""
    if batch.texts is not None:
        texts = batch.texts.trimmed()
        continuations = np.flatnonzero(texts.data >> 6 == 2)
        return np.diff(texts.offsets - continuations.searchsorted(texts.offsets))
    if batch.sets is None:
        raise InputError("signatures do not say which row was the longest; give the original data")
    sets: SetBatch = batch.sets.to_host().without_zeros()
    return np.asarray(np.diff((sets if in_order else sets.in_order_of_id()).indptr))


@dataclasses.dataclass(frozen=True, eq=False)
class Preference:
    """By length, by a column or by given values. With none of them, the earlier row."""

    longest: bool = False
    column: str | None = None
    given: HostArray | None = None
    lowest: bool = False

    @classmethod
    def of(cls, priority: Any) -> Self:
        if priority is None:
            return cls()
        if not isinstance(priority, str):
            if strings.is_arrow_like(priority):
                priority = strings.as_arrow(priority).to_pylist()
            elif on_device(priority):
                priority = to_host(priority)
            elif isinstance(getattr(priority, "dtype", None), np.dtype) and not np.ma.isMaskedArray(priority):
                priority = np.asarray(priority)
            if getattr(priority, "ndim", 1) != 1 or not hasattr(priority, "__iter__") or isinstance(priority, dict):
                raise InputTypeError("priority must be 'longest', a column's name, or one number or date for each row")
            return cls(given=priorities.from_values(priority.tolist() if np.ma.isMaskedArray(priority) else priority))
        if priority in ("first", "longest"):
            return cls(longest=priority == "longest")
        end, _, column = priority.partition(":")
        return cls(column=column, lowest=end == "min") if end in ("min", "max") and column else cls(column=priority)

    @property
    def is_first(self) -> bool:
        return not self.longest and self.column is None and self.given is None

    def measure(self, batch: Batch, in_order: bool) -> None:
        if self.longest:
            batch.priorities = priorities.from_values(_lengths(batch, in_order))

    def require_comparable(self, kinds: set[int]) -> None:
        if {NUMBER, DATE} <= kinds:
            raise InputError("the priorities mix numbers and dates, which cannot be compared")
        if self.column and kinds == {MISSING}:
            raise InputError(f"no row has a value in {self.column!r}, so it cannot decide which to keep")

    def order(self, values: HostArray, n_against: int) -> HostArray:
        """The rows of `against`, then the best first, with missing values last and ties to the earlier."""
        sign, own = 1 if self.lowest else -1, values[n_against:]
        best_first = np.lexsort((sign * own["fine"], sign * own["coarse"], own["kind"] == MISSING))
        return np.concatenate([np.arange(n_against), n_against + best_first])
