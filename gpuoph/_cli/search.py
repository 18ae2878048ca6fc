"""The commands `pairs`, `dedup`, `decontaminate` and `neighbors`."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import click

from gpuoph._base.errors import InputError, counted
from gpuoph._cli.options import (
    AgainstFlags,
    ChoiceFlags,
    ClusterFlags,
    CommonFlags,
    ComparisonFlags,
    GroupingFlags,
    VariantFlags,
    WritingFlags,
)
from gpuoph._cli.run import Run
from gpuoph._core.measures import Measure
from gpuoph._jobs import decontamination, deduplication
from gpuoph._jobs import neighbors as neighbors_job
from gpuoph._jobs import pairs as pairs_job
from gpuoph._jobs.stages.job import open_containment_job, open_job, open_neighbors_job
from gpuoph._jobs.stages.preference import Preference
from gpuoph._jobs.stages.write import Outputs, require_distinct_from, require_possible
from gpuoph._readers.formats import registry
from gpuoph._readers.reader import files_among
from gpuoph._search.neighbors.search import Request, outcome_of


@contextlib.contextmanager
def _stages(name: str, cluster: ClusterFlags, common: CommonFlags, outputs: Outputs, run: Run) -> Iterator[Any]:
    """Yield the named job's stages on a cluster, or None if it runs in this process."""
    if not cluster.is_wanted:
        yield None
        return
    from gpuoph._jobs.cluster import connection, decontamination, deduplication, session

    for output in outputs.of_records:
        session.require_files(output)
    with connection.client_for(cluster.workers, cluster.scheduler, common.threads) as client:
        yield (deduplication if name == "dedup" else decontamination).Stages(session.Session(client, run.notes))


def _copying(common: CommonFlags, writing: WritingFlags, **reading: Any) -> Run:
    return Run(common, stores=False, copies_records=True, compression_level=writing.compression_level, **reading)


def pairs(
    inputs: list[str],
    output: str,
    measure: Measure,
    shrink: float,
    comparison: ComparisonFlags,
    n_permutations: int | None,
    against: AgainstFlags,
    grouping: GroupingFlags,
    common: CommonFlags,
) -> None:
    if grouping.group_by and (comparison.within or comparison.identical):
        raise InputError("--within and --identical compare lines, so they cannot go with --group-by")
    with Run(
        common,
        VariantFlags(n_permutations=n_permutations),
        stores=False,
        within=comparison.within,
        group_by=grouping.group_by,
    ) as run:
        search = run.search(**comparison.of_search, measure=measure.with_shrink(shrink))
        source = click.get_current_context().get_parameter_source("threshold")
        pairs_job.require_threshold(measure, is_given=source is not click.core.ParameterSource.DEFAULT)
        run.expect_outputs(output)
        job = run.job(open_job, inputs, against, search)
        require_distinct_from(job, [output])
        registry.require_fitting_name(output, "csv", [".csv"])
        found = pairs_job.find(job)
        pairs_job.write(job, found, output)
        n_pairs, n_rows = counted(found.pairs.count, "pair"), counted(found.n_rows, "row")
        run.summarise(
            job.readers, f"Found {n_pairs} at {search.threshold} or more in {n_rows}", pairs=found.pairs.count
        )


