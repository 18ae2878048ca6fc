"""The job that finds each row's nearest neighbours."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuoph._hashing.signatures import concatenate
from gpuoph._io.output import whole_compressed_file
from gpuoph._jobs.reports import report_file
from gpuoph._jobs.stages import data_warnings, origins
from gpuoph._jobs.stages.collect import RowFacts, Rows, collect
from gpuoph._jobs.stages.job import Job, warner_for
from gpuoph._jobs.stages.read import Batches, template_of
from gpuoph._jobs.stages.sign import Needs, sign
from gpuoph._search.neighbors import estimated
from gpuoph._search.neighbors.search import Nearest, Reports, Request, nearest
from gpuoph._search.neighbors.searchers import InMemory, Searcher

Read = Callable[[Job], tuple[Searcher, Rows]]


class Neighbors(NamedTuple):
    nearest: Nearest
    rows: Rows


def _by_signatures(job: Job, request: Request, fills_up: bool) -> Neighbors:
    rows = Rows(job)
    sides: tuple[list[Any], list[Any]] = [], []
    for number, batch in sign(Batches(job.readers), job.hashing, lambda batch: batch, Needs(takes_device_arrays=True)):
        rows.add(number, RowFacts(len(batch), 0, batch.names, None, None, None, None))
        sides[number >= len(job.against)].append(batch.signatures)
    indexed, inputs = (concatenate(side or [template_of(job.readers, job.hashing)]) for side in sides)
    searched, queries = (indexed, inputs) if job.against else (inputs, None)
    n = request.n if fills_up else max(1, min(request.n, len(searched)))
    found = Nearest(*estimated.nearest(searched, queries, n, job.search.backend, warner_for(job.options)))
    return Neighbors(found.reaching(request.goal.floor), rows)


def in_this_process(job: Job) -> tuple[Searcher, Rows]:
    corpus, rows = collect(job, Batches(job.readers), stays_on_device=True)
    return InMemory(corpus.searchable(), job.search.backend), rows


def find(job: Job, request: Request, fills_up: bool = True, read: Read = in_this_process) -> Neighbors:
    """Find neighbours in `against`, or else in the inputs. Only with `fills_up` is a list longer than those rows."""
    if job.search.estimate:
        return _by_signatures(job, request, fills_up)
    searcher, rows = read(job)
    data_warnings.check_rows(job, rows.n_empty, sum(rows.counts), rows.n_short)
    n_indexed = rows.n_against if job.against else sum(rows.counts)
    request = request if fills_up else request._replace(n=max(1, min(request.n, n_indexed)))
    reports = Reports.to(job.options.reporter.notify, job.options.reporter.searched)
    return Neighbors(nearest(searcher, n_indexed, bool(job.against), request, reports), rows)


def write(job: Job, found: Neighbors, output: str) -> int:
    """Write neighbours as `search` writes matches, with a row's id as its key, and return the number of lines."""
    queries, _ = listed = np.nonzero(found.nearest.rows >= 0)
    others, names, rows = found.nearest.rows[listed], found.rows.names(), queries + found.rows.n_against
    columns: report_file.Columns = {"query": queries, "key": others, "similarity": found.nearest.similarity[listed]}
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
