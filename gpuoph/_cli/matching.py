"""`gpuoph pairs` and `gpuoph dedup`."""

from gpuoph._base.errors import counted
from gpuoph._cli.options import Against, Cluster, Common, Comparison
from gpuoph._cli.run import Run
from gpuoph._jobs import duplicates, matching, records
from gpuoph._jobs import pairs as pairs_job
from gpuoph._search.corpus import Search


def _search(run: Run, comparison: Comparison, components: bool = False) -> Search:
    scheme = run.hashing.scheme
    return Search(
        threshold=comparison.threshold,
        k=scheme.k,
        seed=scheme.seed,
        backend=run.hashing.backend,
        estimate=comparison.estimate,
        exhaustive=comparison.exhaustive,
        components=components,
    )


def pairs(inputs: list[str], output: str, comparison: Comparison, against: Against, common: Common) -> None:
    with Run(common, stores=False) as run:
        search = _search(run, comparison)
        run.expect_outputs(output)
        others, ours = run.open_against(against), run.open(inputs)
        found, rows = pairs_job.find(matching.plan(others, ours, search, run.hashing.shingling))
        pairs_job.write(found, rows, output)
        n_pairs, n_rows = counted(len(found.left), "pair"), counted(sum(rows.counts), "row")
        run.summarise(others + ours, f"Found {n_pairs} at {search.threshold} or more in {n_rows}")


def dedup(
    inputs: list[str],
    against: Against,
    output: str,
    report: str | None,
    components: bool,
    comparison: Comparison,
    cluster: Cluster,
    common: Common,
) -> None:
    outputs = records.Outputs(output, report)
    outputs.check()
    with Run(common, stores=False) as run:
        search = _search(run, comparison, components)
        run.expect_outputs(report, file_or_folder=output)
        others, ours = run.open_against(against), run.open(inputs)
        plan = matching.plan(others, ours, search, run.hashing.shingling)
        records.require_possible(ours, output)
        if cluster.is_wanted:
            from gpuoph._cluster import connection, deduplication

            with connection.client_for(cluster.workers, cluster.scheduler, common.threads) as client:
                n_rows, n_kept = deduplication.run(client, plan, outputs)
        else:
            result, rows = duplicates.find(plan)
            records.write_verdicts(plan, rows, result, outputs)
            n_rows, n_kept = len(result.keep), int(result.keep.sum())
        dropped = f"dropped {n_rows - n_kept:,} at {search.threshold} or more"
        run.summarise(others + ours, f"Kept {n_kept:,} of {counted(n_rows, 'row')} in {output} and {dropped}")
