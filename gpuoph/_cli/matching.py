"""`gpuoph pairs` and `gpuoph dedup`."""

from gpuoph._base.errors import counted
from gpuoph._cli.engines import engine_for
from gpuoph._cli.options import Against, Choice, Cluster, Common, Comparison
from gpuoph._cli.run import Run
from gpuoph._jobs import cleaning, duplicates
from gpuoph._jobs import pairs as pairs_job
from gpuoph._jobs.preference import Preference
from gpuoph._jobs.records import Outputs
from gpuoph._readers import formats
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
        weighted=run.hashing.is_weighted,
    )


def pairs(inputs: list[str], output: str, comparison: Comparison, against: Against, common: Common) -> None:
    with Run(common, stores=False) as run:
        search = _search(run, comparison)
        run.expect_outputs(output)
        plan = run.plan(inputs, against, search)
        formats.require_fitting_name(output, "csv", [".csv"])
        found = pairs_job.find(plan)
        pairs_job.write(found, output)
        n_pairs, n_rows = counted(len(found.pairs.left), "pair"), counted(found.n_rows, "row")
        run.summarise(plan.readers, f"Found {n_pairs} at {search.threshold} or more in {n_rows}")


def dedup(
    inputs: list[str],
    output: str,
    against: Against,
    choice: Choice,
    comparison: Comparison,
    cluster: Cluster,
    common: Common,
) -> None:
    outputs, preference = Outputs(output, choice.report, choice.review, choice.mark), Preference.of(choice.keep)
    outputs.check()
    with Run(common, stores=False, copies_records=True) as run:
        search = _search(run, comparison, choice.components)
        run.expect_outputs(*outputs.files, file_or_folder=output)
        plan = duplicates.preferring(run.plan(inputs, against, search, preference.column), preference)
        cleaning.require_possible(plan, outputs)
        with engine_for(cluster, common, outputs, run.notify) as engine:
            decision = cleaning.deduplicate(plan, outputs, run.notes, engine)
        n_rows, n_dropped, limit = decision.n_rows, len(decision.drops), f"at {search.threshold} or more"
        if plan.remembered:
            limit += f", {decision.drops.in_against.sum():,} of them by estimates from the other side's signatures"
        if choice.mark:
            run.summarise(plan.readers, f"Wrote {counted(n_rows, 'row')} to {output} and marked {n_dropped:,} {limit}")
        else:
            kept = f"Kept {n_rows - n_dropped:,} of {counted(n_rows, 'row')} in {output}"
            run.summarise(plan.readers, f"{kept} and dropped {n_dropped:,} {limit}")
