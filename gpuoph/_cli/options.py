"""The options that several commands share."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any

import click

from gpuoph._base.errors import InputError

Command = Callable[..., None]


def _option(help: str, *flags: str, default: Any = None, **settings: Any) -> Any:
    return dataclasses.field(default=default, metadata={"flags": flags, "settings": {"help": help, **settings}})


def _flag(help: str, *flags: str) -> Any:
    return _option(help, *flags, default=False, is_flag=True)


@dataclasses.dataclass(frozen=True)
class CommonFlags:
    """The flags of every command. A scheme's are None unless given, so that signatures or an index can supply them."""

    k: int | None = _option("The length of a signature, in bins: 256.", "-k", type=int)
    seed: int | None = _option("Decides how the ids are shuffled: 0 by default.", type=int)
    shingle: int | None = _option(
        "A text is compared by its runs of this many words or other units: 5 by default.", type=int
    )
    unit: str | None = _option(
        "What a text is cut into: word (the default), char, code (words and symbols) or token (ids)."
    )
    text_rule: int | None = _option(
        "1, or 2 to ignore invisible characters too: 2 unless signatures are stored.", type=int
    )
    weighted: bool = _flag("Let values count. Jaccard similarity is then sum(min) / sum(max).")
    format: str | None = _option("Such as jsonl, csv, sets, fps, gmt, text, or document for a file to a row.")
    column: tuple[str, ...] = _option(
        "The column or path to hash, if not obvious; may be repeated.", default=(), multiple=True
    )
    read_as: str | None = _option(
        "What a row is, if not obvious: items, vector (its non-zero places), bits (packed) or text.", metavar="HOW"
    )
    id_column: str | None = _option("The column that names the rows: id by default.")
    label_column: str | None = _option("The column of numeric labels.")
    encoding: str | None = _option("The text encoding; recognised by default.")
    delimiter: str | None = _option("A table's delimiter; recognised by default.")
    no_header: bool = _flag("A table has no header; its columns count from 1.")
    no_quotes: bool = _flag("Quotes in a table are ordinary text.")
    one_based: bool = _flag("Subtract 1 from svmlight and set ids.")
    on_error: str = _option(
        "At an unreadable record: stop (the default), keep it as empty, or drop it.", default="stop"
    )
    backend: str = _option("auto (the default), cuda, cpu or numpy.", default="auto")
    threads: int | None = _option("CPU threads: every core by default.", type=int)
    summary: str | None = _option("Write what was done, with every note, as JSON.", metavar="FILE")
    strict: bool = _flag("Stop at any note about doubtful or skipped data, before an output is replaced.")
    quiet: bool = _flag("No progress and no closing line.", "-q", "--quiet")
    debug: bool = _flag("Give the traceback of an error.")


@dataclasses.dataclass(frozen=True)
class GroupingFlags:
    group_by: str | None = _option(
        "For a table with a line for each set and item: the column that names the sets.", metavar="COLUMN"
    )


@dataclasses.dataclass(frozen=True)
class VariantFlags:
    """The flags that choose a scheme other than the default."""

    n_features: int | None = _option("Permute only this many ids, not 2^32.", type=int)
    n_permutations: int | None = _option("Share the bins between this many permutations.", type=int)
    bins: str | None = _option("fixed (the default) or variable.")
    kind: str | None = _option("one-permutation (the default), k-permutation or weighted.")


@dataclasses.dataclass(frozen=True)
class ComparisonFlags:
    threshold: float = _option("The lowest similarity that counts: 0.8.", "-t", "--threshold", default=0.8)
    estimate: bool = _flag("Go by estimates from signatures, with no exact check. Saved signatures need this.")
    exhaustive: bool = _flag("Miss no pair at all. Otherwise 1 in 2,000 right at the threshold may be.")
    identical: bool = _flag("Match equal values, such as addresses, and not similar texts.")
    within: tuple[str, ...] = _option(
        "Compare only rows that are equal in this column; may be repeated.", default=(), multiple=True, metavar="COLUMN"
    )

    @property
    def of_search(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "within"}


