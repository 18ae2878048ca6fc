"""The commands `dedup` and `decontaminate` as functions, from files to files."""

import os
from typing import Any

from gpuoph._api.types import Column, Paths
from gpuoph._base import pickling, threads
from gpuoph._base.docs import documented
from gpuoph._base.errors import InputTypeError, Notes
from gpuoph._jobs import decontamination, deduplication
from gpuoph._jobs.stages.drops import Cleaned
from gpuoph._jobs.stages.job import Job, open_exact_job, open_job
from gpuoph._jobs.stages.write import Outputs, require_possible
from gpuoph._readers import files
from gpuoph._readers.files import Files
from gpuoph._readers.reader import ReadOptions
from gpuoph._search.options import SearchOptions

Output = str | os.PathLike[str]


def _opening(given: dict[str, Any]) -> tuple[Files, Files | None, ReadOptions, Outputs]:
    paths, reading, notes = given["paths"], given["reading"], Notes()
    if reading and isinstance(paths, Files):
        raise InputTypeError(f"give {', '.join(reading)} to the Files, which has input settings of its own")
    Files("-", **reading)  # which checks the keywords
    ours, other = (
        one if isinstance(one, Files | None) else files.named([one] if isinstance(one, str | os.PathLike) else one)
        for one in (paths, given["against"])
    )
    if ours is None:
        raise InputTypeError("paths must be files, folders or patterns, got None")
    names = {name: given.get(name) and os.fspath(given[name]) for name in ("report", "review", "dropped")}
    marks = {name: given.get(name, False) for name in ("mark", "cluster_size")}
    options = ReadOptions(
        **reading,
        read_as=given["read_as"],
        needs_names=bool(names["report"] or names["review"]),
        copies_records=True,
        watches_labels=True,
        compression_level=given["compression_level"],
        notify=notes,
    )
    options = options.with_columns(given["column"], given["against_column"]).with_within(given.get("within"))
    return ours, other, options, Outputs(os.fspath(given["output"]), notes=notes.said, **names, **marks)  # type: ignore[arg-type]


def open_deduplication(given: dict[str, Any]) -> tuple[Job, Outputs]:
    """From the arguments of `deduplicate_files`, here or on a cluster."""
    ours, other, options, outputs = _opening(given)
    search = SearchOptions(**{name: given[name] for name in SearchOptions.__annotations__})
    job = open_job(ours, other, search, options, given["priority"])
    require_possible(job, outputs)
    return job, outputs


@documented
@pickling.public
def deduplicate_files(
    paths: Files | Paths,
    output: Output,
    threshold: float = 0.8,
    *,
    against: Files | Paths | None = None,
    against_column: Column = None,
    within: Column = None,
    identical: bool = False,
    priority: str | None = None,
    mark: bool = False,
    cluster_size: bool = False,
    dropped: Output | None = None,
    compression_level: int | None = None,
    report: Output | None = None,
    review: Output | None = None,
    components: bool = False,
    exhaustive: bool = False,
    weighted: bool = False,
    column: Column = None,
    read_as: str | None = None,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int | None = None,
    estimate: bool = False,
    k: int = 256,
    seed: int = 0,
    backend: str = "auto",
    n_threads: int | None = None,
    **reading: Any,
) -> Cleaned:
    """Copy files without their near-duplicates, as `gpuoph dedup` does.

    Parameters
    ----------
    $files $threshold $keeping $within $dropped
    $components $exhaustive $column $read_as $against_column $shingle $latest_rule $k $backend $n_threads
    **reading : keywords of `gpuoph.Files`

    Returns
    -------
    Cleaned

    $bad_data

    Examples
    --------
    $a_file
    >>> gpuoph.deduplicate_files("a.jsonl", "kept.jsonl")
    Cleaned(rows=2, kept=1, dropped=1)
    """
    given = dict(locals())
    with threads.Limit(n_threads):
        return deduplication.deduplicate(*open_deduplication(given)).cleaned


@documented
@pickling.public
def decontaminate_files(
    paths: Files | Paths,
    output: Output,
    threshold: float = 0.8,
    *,
    against: Files | Paths,
    against_column: Column = None,
    dropped: Output | None = None,
    compression_level: int | None = None,
    report: Output | None = None,
    column: Column = None,
    read_as: str | None = None,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int | None = None,
    backend: str = "auto",
    n_threads: int | None = None,
    **reading: Any,
) -> Cleaned:
    """Copy files without the documents that contain an item of a benchmark, as `gpuoph decontaminate` does.

    Parameters
    ----------
    $files
    threshold : float, default 0.8
        The share of an item's shingles, or of one of its fields', that must be in a document.
    against : Files, or paths or URLs
        The benchmark.
    report : path or URL, optional
        A CSV of what was found where.
    $dropped $column $read_as $against_column $shingle $latest_rule $backend $n_threads
    **reading : keywords of `gpuoph.Files`

    Returns
    -------
    Cleaned

    $bad_data

    Examples
    --------
    $a_file
    >>> gpuoph.decontaminate_files("a.jsonl", "clean.jsonl", against="a.jsonl").rows
    2
    """
    ours, other, options, outputs = _opening(dict(locals()))
    if other is None:
        raise InputTypeError("against must name the benchmark's files, got None")
    with threads.Limit(n_threads):
        search = SearchOptions(
            threshold=threshold, backend=backend, exhaustive=True, shingle=shingle, unit=unit, text_rule=text_rule
        )
        job = open_exact_job(ours, other, search, options)
        require_possible(job, outputs)
        return decontamination.decontaminate(job, outputs).cleaned
