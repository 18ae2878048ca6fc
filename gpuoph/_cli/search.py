"""`gpuoph pairs`, `gpuoph dedup` and `gpuoph decontaminate`."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuoph._base.errors import InputError, counted
from gpuoph._cli.options import Against, Choice, Cluster, Common, Comparison, Writing
from gpuoph._cli.run import Run
from gpuoph._jobs import decontamination, deduplication
from gpuoph._jobs import pairs as pairs_job
from gpuoph._jobs.stages.job import open_exact_job, open_job
from gpuoph._jobs.stages.write import Outputs, require_distinct_from, require_possible
from gpuoph._readers.formats import registry
from gpuoph._readers.reader import files_among


@contextlib.contextmanager
def _stages(name: str, cluster: Cluster, common: Common, outputs: Outputs, run: Run) -> Iterator[Any]:
    """Those of the job of that name on a cluster, or None for this process."""
    if not cluster.is_wanted:
        yield None
        return
    from gpuoph._cluster import connection, decontamination, deduplication, session

    session.require_files(outputs.kept)
    with connection.client_for(cluster.workers, cluster.scheduler, common.threads) as client:
        yield (deduplication if name == "dedup" else decontamination).Stages(session.Session(client, run.notes))


def pairs(inputs: list[str], output: str, comparison: Comparison, against: Against, common: Common) -> None:
    with Run(common, stores=False) as run:
        search = run.search(**vars(comparison))
        run.expect_outputs(output)
        job = run.job(open_job, inputs, against, search)
        require_distinct_from(job, [output])
        registry.require_fitting_name(output, "csv", [".csv"])
        found = pairs_job.find(job)
        pairs_job.write(found, output)
        n_pairs, n_rows = counted(len(found.pairs.left), "pair"), counted(found.n_rows, "row")
        run.summarise(job.readers, f"Found {n_pairs} at {search.threshold} or more in {n_rows}")


def dedup(
    inputs: list[str],
    output: str,
    against: Against,
    choice: Choice,
    comparison: Comparison,
    writing: Writing,
    cluster: Cluster,
    common: Common,
) -> None:
    needs_names = bool(choice.report or choice.review)
    with Run(common, stores=False, copies_records=True, needs_names=needs_names, **vars(writing)) as run:
        outputs = Outputs(output, choice.report, choice.review, choice.mark, run.notes.said)
        search = run.search(**vars(comparison), components=choice.components)
        run.expect_outputs(output, *outputs.files, are_checked_later=True)
        job = run.job(open_job, inputs, against, search, priority=choice.keep)
        require_possible(job, outputs)
        with _stages("dedup", cluster, common, outputs, run) as stages:
            decision = deduplication.deduplicate(job, outputs, stages)
        n_rows, n_dropped, limit = decision.n_rows, len(decision.drops), f"at {search.threshold} or more"
        if job.stored:
            limit += f", {decision.drops.in_against.sum():,} of them by estimates from the other side's signatures"
        if choice.mark:
            run.summarise(job.readers, f"Wrote {counted(n_rows, 'row')} to {output} and marked {n_dropped:,} {limit}")
        else:
            kept = f"Kept {n_rows - n_dropped:,} of {counted(n_rows, 'row')} in {output}"
            run.summarise(job.readers, f"{kept} and dropped {n_dropped:,} {limit}")


def decontaminate(
    inputs: list[str],
    output: str,
    threshold: float,
    report: str | None,
    against: Against,
    writing: Writing,
    cluster: Cluster,
    common: Common,
) -> None:
    if not against.against:
        raise InputError("name the benchmark with --against")
    if common.weighted:
        raise InputError("containment has no weighted form, so --weighted does not apply")
    with Run(common, stores=False, copies_records=True, needs_names=bool(report), **vars(writing)) as run:
        outputs, search = Outputs(output, report), run.search(threshold=threshold, exhaustive=True, k=256)
        run.expect_outputs(output, *outputs.files, are_checked_later=True)
        job = run.job(open_exact_job, inputs, against, search)
        require_possible(job, outputs)
        with _stages("decontaminate", cluster, common, outputs, run) as stages:
            result = decontamination.decontaminate(job, outputs, stages)
        counts = zip(files_among(job.against), decontamination.items_found(result), result.items.counts, strict=False)
        for reader, n_found, n_items in counts:
            run.say(f"{reader.source.name}: found {n_found:,} of {counted(n_items, 'item')}")
        n_rows, n_dropped = sum(result.counts), len(np.unique(result.found.document))
        dropped = f"dropped {n_dropped:,} that contain {search.threshold} or more of an item"
        run.summarise(job.readers, f"Kept {n_rows - n_dropped:,} of {counted(n_rows, 'row')} in {output} and {dropped}")
