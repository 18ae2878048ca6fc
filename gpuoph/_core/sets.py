"""A batch of sets of integer ids, laid out like the pattern of a CSR matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuoph._base import old_pickles, pickling, streams
from gpuoph._base.arrays import (
    Array,
    HostArray,
    all_within,
    any_less,
    dense,
    gathered,
    offsets_from,
    on_device,
    to_device,
    to_host,
)
from gpuoph._base.errors import InputError, InputTypeError
from gpuoph._base.foreign import as_array

_UNSIGNED = {4: np.dtype(np.uint32), 8: np.dtype(np.uint64)}


def is_present(values: Array) -> Array:
    """Say which of a vector's values make their columns members: those that are neither zero nor NaN."""
    return (values != 0) & (values == values) if values.dtype.kind == "f" else values != 0


class BadId(InputError):
    """An id that cannot be hashed. The arguments are the id, its row, and what is wrong with it."""

    def __str__(self) -> str:
        return "id {} in row {} {}".format(*self.args)

    def after(self, n_rows: int) -> "BadId":
        """Return the same error for a batch that follows this many rows."""
        id_, row, reason = self.args
        return BadId(id_, n_rows + row, reason)


@pickling.public
@streams.holding("indptr", "ids")
class Sets:
    """Sets of integer ids, laid out as a CSR matrix is. Order and repeats within a row make no difference.

    Both arrays are on the host, or both on a GPU. They may be any library's that offers DLPack or CUDA's array
    interface.

    Parameters
    ----------
    indptr : array of int
        Row i is ids[indptr[i]:indptr[i + 1]].
    ids : array of int
        Ids of 32 or 64 bits are used without a copy, and never modified.

    Raises
    ------
    ValueError, TypeError
        If an argument cannot be used. The message names it.

    Examples
    --------
    >>> import gpuoph
    >>> len(gpuoph.Sets([0, 2, 2, 3], [7, 1, 7]))
    3
    """

    __slots__ = ("ids", "indptr")

    @streams.ordered
    def __init__(self, indptr: Array, ids: Array) -> None:
        batch = SetBatch(integer_array("indptr", indptr), integer_array("ids", ids))
        batch.check_offsets()
        if not all_within(batch.ids, 0, 2**64):
            batch.refuse(to_host(batch.ids) < 0, "is negative; for signed 64-bit hashes, pass ids.view('uint64')")
        self.indptr: Array = batch.indptr
        self.ids: Array = batch.ids

    @streams.ordered
    def __getstate__(self) -> dict[str, Any]:
        return pickling.state_of(self, indptr=self.indptr, ids=self.ids)

    def __setstate__(self, state: Any) -> None:
        fields = pickling.fields_of(self, old_pickles.slots(state, indptr="indptr", ids="ids"))
        self.indptr, self.ids = fields["indptr"], fields["ids"]

    def __len__(self) -> int:
        return len(self.indptr) - 1

    def __repr__(self) -> str:
        return f"<Sets: {len(self)} rows, {len(self.ids)} ids>"


