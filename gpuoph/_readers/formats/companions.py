"""Telling a folder's shards from the files that lie beside them, such as a README or a manifest.

The shards are the files of the commonest format. Any other file is data only if it has the columns that are compared.
"""

import collections
import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import NamedTuple

from gpuoph._base.errors import FormatError
from gpuoph._io.sources import Source
from gpuoph._readers.formats.refusals import Refused
from gpuoph._readers.reader import FileReader, NoColumn, ReadOptions

_ABOUT_THE_DATA = re.compile(
    r"_.*|(read_?me|licen[cs]e|copying|notice|citation|changelog|authors|manifest|meta(data)?|schema|stats|config"
    r"|(dataset_)?infos?|checksums?|(md5|sha\d+)sums?)(\.\w+)*|.*\.(crc|md5|sha\d+|log|lock|tmp|idx|bak)",
    re.IGNORECASE,
)


class Opened(NamedTuple):
    """A file, and its reader or the reason why it has none."""

    source: Source
    format: str | None
    outcome: FileReader | FormatError
    notes: list[str]

    @property
    def name(self) -> str:
        return PurePath(self.source.name).name

    @property
    def series(self) -> str:
        """What the names of numbered shards have in common."""
        return re.sub(r"\d+", "0", self.name)

    @property
    def columns(self) -> set[str]:
        """Those that would be compared."""
        paths = () if isinstance(self.outcome, FormatError) else self.outcome.selection.content.paths
        return {path[0].casefold() for path in paths if path}


def _kind(file: Opened, options: ReadOptions) -> str | None:
    if options.format:
        return re.sub(r"\d+", "", file.source.suffix)
    return {"jsonl": "json"}.get(file.format or "", file.format)


def _shards(files: Sequence[Opened], options: ReadOptions) -> list[Opened]:
    known = [file for file in files if not isinstance(file.outcome, Refused)]
    plain = [file for file in known if not _ABOUT_THE_DATA.fullmatch(file.name)] or known
    kinds = collections.defaultdict(list)
    for file in [file for file in plain if file.source.size] or plain:
        kinds[_kind(file, options)].append(file)
    sizes = {kind: (sum(file.source.size for file in own), len(own)) for kind, own in kinds.items()}
    # Anything can be read as lines of text, so that takes both more bytes and more files.
    if any(
        size > sizes["text"][0] or count >= sizes["text"][1]
        for kind, (size, count) in sizes.items()
        if "text" in sizes and kind != "text"
    ):
        del sizes["text"]
    commonest = max(sizes, key=sizes.__getitem__, default=None)
    shards = [file for file in plain if _kind(file, options) == commonest]
    if commonest == "json":  # in which anything else about the data is written too
        largest = max(shards, key=lambda file: (bool(file.columns), file.source.size))
        return [one for one in shards if one.source.suffix != ".json" or one.series == largest.series] or shards
    return shards


def _is_data(file: Opened, columns: set[str], options: ReadOptions) -> bool:
    """For a file that is not among the shards. If it is data, whatever is wrong with it stops the job."""
    is_about_the_data, reader = _ABOUT_THE_DATA.fullmatch(file.name), file.outcome
    if isinstance(reader, FormatError):
        is_guessed = options.format or file.format in ("text", "sets")
        return not (is_about_the_data or is_guessed or isinstance(reader, NoColumn | Refused))
    if options.column_option == "against_column" and file.columns and not is_about_the_data:
        return True  # benchmarks come in many shapes, and to leave one out would be a false all-clear
    if not columns:
        return not is_about_the_data and bool(options.format or (reader.FORMAT != "text" and not file.columns))
    return bool(columns & {name.casefold() for name in reader.field_names or ()})


def beside_the_data(files: Sequence[Opened], options: ReadOptions) -> list[bool]:
    """For the files of one folder or pattern, whether each is to be left out."""
    shards = _shards(files, options)
    refused_bytes = sum(file.source.size for file in files if isinstance(file.outcome, Refused))
    only_companions = all(_ABOUT_THE_DATA.fullmatch(file.name) or file.format == "text" for file in shards)
    if options.format == "document" or (only_companions and refused_bytes > sum(file.source.size for file in shards)):
        return [False] * len(files)
    series, columns = {file.series for file in shards}, set().union(*(file.columns for file in shards))
    return [file.series not in series and not _is_data(file, columns, options) for file in files]
