"""The commands' arguments and help."""

from typing import Annotated

import typer
from typer import Argument, Option

import gpuoph
from gpuoph._cli.options import Common, Estimate, Inputs, ReportOutput, Threshold, Variant, spread

# Plain help, because Rich would triple the time that it takes.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gpuoph {gpuoph.__version__}")
        raise typer.Exit


@app.callback()
def top(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """One permutation hashing for similarity search, de-duplication and linear learning."""


@app.command("hash")
@spread
def hash_(
    inputs: Inputs,
    output: Annotated[str, Option("--output", "-o", metavar="FILE", help="The Parquet file to write.")],
    variant: Variant,
    common: Common,
    b: Annotated[int | None, Option("-b", min=1, max=16, help="Store only this many bits of each bin.")] = None,
) -> None:
    """Hash sets or texts to signatures in Parquet."""
    from gpuoph._cli import signing

    signing.hash_(inputs, output, b, variant, common)


@app.command()
@spread
def features(
    inputs: Inputs,
    output: Annotated[str, Option("--output", "-o", metavar="FILE", help="The svmlight file to write.")],
    variant: Variant,
    common: Common,
    b: Annotated[int, Option("-b", min=1, max=16, help="Bits of each bin; there are k x 2^b features.")] = 8,
    empty: Annotated[str, Option(help="How to code an empty bin: zero or random.")] = "zero",
) -> None:
    """Write b-bit features for a linear model."""
    from gpuoph._cli import signing

    signing.features(inputs, output, b, empty, variant, common)


@app.command()
@spread
def pairs(
    inputs: Inputs, common: Common, threshold: Threshold = 0.8, output: ReportOutput = "-", estimate: Estimate = False
) -> None:
    """List the similar pairs, with exact similarities."""
    from gpuoph._cli import matching

    matching.pairs(inputs, output, threshold, estimate, common)


@app.command()
@spread
def dedup(
    inputs: Inputs,
    output: Annotated[str, Option("--output", "-o", metavar="FILE", help="The kept records, in the input's format.")],
    common: Common,
    threshold: Threshold = 0.8,
    report: Annotated[str | None, Option(metavar="FILE", help="A CSV of the dropped rows.")] = None,
    against: Annotated[list[str] | None, Option(metavar="OTHER", help="Also drop what resembles this data.")] = None,
    components: Annotated[bool, Option("--components", help="Keep one row of each connected group.")] = False,
    estimate: Estimate = False,
    workers: Annotated[int | None, Option(min=1, help="Start a local Dask cluster of this many processes.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask scheduler's cluster.")] = None,
) -> None:
    """Drop near-duplicates, keeping the first of each."""
    from gpuoph._cli import matching

    outputs, cluster = matching.Outputs(output, report), matching.Cluster(workers, scheduler)
    matching.dedup(inputs, against or [], outputs, threshold, estimate, components, cluster, common)


@app.command()
@spread
def index(
    inputs: Inputs,
    output: Annotated[str, Option("--output", "-o", metavar="DIR", help="The index to create or extend.")],
    common: Common,
    threshold: Annotated[float | None, Option("--threshold", "-t", help="The similarity to find: 0.8.")] = None,
    bands: Annotated[int | None, Option(help="Hash tables; chosen from the threshold by default.")] = None,
    rows: Annotated[int | None, Option(help="Bins in each band.")] = None,
    bits: Annotated[int | None, Option(help="Bits of each bin that count: 32.")] = None,
    no_ids: Annotated[bool, Option("--no-ids", help="Number the rows even if they have ids.")] = False,
) -> None:
    """Build an index, or add rows to one."""
    from gpuoph._cli import indexing

    indexing.index(inputs, output, {"threshold": threshold, "bands": bands, "rows": rows, "bits": bits}, no_ids, common)


@app.command()
@spread
def search(
    folder: Annotated[str, Argument(metavar="DIR", help="An index.")],
    queries: Annotated[list[str], Argument(metavar="QUERIES...", help="Files, folders, or - for standard input.")],
    common: Common,
    threshold: Annotated[float | None, Option("--threshold", "-t", help="The index's own by default.")] = None,
    top_k: Annotated[int | None, Option("--top-k", min=1, help="List each query's best candidates instead.")] = None,
    output: ReportOutput = "-",
) -> None:
    """Find the rows of an index that resemble each query."""
    from gpuoph._cli import indexing

    indexing.search(folder, queries, output, threshold, top_k, common)


@app.command()
def doctor() -> None:
    """List the back ends, and check each that is present."""
    from gpuoph._cli import diagnosis

    raise typer.Exit(0 if diagnosis.all_is_well() else 1)
