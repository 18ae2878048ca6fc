"""The heavy steps of `_jobs/cleaning.py`, as Dask tasks."""

import functools
import os
from collections.abc import Sequence
from typing import Any

import dask
from dask import delayed

from gpuoph._base import threads
from gpuoph._cluster import decontamination, deduplication, partitions
from gpuoph._cluster import session as sessions
from gpuoph._cluster.session import Session
from gpuoph._io.output import is_stream
from gpuoph._jobs.cleaning import Engine
from gpuoph._jobs.records import Outputs
from gpuoph._jobs.spreading import Task


def require_files(outputs: Outputs) -> None:
    if is_stream(outputs.kept) and not os.path.isdir(outputs.kept):
        raise ValueError("workers write the records, so with a cluster the outputs must be files or a folder")


def _run_pack(tasks: list[Task]) -> list[Any]:
    with threads.Limit(1):  # Dask's own threads and processes fill the cores
        return [task.run() for task in tasks]


def _spread(session: Session, tasks: Sequence[Task]) -> list[Any]:
    def cost(task: Task) -> int:
        return sum(map(partitions.cost_of, task.readers))

    sent = [task._replace(readers=[partitions.portable(one).reader for one in task.readers]) for task in tasks]
    packs = partitions.packed(sent, cost, session.size_for(sum(map(cost, sent))))
    results = dask.compute(*(delayed(functools.partial(_run_pack, pack))() for pack in packs), scheduler=session.client)
    return [result for pack in results for result in pack]


def on(client: Any, partition_bytes: int = partitions.PARTITION_BYTES) -> Engine:
    session = sessions.on(client, partition_bytes)
    steps = deduplication.decide, decontamination.scan, _spread
    return Engine(*(functools.partial(step, session) for step in steps))  # type: ignore[arg-type]
