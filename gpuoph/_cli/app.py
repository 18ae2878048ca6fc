"""The commands' arguments and help."""

import sys
from typing import Any

import click

import gpuoph
from gpuoph._cli import options
from gpuoph._cli.help import Command

_BITS, _POSITIVE = click.IntRange(1, 16), click.IntRange(1)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(gpuoph.__version__, message="%(prog)s %(version)s")
@click.option("--debug", is_flag=True, expose_value=False, help="Give the traceback of an error.")
def app() -> None:
    """One permutation hashing for similarity search, de-duplication and linear learning.

    An INPUT is a file in any usual format, a folder, a quoted pattern, or - for standard input.
    """


@app.command(
    "hash", cls=Command, usual="--output -k -b --column", example="gpuoph hash baskets.svm -o sig.parquet -k 128"
)
@options.inputs
@options.output("The Parquet file to write.")
@click.option("-b", type=_BITS, help="Store only this many bits of each bin.")
@options.group(options.GroupingFlags)
@options.group(options.CommonFlags)
@options.group(options.VariantFlags)
def hash_(**arguments: Any) -> None:
    """Hash sets or texts to signatures in Parquet."""
    from gpuoph._cli import signatures

    signatures.hash_(**arguments)


@app.command(
    cls=Command,
    usual="--output -k -b",
    example="gpuoph features baskets.svm -o features.svm -k 512 -b 8",
    reworded={"-k": "The length of a signature, in bins: 512."},
)
@options.inputs
@options.output("The svmlight file to write.")
@click.option("-b", type=_BITS, default=8, help="Bits of each bin, for k x 2^b features: 8.")
@click.option("--empty", default="zero", help="Code an empty bin as zero (the default) or random.")
@options.group(options.GroupingFlags)
@options.group(options.CommonFlags)
@options.group(options.VariantFlags)
def features(**arguments: Any) -> None:
    """Write b-bit features for a linear model."""
    from gpuoph._cli import signatures

    signatures.features(**arguments)


@app.command(
    cls=Command,
    usual="--output --threshold --measure --against --column",
    example="gpuoph pairs notices.jsonl --threshold 0.7 -o pairs.csv",
)
@options.inputs
@options.csv_output
@options.measure
@options.shrink
@options.group(options.ComparisonFlags)
@options.n_permutations
@options.group(options.AgainstFlags)
@options.group(options.GroupingFlags)
@options.group(options.CommonFlags)
def pairs(**arguments: Any) -> None:
    """List the similar pairs, with exact similarities."""
    from gpuoph._cli import search

    search.pairs(**arguments)


@app.command(
    cls=Command,
    usual="--output --threshold --column --against --keep --report --review",
    example="gpuoph dedup notices.jsonl -o kept.jsonl --keep longest --report dropped.csv",
)
@options.inputs
@options.output("The kept records, in the input's format; or a folder/ for one output each.")
@options.group(options.ComparisonFlags)
@options.n_permutations
@options.group(options.ChoiceFlags)
@options.group(options.AgainstFlags)
@options.group(options.WritingFlags)
@options.group(options.ClusterFlags)
@options.group(options.CommonFlags)
def dedup(**arguments: Any) -> None:
    """Drop near-duplicates, keeping one of each."""
    from gpuoph._cli import search

    search.dedup(**arguments)


@app.command(
    cls=Command,
    usual="--output --against --threshold --report --column",
    example="gpuoph decontaminate notices.jsonl --against questions.jsonl -o clean.jsonl",
    reworded={
        "--against": "The benchmark's files. This is required, and may be repeated.",
        **dict.fromkeys(["--weighted", "-k", "--seed"]),
    },
)
@options.inputs
@options.output("The documents that contain no item, in the input's format; or a folder/ for one output each.")
@click.option("-t", "--threshold", default=0.8, help="The share of an item that must be in a document: 0.8.")
@click.option("--report", metavar="FILE", help="A CSV of what was found where.")
@options.group(options.AgainstFlags)
@options.group(options.WritingFlags)
@options.group(options.ClusterFlags)
@options.group(options.CommonFlags)
def decontaminate(**arguments: Any) -> None:
    """Drop the documents that contain an item of a benchmark, which --against names."""
    from gpuoph._cli import search

    search.decontaminate(**arguments)


