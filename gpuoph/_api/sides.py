"""From the data on both sides of a search, as users pass them, to a plan."""

import dataclasses
from typing import Any, NamedTuple

from gpuoph._base.errors import InputError, InputTypeError
from gpuoph._io import places
from gpuoph._jobs import matching
from gpuoph._jobs.remembered import Store
from gpuoph._readers import files
from gpuoph._readers.opening import open_data
from gpuoph._readers.reading import Reader, ReadOptions, held_by
from gpuoph._search.corpus import Search
from gpuoph._search.index import LSHIndex
from gpuoph._store import index_file
from gpuoph._text_rule import LATEST_RULE, Shingling


class Side(NamedTuple):
    data: Any
    column: Any


class Texts(NamedTuple):
    """The arguments about texts, as given."""

    shingle: int
    unit: str
    text_rule: int | None

    @property
    def shingling(self) -> Shingling:
        return Shingling(self.shingle, self.unit, LATEST_RULE if self.text_rule is None else self.text_rule)


def _open_against(against: Any, options: ReadOptions) -> list[Store]:
    if against is None or isinstance(against, LSHIndex):
        return [] if against is None else [against]
    if named := files.as_files(against):
        return [
            store
            for path in named.paths
            for store in (
                [places.portable(path)] if index_file.is_index(path) else files.open_files(named, options, [path])
            )
        ]
    return [*open_data(against, options)]


def plan(ours: Side, other: Side, search: Search, texts: Texts, options: ReadOptions) -> matching.Matching:
    if ours.data is None:
        raise InputTypeError("data must be texts, sets or signatures, got None")
    options = dataclasses.replace(options, backend=search.backend, weighted=search.weighted)
    options = options.for_unit(texts.unit).with_columns(ours.column)
    others = _open_against(other.data, options.for_against(other.column))
    planned = matching.plan(others, open_data(ours.data, options), search, texts.shingling)
    rule = planned.hashing.shingling.rule
    if planned.remembered and texts.text_rule not in (None, rule):
        raise InputError(f"the other side's signatures were made with text_rule {rule}, not {texts.text_rule}")
    return planned


def open_both(ours: Side, other: Side, search: Search, texts: Texts) -> tuple[list[Reader], list[Reader]]:
    """Readers of the rows themselves. Each side takes our column if it has it."""
    options = ReadOptions(backend=search.backend).for_unit(texts.unit).with_columns(ours.column)
    if isinstance(other.data, LSHIndex) or isinstance(ours.data, LSHIndex):
        raise InputTypeError("this needs the texts or sets themselves, not an index of them")
    others = [] if other.data is None else open_data(other.data, options.for_against(other.column))
    is_taken = not other.column and any(
        reader.column.casefold() == ", ".join(options.column).casefold() for reader in others
    )
    readers = open_data(ours.data, dataclasses.replace(options, column_is_optional=is_taken))
    if held_by([*others, *readers]) == "signatures":
        raise InputTypeError("this needs the texts or sets themselves, not their signatures")
    return readers, others
