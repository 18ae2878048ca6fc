"""`gpuoph decontaminate`."""

import numpy as np

from gpuoph._base.errors import counted
from gpuoph._cli.options import Against, Cluster, Common
from gpuoph._cli.run import Run
from gpuoph._jobs import containment, matching, records
from gpuoph._readers.reading import Verdicts, held_by
from gpuoph._search.corpus import Search


def decontaminate(
    inputs: list[str],
    output: str,
    threshold: float,
    report: str | None,
    against: Against,
    cluster: Cluster,
    common: Common,
) -> None:
    outputs = records.Outputs(output, report)
    outputs.check()
    if not against.against:
        raise ValueError("name the benchmark with --against")
    with Run(common, stores=False) as run:
        search = Search(threshold=threshold, backend=run.hashing.backend, exhaustive=True)
        run.expect_outputs(report, file_or_folder=output)
        benchmarks, corpus = run.open_against(against), run.open(inputs)
        if held_by(benchmarks + corpus) == "signatures":
            raise ValueError("this needs the texts or sets themselves, not their signatures")
        plan = matching.plan(benchmarks, corpus, search, run.hashing.shingling)
        records.require_possible(corpus, output)
        result = containment.find(plan)
        keep = np.ones(sum(result.counts), bool)
        keep[result.found.document] = False
        records.write(plan, records.by_input(Verdicts(keep), result.counts), containment.report(plan, result), outputs)

        for reader, n_found, n_items in zip(
            benchmarks, containment.items_found(result), result.items.counts, strict=True
        ):
            run.say(f"{reader.source.name}: found {n_found:,} of {counted(n_items, 'item')}")
        n_rows, n_dropped = sum(result.counts), len(np.unique(result.found.document))
        dropped = f"dropped {n_dropped:,} that contain {search.threshold} or more of an item"
        run.summarise(
            benchmarks + corpus, f"Kept {n_rows - n_dropped:,} of {counted(n_rows, 'row')} in {output} and {dropped}"
        )