@app.command(
    cls=Command,
    usual="--output -n --queries --recall --measure --threshold --column",
    example="gpuoph neighbors baskets.svm -n 5 --recall 0.95 -o neighbors.csv",
    reworded={
        "-k": "With --estimate, the length of a signature: 256.",
        "--seed": "Decides the result of --recall or --estimate: 0.",
    },
)
@options.inputs
@options.csv_output
@click.option("-n", type=_POSITIVE, default=10, help="How many neighbours to list for each row: 10.")
@click.option("--queries", multiple=True, metavar="OTHER", help="Find neighbours for these rows, not the input's own.")
@click.option("--recall", type=float, help="Stop at this share of the true neighbours, such as 0.95: far quicker.")
@options.measure
@options.shrink
@click.option("-t", "--threshold", type=float, help="List only neighbours that are at least this similar.")
@click.option("--estimate", is_flag=True, help="Rank by signatures, which the input may then be.")
@options.n_permutations
@click.option("--queries-column", multiple=True, help="Their column, if not the input's; may be repeated.")
@options.group(options.GroupingFlags)
@options.group(options.ClusterFlags)
@options.group(options.CommonFlags)
def neighbors(**arguments: Any) -> None:
    """List each row's most similar rows."""
    from gpuoph._cli import search

    search.neighbors(**arguments)


@app.command(
    cls=Command,
    usual="--output --threshold --replace --column --id-column",
    example="gpuoph index notices.jsonl -o notices.index",
)
@options.inputs
@options.output("The index to create or extend.", "DIR")
@click.option("-t", "--threshold", type=float, help="The similarity to find: 0.8.")
@click.option("--bands", type=int, help="Hash tables; chosen from the threshold by default.")
@click.option("--rows", type=int, help="Bins in each band.")
@click.option("--bits", type=int, help="Bits of each bin that count: 32.")
@click.option("--no-ids", is_flag=True, help="Number the rows even if they have ids.")
@click.option("--id-prefix", default="", help="Put this before each id, where ids start again in each file.")
@click.option("--replace", is_flag=True, help="Give an id that is already in the index its new row.")
@options.n_permutations
@options.group(options.GroupingFlags)
@options.group(options.CommonFlags)
def index(output: str, no_ids: bool, id_prefix: str, replace: bool, **arguments: Any) -> None:
    """Build an index, or add rows to one."""
    from gpuoph._cli import indexing
    from gpuoph._jobs.indexing import Naming

    shape = {name: arguments.pop(name) for name in ("threshold", "bands", "rows", "bits")}
    indexing.index(folder=output, shape=shape, naming=Naming(not no_ids, id_prefix, replace), **arguments)


@app.command(
    cls=Command,
    usual="--output --threshold --top-k --exhaustive --column",
    example="gpuoph search notices.index next-day.jsonl --top-k 3 --exhaustive",
    reworded=dict.fromkeys(["-k", "--seed", "--shingle", "--unit", "--text-rule", "--weighted"]),  # the index decides
)
@click.argument("folder", metavar="DIR")
@click.argument("queries", nargs=-1, required=True)
@options.csv_output
@click.option("-t", "--threshold", type=float, help="The lowest estimate to list: the index's own by default.")
@click.option("--top-k", type=_POSITIVE, help="List this many of each query's best candidates.")
@click.option("--exhaustive", is_flag=True, help="With --top-k, rank every row, so that each list is full.")
@options.group(options.GroupingFlags)
@options.group(options.CommonFlags)
def search(**arguments: Any) -> None:
    """Find the rows of an index that resemble each query."""
    from gpuoph._cli import indexing

    indexing.search(**arguments)


@app.command(cls=Command, usual="", example="gpuoph doctor")
@click.option("--debug", is_flag=True, expose_value=False, help="Give the traceback of an error.")
def doctor() -> None:
    """List the back ends, and check each that is present."""
    from gpuoph._cli import doctor

    sys.exit(0 if doctor.all_is_well() else 1)
