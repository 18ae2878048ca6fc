"""`gpuoph pairs` and `gpuoph dedup`."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from gpuoph._cli.options import Common
from gpuoph._cli.run import Run, counted
from gpuoph._files import report_file
from gpuoph._files.formats import SUFFIXES
from gpuoph._files.output import whole_compressed_file
from gpuoph._files.reading import Reader
from gpuoph._files.sources import plain_suffix
from gpuoph._jobs.inputs import Hashing
from gpuoph._jobs.matching import Outputs, read_corpus, search_for, with_rows, write_verdicts
from gpuoph._search.corpus import Search
from gpuoph._search.duplicates import originals_in, pairs_in, verdicts

__all__ = ["Cluster", "Outputs", "dedup", "pairs"]


class Cluster(NamedTuple):
    workers: int | None
    scheduler: str | None


def _settings(run: Run, threshold: float, estimate: bool, common: Common) -> tuple[Hashing, Search]:
    search = Search(threshold, run.scheme.k, run.scheme.seed, estimate, common.backend)
    return dataclasses.replace(run.hashing, hasher=search.hasher()), search


def pairs(inputs: list[str], output: str, threshold: float, estimate: bool, common: Common) -> None:
    with Run(common) as run:
        hashing, search = _settings(run, threshold, estimate, common)
        readers = run.open(inputs, [output])
        corpus, rows = read_corpus(readers, hashing, search_for(readers, hashing, search), run.progress)
        left, right, similarity = pairs_in(corpus)
        columns: report_file.Columns = {"left": left, "right": right, "similarity": similarity}
        if (names := rows.names()) is not None:
            columns |= {"left_id": (names, left), "right_id": (names, right)}
        with whole_compressed_file(output) as file:
            report_file.write(file, columns)
        run.summarise(
            readers, f"Found {counted(len(left), 'pair')} at {threshold} or more in {counted(len(corpus), 'row')}"
        )


def _check_output_name(run: Run, readers: Sequence[Reader], output: str) -> None:
    written = readers[with_rows(readers)[0]].FORMAT.replace("signatures", "parquet")
    if SUFFIXES.get(plain_suffix(output), written) != written and plain_suffix(output) != readers[0].source.suffix:
        run.notify(f"{Path(output).name} will hold {written}, as the input does, whatever its name suggests")


def dedup(
    inputs: list[str],
    against: list[str],
    outputs: Outputs,
    threshold: float,
    estimate: bool,
    components: bool,
    cluster: Cluster,
    common: Common,
) -> None:
    if cluster.workers and cluster.scheduler:
        raise ValueError("give --workers to start a cluster or --scheduler to join one, not both")
    if outputs.kept == outputs.report == "-":
        raise ValueError("the kept records and the report cannot both go to standard output")
    with Run(common) as run:
        hashing, search = _settings(run, threshold, estimate, common)
        others = run.open(against, outputs)
        ours = run.open(inputs, outputs)
        readers = others + ours
        search = search_for(readers, hashing, search)
        _check_output_name(run, ours, outputs.kept)
        if any(cluster):
            from gpuoph._cluster import connection, deduplication

            job = deduplication.Job(readers, len(others), hashing, search, components, outputs)
            with connection.client_for(*cluster, common.threads) as client:
                n_rows, n_kept = deduplication.run(client, job, run.notify)
        else:
            corpus, rows = read_corpus(readers, hashing, search, run.progress)
            n_against = sum(rows.counts[: len(others)])
            result = verdicts(*originals_in(corpus, n_against, components), n_against)
            write_verdicts(readers, len(others), rows, result, outputs)
            n_rows, n_kept = len(result.keep), int(result.keep.sum())
        dropped = f"dropped {n_rows - n_kept:,} at {threshold} or more"
        run.summarise(readers, f"Kept {n_kept:,} of {counted(n_rows, 'row')} in {outputs.kept} and {dropped}")