class SetBatch:
    """Sets as we pass them round. Nothing is checked yet: the pass that hashes the ids checks them as it reads."""

    __slots__ = ("ids", "indptr", "values", "width")

    indptr: Array
    ids: Array
    values: Array | None  # a matrix's stored values: an id beside a zero or NaN is no member
    width: int | None  # a matrix's number of columns

    def __init__(self, indptr: Array, ids: Array, values: Array | None = None, width: int | None = None) -> None:
        is_on_host = isinstance(ids, np.ndarray)
        if on_device(indptr) == is_on_host:
            raise InputError("indptr and ids must both be on the host or both on the GPU")
        self.ids, self.values, self.width = _words(ids), values, width
        if is_on_host:
            self.indptr = dense(indptr, np.int64)
        else:  # where the kernels take either width, so that nothing need be copied
            self.indptr = _words(indptr)
            if values is not None and not values.flags.c_contiguous:
                self.values = dense(values)

    def __len__(self) -> int:
        return len(self.indptr) - 1

    def __getitem__(self, rows: slice | HostArray) -> "SetBatch":
        """Return some rows of a batch that is on the host."""
        if isinstance(rows, slice):
            return self.rows(rows.start, rows.stop)
        lengths = np.diff(self.indptr)[rows]
        starts = self.indptr[:-1][rows]
        values = None if self.values is None else gathered(self.values, starts, lengths)
        return SetBatch(offsets_from(lengths), gathered(self.ids, starts, lengths), values, self.width)

    def lengths_of(self, rows: HostArray) -> HostArray:
        """Return how many ids each of some rows has, at a cost that follows their number."""
        return np.asarray(self.indptr[rows + 1] - self.indptr[rows])

    @property
    def unsigned_ids(self) -> Array:
        """View the ids as unsigned. A negative id is then a huge one, so one comparison finds every bad id."""
        return self.ids.view(_UNSIGNED[self.ids.itemsize])

    @property
    def may_have_spare_room(self) -> bool:
        """Say whether there may be more ids than the rows use, as SciPy allows. On the host they are cut off."""
        return self.width is not None and on_device(self.ids)

    def check_offsets(self, copy: HostArray | None = None) -> None:
        """Raise if the offsets are unsound. A `copy` of them on the host is read instead, if it is given."""
        indptr, n_ids = self.indptr if copy is None else copy, len(self.ids)
        if not len(indptr):
            raise InputError("indptr must hold at least one offset, the leading 0")
        first, last = int(to_host(indptr[0])), int(to_host(indptr[-1]))
        if first != 0:
            raise InputError(f"the offsets in indptr must start at 0, got {first}")
        if any_less(indptr[1:], indptr[:-1]):
            indptr = to_host(indptr)
            row = int((indptr[1:] < indptr[:-1]).argmax())
            raise InputError(f"the offsets in indptr fall from {indptr[row]} to {indptr[row + 1]} at row {row}")
        if last > n_ids or (last < n_ids and not self.may_have_spare_room):
            fault = "overrun" if last > n_ids else "stop short of"
            raise InputError(f"the offsets in indptr {fault} the ids: the last is {last}, for {n_ids} ids")

    def largest_allowed(self, universe: int | None) -> int:
        bits = 8 * self.ids.itemsize - (self.ids.dtype.kind == "i")
        return min(1 << bits, universe or 2**64, 2**64 if self.width is None else max(self.width, 1)) - 1

    def check_ids(self, universe: int | None) -> None:
        """Raise an error that names the first bad id. This is slow, so it runs only once a back end has met one."""
        ids = to_host(self.ids)
        self.refuse(ids < 0, "is negative")
        if self.width is not None:
            self.refuse(ids >= self.width, f"is too large for a matrix of {self.width} columns")
        if universe is not None:
            members = True if self.values is None else is_present(to_host(self.values))
            self.refuse((ids >= universe) & members, f"is too large: it is outside the universe, 0 to {universe - 1}")

    def refuse(self, bad: Array, reason: str) -> None:
        if bad.any():
            position = int(bad.argmax())
            row = int(np.searchsorted(to_host(self.indptr), position, side="right")) - 1
            raise BadId(int(self.ids[position]), row, reason)

    def without_zeros(self) -> "SetBatch":
        if self.values is None or (members := is_present(self.values)).all():
            return SetBatch(self.indptr, self.ids, None, self.width)
        zeros_before = np.flatnonzero(~members).searchsorted(self.indptr)
        return SetBatch(self.indptr - zeros_before, self.ids[members], None, self.width)

    def in_order_of_id(self) -> "SetBatch":
        """Sort each row of a batch on the host, with each id once, beside the sum of its values."""
        ids = self.unsigned_ids
        is_in_order = np.empty(len(ids) + 1, bool)
        np.greater(ids[1:], ids[:-1], out=is_in_order[1:-1])
        is_in_order[self.indptr] = True  # where a row starts, and at the end
        if is_in_order.all():
            return self
        rows = np.repeat(np.arange(len(self)), np.diff(self.indptr))
        is_new_row = np.diff(rows, prepend=-1) != 0
        order = np.lexsort((ids, rows))
        firsts = np.flatnonzero(is_new_row | (ids[order] != np.roll(ids[order], 1)))
        values = None if self.values is None else np.add.reduceat(self.values[order], firsts)
        return SetBatch(firsts.searchsorted(self.indptr), self.ids[order[firsts]], values, self.width)

    def to_host(self) -> "SetBatch":
        """Return the batch on the host, and check its offsets, which on the device only the kernels do."""
        if not on_device(self.ids):
            return self
        indptr = to_host(self.indptr)
        used = slice(max(int(indptr[-1]), 0) if self.may_have_spare_room else None)
        values = None if self.values is None else to_host(self.values[used])
        sets = SetBatch(indptr, to_host(self.ids[used]), values, self.width)
        sets.check_offsets()
        return sets

    def rows(self, first_row: int, end_row: int, first_id: int = 0, end_id: int = 2**63 - 1) -> "SetBatch":
        """Return a range of rows, cut down to a range of positions in `ids`."""
        offsets = np.clip(self.indptr[first_row : end_row + 1], first_id, end_id)
        span = slice(int(offsets[0]), int(offsets[-1]))
        values = None if self.values is None else self.values[span]
        return SetBatch(offsets - span.start, self.ids[span], values, self.width)

    def pieces(self, max_rows: int, max_ids: int) -> Iterator[tuple[slice, "SetBatch"]]:
        """Yield bounded pieces of host sets, with their rows. A row longer than max_ids continues in the next."""
        row = position = 0
        while row < len(self):
            end_position = position + max_ids
            whole_rows = int(np.searchsorted(self.indptr, end_position, side="right")) - 1
            end_row = min(max(whole_rows, row + 1), row + max_rows)
            yield slice(row, end_row), self.rows(row, end_row, position, end_position)
            position = min(end_position, int(self.indptr[end_row]))
            if whole_rows > row:
                row = end_row


