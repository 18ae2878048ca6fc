"""Which columns of a table are read: those that the user named, or our guess, and those of ids and labels."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

from gpuoph._readers.columns import guessing, survey
from gpuoph._readers.columns.survey import Column
from gpuoph._readers.reader import NoColumn, ReadOptions
from gpuoph._readers.records import Content, Path, Selection, folded, listing


def _choices(columns: Sequence[Column]) -> str:
    return listing(one.name for one in columns if one.is_leaf and not one.in_conversation)


def _find(wanted: str, columns: Sequence[Column]) -> Column | None:
    exact = [one for one in columns if one.name == wanted]
    return next(iter(exact or [one for one in columns if folded(one.name) == folded(wanted)]), None)


def _named(wanted: str, columns: Sequence[Column], option: str) -> Column:
    if (found := _find(wanted, columns)) is None:
        raise NoColumn(f"{option.removesuffix('=')} {wanted!r} is not a column; the columns are {_choices(columns)}")
    return found


def _optional(name: str | None, usual: str | None, columns: Sequence[Column], option: str) -> Path | None:
    found = _named(name, columns, option) if name else _find(usual, columns) if usual else None
    return found.path if found else None


def _holds(chosen: Sequence[Column], options: ReadOptions) -> str | None:
    """A single column of lists holds sets, unless they are sentences. Stored signatures took those as tokens too."""
    if not any(one.is_typed for one in chosen):
        return None
    first = chosen[0]
    if not first.begins_with_list:
        return "texts"
    if len(chosen) > 1 or not first.holds_lists or first.is_in_list or options.wants == "texts":
        return "texts"
    return "texts" if first.holds_sentences and not options.keeps_signatures and options.wants != "sets" else "sets"


def _selection(columns: Sequence[Column], options: ReadOptions) -> Selection:
    option, wanted = options.spelled(options.column_option), options.column
    if options.column_is_optional and not all(_find(name, columns) for name in wanted):
        wanted = ()
    chosen = [_named(name, columns, option) for name in wanted] or guessing.guess(columns, options.wants)
    if not chosen:
        raise NoColumn(f"it is not obvious which column to read; pass {option} with one of {_choices(columns)}")
    left_out = guessing.left_out(columns, chosen)
    skips_system = not wanted and guessing.system_turns_dominate(chosen)
    selection = Selection(
        content=Content(tuple(one.path for one in chosen), _holds(chosen, options), skips_system),
        name=_optional(options.id_column, "id" if options.needs_names else None, columns, options.spelled("id_column")),
        label=_optional(options.label_column, "label" if options.needs_labels else None, columns, "--label-column"),
        priority=_optional(options.priority_column, None, columns, "--keep" if options.on_command_line else "priority"),
        not_hashed=tuple(one.name for one in left_out),
        is_nested=len(chosen) > 1 or any(one.is_nested for one in chosen),
    )
    logging.getLogger("gpuoph").info("reading %s", selection)
    is_doubtful = skips_system or any(not one.repeats for one in left_out)
    if not wanted and is_doubtful and not options.on_command_line:  # where the summary says it in any case
        options.notify(f"guessed what to hash: {selection}; pass {option} to choose")
    return selection


def choose(names: object, sample: Callable[[], Sequence[Any]], options: ReadOptions, example: Any = None) -> Selection:
    """Shards with the same column `names` share one choice, made from the first that has content to go by."""
    if names in options.choices:
        return options.choices[names]
    columns = survey.columns_of(sample()[: survey.SAMPLE_ROWS], example)
    if example is None and options.priority_column and not _find(options.priority_column, columns):
        path = tuple(options.priority_column.split("."))  # records without a schema may have it only further on
        columns.append(Column(path, [], is_leaf=False))
    selection = _selection(columns, options)
    if any(value is not None for one in columns if one.path in selection.content.paths for value in one.values):
        options.choices[names] = selection
    return selection
