"""Hash host data of any size: batches alternate between two streams, so one's copies overlap the other's kernel."""

import itertools
from collections.abc import Callable

import cupy
import cupyx
import numpy as np

from gpuoph._arrays import Array, HostArray
from gpuoph._sets import Sets

Launcher = Callable[[Sets, Array, Array], None]

BATCH_BYTES = 64 << 20  # of ids, and again of signatures: several milliseconds of PCIe for each launch
_SMALLEST_BATCH = 1 << 12


class _Slot:
    """A stream, and pinned and device buffers for one batch."""

    def __init__(self, max_rows: int, max_ids: int, id_type: np.dtype[np.generic], k: int) -> None:
        self.stream = cupy.cuda.Stream(non_blocking=True)
        layout = [(max_rows + 1, np.int64), (max_ids, id_type), ((max_rows, k), np.uint32), (2, np.uint32)]
        self.device = [cupy.empty(shape, dtype) for shape, dtype in layout]
        self.host = [cupyx.empty_pinned(shape, dtype) for shape, dtype in layout]
        self.rows: slice | None = None
        self.continues_row = False  # whether the first row began in the batch before

    def start(self, launcher: Launcher, rows: slice, piece: Sets) -> None:
        lengths = len(piece) + 1, len(piece.ids), len(piece), 2
        indptr, ids, signatures, flags = (array[:n] for array, n in zip(self.device, lengths, strict=True))
        with self.stream:
            for target, pinned, array in zip((indptr, ids), self.host, (piece.indptr, piece.ids), strict=False):
                pinned[: len(array)] = array
                target.set(pinned[: len(array)], stream=self.stream)
            flags.data.memset_async(0, flags.nbytes)
            launcher(Sets._unchecked(indptr, ids), flags, signatures)
            signatures.get(out=self.host[2][: len(piece)], blocking=False)
            flags.get(out=self.host[3], blocking=False)
        self.rows = rows

    def finish(self, signatures: HostArray) -> bool:
        """Collect the batch, if there is one, and say whether it had a bad id."""
        rows, self.rows = self.rows, None
        if rows is None:
            return False
        self.stream.synchronize()
        batch = self.host[2][: rows.stop - rows.start]
        if self.continues_row:
            np.minimum(signatures[rows.start], batch[0], out=batch[0])
        signatures[rows] = batch
        return bool(self.host[3][0])


def _slots(sets: Sets, k: int) -> list[_Slot]:
    """All device memory is taken here, before any work, so running out only means trying a smaller batch."""
    batch_bytes = BATCH_BYTES
    while True:
        max_rows = max(1, min(len(sets), batch_bytes // (4 * k + 8)))
        max_ids = max(1, min(len(sets.ids), batch_bytes // sets.ids.itemsize))
        count = 1 if max_rows >= len(sets) and max_ids >= len(sets.ids) else 2
        try:
            return [_Slot(max_rows, max_ids, sets.ids.dtype, k) for _ in range(count)]
        except (MemoryError, cupy.cuda.runtime.CUDARuntimeError) as error:  # the second is how pinning fails
            out_of_memory = isinstance(error, MemoryError) or "MemoryAllocation" in str(error)
            if batch_bytes <= _SMALLEST_BATCH or not out_of_memory:
                raise
        batch_bytes //= 2


def hash_from_host(launcher: Launcher, sets: Sets, k: int) -> tuple[HostArray, bool]:
    slots = _slots(sets, k)
    # The pool may have handed out memory that the caller's stream is still using.
    cupy.cuda.get_current_stream().synchronize()
    signatures = np.empty((len(sets), k), np.uint32)
    suspect, rows_begun = False, 0
    turns = itertools.cycle(slots)
    try:
        for rows, piece in sets._pieces(max_rows=len(slots[0].host[2]), max_ids=len(slots[0].host[1])):
            members = piece._without_zeros()  # so that the stored values are never uploaded
            slot = next(turns)
            suspect |= slot.finish(signatures) or len(members.ids) < len(piece.ids)
            slot.start(launcher, rows, members)
            slot.continues_row, rows_begun = rows.start < rows_begun, rows.stop
        for slot in itertools.islice(turns, len(slots)):
            suspect |= slot.finish(signatures)
    finally:
        for slot in slots:
            slot.stream.synchronize()  # the buffers must outlive the work on them
    return signatures, suspect
