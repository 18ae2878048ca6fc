"""What every job on a cluster does: cut the work up, and bring back what the workers had to say."""

import contextlib
import dataclasses
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from distributed import default_client

from gpuoph._base import arguments
from gpuoph._cluster import partitions
from gpuoph._cluster.partitions import Cut
from gpuoph._jobs.matching import Matching
from gpuoph._readers.reading import FileReader, Reader


class Session(NamedTuple):
    client: Any  # None for Dask's current scheduler
    n_threads: int
    partition_bytes: int

    def size_for(self, total: int) -> int:
        return partitions.size_for(total, self.n_threads, self.partition_bytes)

    def partitions_of(self, readers: Sequence[FileReader]) -> list[list[Cut]]:
        size = self.size_for(sum(map(partitions.cost_of, readers)))
        return partitions.packed(partitions.cuts(readers, size), lambda cut: partitions.cost_of(cut.reader), size)


def on(client: Any, partition_bytes: int) -> Session:
    if client is None:
        with contextlib.suppress(ValueError):
            client = default_client()
    n_threads = sum(client.nthreads().values()) if client else os.cpu_count() or 1
    return Session(client, max(1, n_threads), arguments.integer("partition_bytes", partition_bytes, 1))


def without_readers(plan: Matching) -> Matching:
    """The plan as workers get it. They open an index or signatures for themselves."""
    known = plan.remembered
    if known:
        stores = [partitions.portable(one).reader if isinstance(one, FileReader) else one for one in known.stores]
        known = dataclasses.replace(known, stores=stores)
    nobody: list[Reader] = []
    return dataclasses.replace(plan, against=nobody, inputs=nobody, remembered=known)
