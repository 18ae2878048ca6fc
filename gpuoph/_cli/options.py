"""The options that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import Argument, Option

Inputs = Annotated[list[str], Argument(metavar="INPUT...", help="Files, folders, or - for standard input.")]
Threshold = Annotated[float, Option("--threshold", "-t", help="The lowest Jaccard similarity that counts.")]
Estimate = Annotated[bool, Option("--estimate", help="Trust r_mat and skip the exact check; needed for signatures.")]
ReportOutput = Annotated[str, Option("--output", "-o", metavar="FILE", help="The CSV to write; - is standard output.")]

_FORMATS = "svmlight, sets, text, jsonl, json, csv, tsv, parquet, npz or mtx; recognised by default."


@dataclasses.dataclass(frozen=True)
class Common:
    """A scheme's options are None unless given, so that saved signatures or an index can supply them."""

    k: Annotated[int | None, Option("-k", help="Bins in a signature: 256, or 512 for features.")] = None
    seed: Annotated[int | None, Option(help="Decides the permutation: 0 by default.")] = None
    shingle: Annotated[int | None, Option(help="Tokens in a shingle of text: 5 by default.")] = None
    unit: Annotated[str | None, Option(help="Shingle by word (the default) or by char.")] = None
    format: Annotated[str | None, Option(help=_FORMATS)] = None
    column: Annotated[str | None, Option(help="The column of texts or sets, if it is not obvious.")] = None
    id_column: Annotated[str | None, Option(help="The column that names the rows: id by default.")] = None
    label_column: Annotated[str | None, Option(help="The column of numeric labels.")] = None
    encoding: Annotated[str | None, Option(help="The text encoding; recognised by default.")] = None
    delimiter: Annotated[str | None, Option(help="A table's delimiter; recognised by default.")] = None
    no_header: Annotated[bool, Option("--no-header", help="A table has no header; columns count from 1.")] = False
    no_quotes: Annotated[bool, Option("--no-quotes", help="Quotes in a table are ordinary text.")] = False
    one_based: Annotated[bool, Option("--one-based", help="Subtract 1 from svmlight and set ids.")] = False
    backend: Annotated[str, Option(help="auto, cuda, cpu or numpy.")] = "auto"
    threads: Annotated[int | None, Option(help="CPU threads: every core by default.")] = None
    quiet: Annotated[bool, Option("--quiet", "-q", help="No progress bar and no summary.")] = False


@dataclasses.dataclass(frozen=True)
class Variant:
    """The schemes beyond the default."""

    n_features: Annotated[int | None, Option(help="Permute only this many ids, not 2^32.")] = None
    n_permutations: Annotated[int | None, Option(help="Share the bins between this many permutations.")] = None
    bins: Annotated[str | None, Option(help="fixed (the default) or variable.")] = None
    kind: Annotated[str | None, Option(help="one-permutation (the default) or k-permutation.")] = None


def spread(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a command's dataclass parameters as options of their own."""
    parameters = inspect.signature(command).parameters.values()
    groups = {one.name: one.annotation for one in parameters if one.annotation in (Common, Variant)}

    @functools.wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
        command(**values)

    flat = [one for one in parameters if one.name not in groups]
    flat += [one for group in groups.values() for one in inspect.signature(group).parameters.values()]
    run.__signature__ = inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in flat}
    return run
