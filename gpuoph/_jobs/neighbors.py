"""What are each row's nearest neighbours?"""

from typing import Any, NamedTuple

import numpy as np

from gpuoph._base.arrays import HostArray
from gpuoph._hashing.signatures import concatenate
from gpuoph._io.output import whole_compressed_file
from gpuoph._jobs.stages import doubts, origins
from gpuoph._jobs.stages.collect import RowFacts, Rows, collect
from gpuoph._jobs.stages.job import Job
from gpuoph._jobs.stages.read import Batches, template_of
from gpuoph._jobs.stages.sign import Needs, sign
from gpuoph._search import estimated
from gpuoph._search.neighbors import nearest
from gpuoph._writers import report_file


class Neighbors(NamedTuple):
    neighbors: HostArray
    similarity: HostArray
    rows: Rows


def _by_signatures(job: Job, n: int, fills_up: bool) -> Neighbors:
    rows = Rows(job)
    sides: tuple[list[Any], list[Any]] = [], []
    for number, batch in sign(Batches(job.readers), job.hashing, lambda batch: batch, Needs(takes_device_arrays=True)):
        rows.add(number, RowFacts(len(batch), 0, batch.names, None, None, None, None))
        sides[number >= len(job.against)].append(batch.signatures)
    indexed, own = (concatenate(side or [template_of(job.readers, job.hashing)]) for side in sides)
    searched, queries = (indexed, own) if job.against else (own, None)
    n = n if fills_up else max(1, min(n, len(searched)))
    return Neighbors(*estimated.nearest(searched, queries, n, job.search.backend), rows)


def find(job: Job, n: int, fills_up: bool = True) -> Neighbors:
    """Among the rows of `against`, or else the other inputs. Unless it `fills_up`, a list is no longer than those."""
    if job.search.estimate:
        return _by_signatures(job, n, fills_up)
    corpus, rows = collect(job, Batches(job.readers))
    doubts.check_rows(job, rows.n_empty, len(corpus))
    n_indexed = rows.n_against if job.against else len(corpus)
    n = n if fills_up else max(1, min(n, n_indexed))
    return Neighbors(*nearest(corpus.sets(), n_indexed, bool(job.against), n, job.search.backend), rows)


def write(job: Job, found: Neighbors, output: str) -> int:
    """As `search` writes its matches: a key is a row's id if it has one. Returns the number of lines."""
    queries, _ = listed = np.nonzero(found.neighbors >= 0)
    others, names, rows = found.neighbors[listed], found.rows.names(), queries + found.rows.n_against
    columns: report_file.Columns = {"query": queries, "key": others, "similarity": found.similarity[listed]}
    if names and all(reader.has_names for reader in job.against or job.inputs if reader.holds):
        columns["key"] = names, others
    if names and any(reader.has_names for reader in job.inputs):
        columns["query_id"] = names, rows
    if max(len(job.inputs), len(job.against)) > 1:
        counts = found.rows.counts
        columns |= origins.columns(job, counts, rows, "query_") | origins.columns(job, counts, others, "key_")
    with whole_compressed_file(output) as file:
        report_file.write(file, columns)
    return len(queries)
