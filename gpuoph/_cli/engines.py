"""Whether a command's heavy steps run here or on a cluster."""

import contextlib
from collections.abc import Callable, Iterator

from gpuoph._cli.options import Cluster, Common
from gpuoph._jobs.cleaning import Engine
from gpuoph._jobs.records import Outputs


@contextlib.contextmanager
def engine_for(cluster: Cluster, common: Common, outputs: Outputs, notify: Callable[[str], None]) -> Iterator[Engine]:
    if not cluster.is_wanted:
        yield Engine()
        return
    from gpuoph._cluster import connection, engine

    engine.require_files(outputs)
    with connection.client_for(cluster.workers, cluster.scheduler, common.threads) as client:
        yield engine.on(client, notify)
