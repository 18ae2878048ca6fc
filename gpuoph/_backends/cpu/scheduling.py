"""Share a batch's rows between threads."""

import bisect
import itertools
from collections.abc import Callable

from gpuoph._base import threads
from gpuoph._base.arrays import HostArray

_MIN_TASK = 1 << 18  # elements; a smaller task costs more to hand over than to do
_TASKS_PER_THREAD = 4


def over_rows(
    task: Callable[[slice], int], n_rows: int, row_size: int, offsets: HostArray | None = None, id_size: int = 1
) -> list[int]:
    """Run `task` on slices of rows of about equal work: `row_size` a row, and `id_size` for each of a row's ids."""
    n_ids = 0 if offsets is None else int(offsets[-1] - offsets[0])
    work = n_rows * row_size + n_ids * id_size
    if work < 2 * _MIN_TASK or threads.count() == 1:
        return [task(slice(0, n_rows))]
    n_tasks = min(work // _MIN_TASK, _TASKS_PER_THREAD * threads.count(), n_rows)

    def work_before(row: int) -> int:
        return row * row_size + (0 if offsets is None else int(offsets[row] - offsets[0]) * id_size)

    cuts = (bisect.bisect_left(range(n_rows), number * work // n_tasks, key=work_before) for number in range(n_tasks))
    bounds = sorted({*cuts, n_rows})
    return threads.run_all(task, [slice(*pair) for pair in itertools.pairwise(bounds)])
