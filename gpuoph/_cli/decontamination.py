"""`gpuoph decontaminate`."""

import numpy as np

from gpuoph._base.errors import InputError, counted
from gpuoph._cli.engines import engine_for
from gpuoph._cli.options import Against, Cluster, Common
from gpuoph._cli.run import Run
from gpuoph._jobs import cleaning, containment, matching, records
from gpuoph._readers.reading import FileReader, held_by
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
        raise InputError("name the benchmark with --against")
    if common.weighted:
        raise InputError("containment has no weighted form, so --weighted does not apply")
    with Run(common, stores=False, copies_records=True) as run:
        search = Search(threshold=threshold, backend=run.hashing.backend, exhaustive=True)
        run.expect_outputs(report, file_or_folder=output)
        others, corpus = run.open_against(against), run.open(inputs)
        benchmarks = [one for one in others if isinstance(one, FileReader) and one.holds != "signatures"]
        if len(benchmarks) < len(others) or held_by(corpus) == "signatures":
            raise InputError("this needs the texts or sets themselves, not their signatures")
        plan = matching.plan(benchmarks, corpus, search, run.hashing.shingling)
        cleaning.require_possible(plan, outputs)
        with engine_for(cluster, common, outputs, run.notify) as engine:
            result = cleaning.decontaminate(plan, outputs, engine)

        for reader, n_found, n_items in zip(
            benchmarks, containment.items_found(result), result.items.counts, strict=True
        ):
            run.say(f"{reader.source.name}: found {n_found:,} of {counted(n_items, 'item')}")
        n_rows, n_dropped = sum(result.counts), len(np.unique(result.found.document))
        dropped = f"dropped {n_dropped:,} that contain {search.threshold} or more of an item"
        run.summarise(
            benchmarks + corpus, f"Kept {n_rows - n_dropped:,} of {counted(n_rows, 'row')} in {output} and {dropped}"
        )