def dedup(
    inputs: list[str],
    output: str,
    against: AgainstFlags,
    choice: ChoiceFlags,
    comparison: ComparisonFlags,
    n_permutations: int | None,
    writing: WritingFlags,
    cluster: ClusterFlags,
    common: CommonFlags,
) -> None:
    reading = {"needs_names": bool(choice.report or choice.review), "within": comparison.within, "watches_labels": True}
    with _copying(common, writing, variant=VariantFlags(n_permutations=n_permutations), **reading) as run:
        beside = choice.report, choice.review
        outputs = Outputs(output, *beside, choice.mark, run.notes.said, writing.dropped, choice.cluster_size)
        search = run.search(**comparison.of_search, components=choice.components)
        run.expect_outputs(*outputs.of_records, *outputs.files, are_checked_later=True)
        job = run.job(open_job, inputs, against, search, priority=Preference.of_rules(choice.keep))
        require_possible(job, outputs)
        with _stages("dedup", cluster, common, outputs, run) as stages:
            decision = deduplication.deduplicate(job, outputs, stages)
        run.note_drops(job, decision.counts, decision.drops.rows)
        n_rows, n_dropped, limit = decision.n_rows, len(decision.drops), f"at {search.threshold} or more"
        limit = "as identical" if search.identical else limit
        if job.stored:
            limit += f", {decision.drops.in_against.sum():,} of them by estimates from the stored signatures"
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
    against: AgainstFlags,
    writing: WritingFlags,
    cluster: ClusterFlags,
    common: CommonFlags,
) -> None:
    if not against.against:
        raise InputError("name the benchmark with --against")
    if common.weighted:
        raise InputError("containment has no weighted form, so --weighted does not apply")
    with _copying(common, writing, needs_names=bool(report)) as run:
        outputs = Outputs(output, report, dropped=writing.dropped)
        search = run.search(threshold=threshold, exhaustive=True, k=256)
        run.expect_outputs(*outputs.of_records, *outputs.files, are_checked_later=True)
        job = run.job(open_containment_job, inputs, against, search)
        require_possible(job, outputs)
        with _stages("decontaminate", cluster, common, outputs, run) as stages:
            result = decontamination.decontaminate(job, outputs, stages)
        run.note_drops(job, [*result.items.counts[: len(job.against)], *result.counts], result.dropped)
        counts = zip(files_among(job.against), decontamination.items_found(result), result.items.counts, strict=False)
        for reader, n_found, n_items in counts:
            run.say(f"{reader.source.name}: found {n_found:,} of {counted(n_items, 'item')}")
        n_rows, n_dropped = result.cleaned.rows, result.cleaned.dropped
        dropped = f"dropped {n_dropped:,} that contain {search.threshold} or more of an item"
        run.summarise(job.readers, f"Kept {n_rows - n_dropped:,} of {counted(n_rows, 'row')} in {output} and {dropped}")


@contextlib.contextmanager
def _reading(cluster: ClusterFlags, common: CommonFlags, run: Run) -> Iterator[neighbors_job.Read]:
    if not cluster.is_wanted:
        yield neighbors_job.in_this_process
        return
    from gpuoph._jobs.cluster import connection, session
    from gpuoph._jobs.cluster.searcher import read_files

    with connection.client_for(cluster.workers, cluster.scheduler, common.threads) as client:
        yield functools.partial(read_files, session.Session(client, run.notes))


def neighbors(
    inputs: list[str],
    output: str,
    n: int,
    recall: float | None,
    measure: Measure,
    shrink: float,
    threshold: float | None,
    queries: tuple[str, ...],
    queries_column: tuple[str, ...],
    estimate: bool,
    n_permutations: int | None,
    grouping: GroupingFlags,
    cluster: ClusterFlags,
    common: CommonFlags,
) -> None:
    if cluster.is_wanted and (estimate or grouping.group_by):
        raise InputError(f"{'--estimate' if estimate else '--group-by'} cannot go with a cluster; leave one out")
    with Run(common, VariantFlags(n_permutations=n_permutations), stores=False, group_by=grouping.group_by) as run:
        run.expect_outputs(output)
        search = run.search(measure=measure.with_shrink(shrink), exhaustive=True, estimate=estimate)
        request = Request.of(n, recall, threshold, search)
        job = run.job(open_neighbors_job, inputs, AgainstFlags(queries, queries_column), search)
        run.summary.settings["threshold"] = threshold  # neighbours have none by default
        require_distinct_from(job, [output])
        registry.require_fitting_name(output, "csv", [".csv"])
        with _reading(cluster, common, run) as read:
            found = neighbors_job.find(job, request, fills_up=False, read=read)
        n_listed = neighbors_job.write(job, found, output)
        outcome = f"Found {counted(n_listed, 'neighbour')} for {counted(len(found.nearest.rows), 'row')}"
        if recall is None:
            run.summarise(job.readers, outcome, neighbors=n_listed)
        else:
            outcome += f"; {outcome_of(found.nearest)}"
            run.summarise(job.readers, outcome, neighbors=n_listed, recall=found.nearest.recall)
