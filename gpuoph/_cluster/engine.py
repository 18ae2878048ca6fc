"""The heavy steps of `_jobs/cleaning.py`, as Dask tasks."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

from dask import delayed

from gpuoph._base import threads
from gpuoph._base.errors import InputError
from gpuoph._cluster import decontamination, deduplication, partitions
from gpuoph._cluster import session as sessions
from gpuoph._cluster.session import Session
from gpuoph._io.output import is_stream
from gpuoph._io.places import Place, locate, shown
from gpuoph._jobs import shards
from gpuoph._jobs.cleaning import Engine
from gpuoph._jobs.matching import Matching
from gpuoph._jobs.records import Outputs
from gpuoph._jobs.spreading import Task
from gpuoph._readers.reading import Reader, files_among
from gpuoph._store import index_file


def require_files(outputs: Outputs) -> None:
    if is_stream(outputs.kept) and not os.path.isdir(outputs.kept):
        raise InputError("workers write the records, so with a cluster the outputs must be files or a folder")


def _run_pack(tasks: list[Task], probe: tuple[Place, str] | None) -> list[Any]:
    sessions.require_reach(probe)
    with threads.Limit(1):  # Dask's own threads and processes fill the cores
        return [task.run() for task in tasks]


def _spread(session: Session, tasks: Sequence[Task]) -> list[Any]:
    def cost(task: Task) -> int:
        return sum(map(partitions.cost_of, task.readers))

    sent = [task._replace(readers=[partitions.portable(one).reader for one in task.readers]) for task in tasks]
    packs = partitions.packed(sent, cost, session.size_for(sum(map(cost, sent))))
    results = session.compute(*(delayed(functools.partial(_run_pack, pack, session.probe))() for pack in packs))
    return [result for pack in results for result in pack]


def _reaching(session: Session, plan: Matching, output: str) -> Any:
    stores = plan.remembered.stores if plan.remembered else []
    inputs = sessions.places_of(files_among([*plan.readers, *(one for one in stores if isinstance(one, Reader))]))
    inputs += [(locate(one) / index_file.FILE_NAME, shown(one)) for one in stores if isinstance(one, str)]
    folder = locate(output).resolve()
    folder = folder if shards.is_folder(output, files_among(plan.inputs)) else folder.parent
    return session.reaching(inputs, folder, shown(output))


def on(client: Any, notify: Callable[[str], None], partition_bytes: int = partitions.PARTITION_BYTES) -> Engine:
    session = sessions.on(client, partition_bytes, notify)
    steps = deduplication.decide, decontamination.scan, _spread, _reaching
    return Engine(*(functools.partial(step, session) for step in steps))  # type: ignore[arg-type]