class DeviceSets(SetBatch):
    """Sets on the device whose offsets are sound and known to the host too, so that they can be cut into batches."""

    __slots__ = ("offsets",)

    def __init__(self, offsets: HostArray, ids: Array, values: Array | None = None, width: int | None = None) -> None:
        super().__init__(to_device(offsets), ids, values, width)
        self.offsets = offsets

    @classmethod
    def of(cls, sets: SetBatch) -> "DeviceSets":
        offsets = to_host(sets.indptr).astype(np.int64)
        sets.check_offsets(offsets)
        return cls(offsets, sets.ids, sets.values, sets.width).rows(0, len(sets))

    def rows(self, first_row: int, end_row: int, first_id: int = 0, end_id: int = 2**63 - 1) -> "DeviceSets":
        offsets = np.clip(self.offsets[first_row : end_row + 1], first_id, end_id)
        span = slice(int(offsets[0]), int(offsets[-1]))
        return DeviceSets(
            offsets - span.start, self.ids[span], None if self.values is None else self.values[span], self.width
        )


class DeviceTexts(DeviceSets):
    """Texts on the device, whose bytes are in `ids`."""

    __slots__ = ()

    def __init__(self, offsets: HostArray, data: Array) -> None:
        self.offsets, self.indptr, self.ids, self.values, self.width = offsets, to_device(offsets), data, None, None

    def rows(self, first_row: int, end_row: int, first_id: int = 0, end_id: int = 2**63 - 1) -> "DeviceTexts":
        offsets = self.offsets[first_row : end_row + 1]
        return DeviceTexts(offsets - offsets[0], self.ids[int(offsets[0]) : int(offsets[-1])])


def _words(integers: Array) -> Array:
    """Return integers as a contiguous, native array of 32 or 64 bits."""
    usable = integers.itemsize >= 4 and integers.dtype.isnative
    if usable and not isinstance(integers, np.ndarray) and integers.flags.c_contiguous:
        return integers
    return dense(integers, None if usable else f"{integers.dtype.kind}{max(4, integers.itemsize)}")


def integer_array(name: str, values: Array) -> Array:
    array = values if on_device(values) else as_array(values)
    if array.ndim != 1:
        raise InputError(f"{name} must have one dimension, got shape {array.shape}")
    if array.dtype.kind in "iu":
        return array
    if isinstance(values, list | tuple) and all(isinstance(value, int | np.integer) for value in values):
        # NumPy makes floats of an empty list, and of one that mixes small integers with those above 2^63.
        for extreme in (min(values, default=0), max(values, default=0)):
            if not 0 <= extreme < 2**64:
                raise InputError(f"{extreme} in {name} is {'negative' if extreme < 0 else 'too large for 64 bits'}")
        return np.array(values, np.uint64)
    if not len(array):
        return array.astype(np.int64)
    raise InputTypeError(f"{name} must hold integers, got dtype {array.dtype}")
