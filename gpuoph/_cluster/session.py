"""What every job on a cluster does: cut the work up, and bring back what the workers had to say."""

import contextlib
import dataclasses
import functools
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask
from dask import delayed
from dask.utils import parse_timedelta
from distributed import default_client

from gpuoph._base import arguments
from gpuoph._base.errors import BackendError
from gpuoph._cluster import partitions
from gpuoph._cluster.partitions import Cut
from gpuoph._io.output import nearest_folder, probe_in
from gpuoph._io.places import Place
from gpuoph._jobs.matching import Matching
from gpuoph._readers.reading import FileReader, Reader

SECONDS_FOR_A_WORKER = 60


@dataclasses.dataclass
class Session:
    client: Any  # None for Dask's current scheduler
    n_threads: int
    partition_bytes: int
    notify: Callable[[str], None]
    probe: tuple[Place, str] | None = None  # a file beside the output, and the output's name

    @property
    def shuffle_method(self) -> str:
        """Left to itself, Dask goes by the default client, and without one shuffles through a single machine's disk."""
        return "p2p" if self.client else "tasks"

    def size_for(self, total: int) -> int:
        return partitions.size_for(total, self.n_threads, self.partition_bytes)

    def partitions_of(self, readers: Sequence[FileReader]) -> list[list[Cut]]:
        size = self.size_for(sum(map(partitions.cost_of, readers)))
        return partitions.packed(partitions.cuts(readers, size), lambda cut: partitions.cost_of(cut.reader), size)

    def _await(self, future: Any) -> None:
        """Dask itself waits for ever for a worker."""
        most = (
            parse_timedelta(dask.config.get("distributed.scheduler.no-workers-timeout", None)) or SECONDS_FOR_A_WORKER
        )
        last_seen, has_said = time.monotonic(), False
        while not future.done():
            with contextlib.suppress(TimeoutError):
                future.exception(timeout=1)
            if future.done() or self.client.nthreads():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > most:
                raise BackendError(
                    f"the cluster has had no workers for {most:g} s; start some, or to wait longer, set Dask's "
                    "distributed.scheduler.no-workers-timeout"
                )
            elif not has_said:
                self.notify(f"the cluster has no workers; waiting up to {most:g} s for one")
                has_said = True

    def compute(self, *values: Any) -> list[Any]:
        if not self.client:
            return list(dask.compute(*values))
        futures = self.client.compute(list(values))
        for future in futures:
            self._await(future)
            if future.status != "finished":
                future.result()
        return list(self.client.gather(futures))

    @contextlib.contextmanager
    def reaching(self, inputs: Sequence[tuple[Place, str]], folder: Place, output: str) -> Iterator[None]:
        """Raises unless the workers see those inputs, and the very folder that we do. Each has a name for errors."""
        with probe_in(nearest_folder(folder), output) as probe:
            self.probe = (probe, output) if probe else None
            if self.client:
                self.compute(delayed(int)())  # which waits for a worker, and has an adaptive cluster start one
                found = self.client.run(functools.partial(unreachable, inputs, self.probe), on_error="return")
                for cause in (cause for cause in found.values() if isinstance(cause, str)):
                    raise BackendError(cause)
                self.n_threads = max(1, sum(self.client.nthreads().values()))
            yield


def unreachable(inputs: Sequence[tuple[Place, str]], probe: tuple[Place, str] | None) -> str | None:
    way_out = "use a disk that all machines share under one path, or a URL"
    with contextlib.suppress(PermissionError):  # one may have the right to write and not to look
        if probe and not probe[0].exists():
            return f"a worker does not see the folder of {probe[1]} as we do, so the output would be lost; {way_out}"
    return next((f"a worker cannot see {name}; {way_out}" for place, name in inputs if not place.exists()), None)


def require_reach(probe: tuple[Place, str] | None) -> None:
    """For a task that writes, since its worker may have joined after the job began."""
    if cause := unreachable((), probe):
        raise BackendError(cause)


def places_of(readers: Sequence[FileReader]) -> list[tuple[Place, str]]:
    """One file of each folder. A worker makes its own copy of what the client had to unpack or download."""
    sources = (reader.source.original for reader in readers if not reader.source.original.fill)
    return list({source.path.parent: (source.path, source.name) for source in sources}.values())


def on(client: Any, partition_bytes: int, notify: Callable[[str], None]) -> Session:
    if client is None:
        with contextlib.suppress(ValueError):
            client = default_client()
    n_threads = sum(client.nthreads().values()) if client else os.cpu_count() or 1
    return Session(client, max(1, n_threads), arguments.integer("partition_bytes", partition_bytes, 1), notify)


def without_readers(plan: Matching) -> Matching:
    """The plan as workers get it. They open an index or signatures for themselves."""
    known = plan.remembered
    if known:
        stores = [partitions.portable(one).reader if isinstance(one, FileReader) else one for one in known.stores]
        known = dataclasses.replace(known, stores=stores)
    nobody: list[Reader] = []
    return dataclasses.replace(plan, against=nobody, inputs=nobody, remembered=known)
