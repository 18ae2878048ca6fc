"""`gpuoph pairs` and `gpuoph dedup`."""

from collections.abc import Sequence
from pathlib import Path

from gpuoph._cli.options import Cluster, Common, Comparison
from gpuoph._cli.run import Run, counted
from gpuoph._io.compression import plain_suffix
from gpuoph._jobs import duplicates, matching, records
from gpuoph._jobs import pairs as pairs_job
from gpuoph._readers import formats
from gpuoph._readers.reading import FileReader
from gpuoph._search.corpus import Search


def _search(run: Run, comparison: Comparison, components: bool = False) -> Search:
    scheme = run.hashing.scheme
    return Search(
        threshold=comparison.threshold,
        k=scheme.k,
        seed=scheme.seed,
        backend=run.hashing.backend,
        estimate=comparison.estimate,
        components=components,
    )


def pairs(inputs: list[str], output: str, comparison: Comparison, common: Common) -> None:
    with Run(common) as run:
        search = _search(run, comparison)
        readers = run.open(inputs, [output])
        found, rows = pairs_job.find(matching.plan([], readers, search, run.hashing.shingling))
        pairs_job.write(found, rows, output)
        n_pairs, n_rows = counted(len(found.left), "pair"), counted(sum(rows.counts), "row")
        run.summarise(readers, f"Found {n_pairs} at {search.threshold} or more in {n_rows}")


def _check_output_name(run: Run, readers: Sequence[FileReader], output: str) -> None:
    written = readers[records.with_rows(readers)[0]].FORMAT.replace("signatures", "parquet")
    if formats.named_by(output) not in (None, written) and plain_suffix(output) != readers[0].source.suffix:
        run.notify(f"{Path(output).name} will hold {written}, as the input does, whatever its name suggests")


def dedup(
    inputs: list[str],
    against: list[str],
    output: str,
    report: str | None,
    components: bool,
    comparison: Comparison,
    cluster: Cluster,
    common: Common,
) -> None:
    outputs = records.Outputs(output, report)
    if output == report == "-":
        raise ValueError("the kept records and the report cannot both go to standard output")
    with Run(common) as run:
        search = _search(run, comparison, components)
        others, ours = run.open(against, outputs), run.open(inputs, outputs)
        plan = matching.plan(others, ours, search, run.hashing.shingling)
        _check_output_name(run, ours, output)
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