@dataclasses.dataclass(frozen=True)
class AgainstFlags:
    against: tuple[str, ...] = _option(
        "Other data, an index or signatures to compare with; may be repeated.",
        default=(),
        multiple=True,
        metavar="OTHER",
    )
    against_column: tuple[str, ...] = _option(
        "The column of OTHER, if not the input's; may be repeated.", default=(), multiple=True
    )
    against_format: str | None = _option("As --format, for OTHER alone.")
    against_read_as: str | None = _option("As --read-as, for OTHER alone.", metavar="HOW")
    against_id_column: str | None = _option("As --id-column, for OTHER alone.")
    against_label_column: str | None = _option("As --label-column, for OTHER alone.")
    against_encoding: str | None = _option("As --encoding, for OTHER alone.")
    against_delimiter: str | None = _option("As --delimiter, for OTHER alone.")
    against_no_header: bool = _flag("As --no-header, for OTHER alone.")
    against_no_quotes: bool = _flag("As --no-quotes, for OTHER alone.")
    against_one_based: bool = _flag("As --one-based, for OTHER alone.")
    against_on_error: str | None = _option("As --on-error, for OTHER alone.")

    @property
    def settings(self) -> dict[str, Any]:
        """Return the second data set's input flags, under the names that readers know."""
        given = {name.removeprefix("against_"): value for name, value in vars(self).items() if value}
        given = {name: value for name, value in given.items() if name not in ("against", "column")}
        return {name.removeprefix("no_"): not name.startswith("no_") and value for name, value in given.items()}


@dataclasses.dataclass(frozen=True)
class ChoiceFlags:
    """The flags that say which duplicates go, and what is reported about them."""

    keep: tuple[str, ...] = _option(
        "Which duplicate stays: first (the default), longest, max:COLUMN or min:COLUMN. A second one breaks ties.",
        default=(),
        multiple=True,
    )
    components: bool = _flag("Keep only one row of each chain of similar rows.")
    mark: bool = _flag("Drop nothing, and add duplicate_of, similarity and cluster to every record.")
    cluster_size: bool = _flag("Add cluster_size to each kept record: 1 and the number dropped for it.")
    report: str | None = _option("A CSV of the dropped rows.", metavar="FILE")
    review: str | None = _option("An HTML page that shows what was dropped.", metavar="FILE")

    def __post_init__(self) -> None:
        for rule in self.keep:
            if not re.fullmatch("first|longest|(max|min):.+", rule):
                raise InputError(f"--keep must be first, longest, max:COLUMN or min:COLUMN, got {rule!r}")


@dataclasses.dataclass(frozen=True)
class WritingFlags:
    dropped: str | None = _option("A file or a folder/ for the dropped records, in the input's format.", metavar="PATH")
    compression_level: int | None = _option("Higher is smaller and slower: 3 for gzip and zstd by default.", type=int)


@dataclasses.dataclass(frozen=True)
class ClusterFlags:
    workers: int | None = _option("Start a local Dask cluster of this many processes.", type=click.IntRange(1))
    scheduler: str | None = _option("Use this Dask scheduler's cluster.", metavar="ADDRESS")

    def __post_init__(self) -> None:
        if self.workers and self.scheduler:
            raise InputError("give --workers to start a cluster or --scheduler to join one, not both")

    @property
    def is_wanted(self) -> bool:
        return bool(self.workers or self.scheduler)


def group(kind: Any) -> Callable[[Command], Command]:
    """Give a command an option for each field of the dataclass, and pass `CommonFlags`, say, as `common`."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**values: Any) -> None:
            instance = kind(**{field.name: values.pop(field.name) for field in dataclasses.fields(kind)})
            command(**values, **{kind.__name__.removesuffix("Flags").lower(): instance})

        for field in reversed(dataclasses.fields(kind)):
            flags = field.metadata["flags"] or ["--" + field.name.replace("_", "-")]
            click.option(*flags, default=field.default, **field.metadata["settings"])(run)
        return run

    return decorate


def _measure(context: click.Context, parameter: click.Parameter, text: str) -> Any:
    from gpuoph._core import measures

    name, *factors = re.split("[:,]", text)
    try:
        spelled = (name, *map(float, factors)) if factors else name
    except ValueError:
        spelled = text
    return measures.named(spelled, "--measure", "tversky:ALPHA,BETA")


measure = click.option(
    "--measure",
    default="jaccard",
    callback=_measure,
    metavar="NAME",
    help="jaccard (the default), cosine, dot, dice, containment, or such as tversky:0.7,0.3.",
)
shrink = click.option(
    "--shrink", type=float, default=0.0, help="Add this to the measure's denominator, so that small matches count less."
)
n_permutations = click.option(
    "--n-permutations", type=int, help="For estimates: share the bins between this many. 4 suits rows of a few ids."
)
inputs = click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
csv_output = click.option("-o", "--output", default="-", metavar="FILE", help="The CSV: standard output by default.")


def output(help: str, metavar: str = "FILE") -> Callable[[Command], Command]:
    return click.option("-o", "--output", required=True, metavar=metavar, help=help)
