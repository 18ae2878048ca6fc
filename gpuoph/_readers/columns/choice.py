"""Which columns of a table are read: those that the user named, or our guess, and those of ids and labels."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

from gpuoph._readers import records
from gpuoph._readers.columns import content, guessing, survey
from gpuoph._readers.columns.survey import Column
from gpuoph._readers.reader import NoColumn, Reader, ReadOptions
from gpuoph._readers.records import Content, Path, Selection, dotted, folded, listing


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


def _remembered(columns: Sequence[Column], options: ReadOptions) -> list[Column]:
    """The columns that the other side's signatures were made from, if this table has them all."""
    found = [_find(dotted(path), columns) for path in options.remembered.paths] if options.remembered else []
    return [one for one in found if one] if all(found) else []


def _unclaimed(columns: Sequence[Column], options: ReadOptions) -> list[Column]:
    """Without those to which the user has given another part, unless their names say that they are the text."""
    names = options.id_column, options.label_column, options.priority_column, *options.within
    claimed = [_find(name, columns) for name in names if name]
    return [one for one in columns if one not in claimed or guessing.is_text_name(one.key)]


def _guess(columns: Sequence[Column], options: ReadOptions) -> list[Column]:
    stored = guessing.guess(columns, options.wants)
    if options.keeps_signatures or options.meets_signatures or options.wants == "sets":
        return _remembered(columns, options) or stored
    if stored and _holds(stored, options) == "sets" and not options.identical:
        return stored
    if options.role == "documents":
        return content.all_text(_unclaimed(columns, options)) or stored
    chosen = content.content(_unclaimed(columns, options))
    shared = content.shared(chosen) if options.role == "rows" else []
    return [one for one in chosen if one not in shared] or stored


def _paths(columns: Sequence[Column]) -> tuple[Path, ...]:
    return tuple(dict.fromkeys(one.path for one in columns))


def _for_search(
    selection: Selection, columns: Sequence[Column], chosen: list[Column], options: ReadOptions
) -> Selection:
    """With what must be equal besides."""
    within = [_named(name, columns, options.spelled("within")) for name in options.within]
    media = [one for one in content.media(columns) if not guessing.is_within(one, within)]
    is_guess, is_plain = selection.is_guess, options.role == "rows"
    if is_guess:
        keys = records.BOOKKEEPING_KEYS | frozenset(content.MEDIA_KEYS if selection.is_nested else ())
        own = selection.content if options.meets_signatures else selection.content._replace(passed_over=keys)
        selection = selection._replace(content=own)
    if options.role == "items" and is_guess and selection.is_nested and selection.content.holds == "texts":
        selection = selection._replace(apart=_paths(content.all_text(columns) or chosen))
    alike = []
    if is_plain and is_guess:
        besides = [one for one in content.content(_unclaimed(columns, options)) if not guessing.is_within(one, chosen)]
        alike, within, media = [*content.minor(chosen), *besides], [*within, *media], []
    label = content.label(columns, [*chosen, *within, *alike]) if is_plain and options.watches_labels else None
    read = [*chosen, *within, *alike, *(one for one in columns if one.path == selection.name)]
    others = [one for one in columns if one.is_leaf and not one.in_conversation and not guessing.is_within(one, read)]
    selection = selection._replace(
        within=_paths(within),
        alike=_paths(alike),
        watched=label.path if label else None,
        ignored_media=tuple(one.name for one in media if is_plain and not guessing.is_within(one, chosen)),
        not_hashed=tuple(one.name for one in others if not any(guessing.is_within(part, [one]) for part in read)),
    )
    if not options.identical:
        return selection
    is_one_text = len(chosen) == 1 and not (within or alike or selection.is_nested)
    is_one_text &= not (chosen[0].holds_numbers or chosen[0].holds_bytes)
    own = Content(_paths([*chosen, *alike]))
    return selection._replace(content=own, alike=(), is_exact=not is_one_text, is_nested=not is_one_text)


def _selection(columns: Sequence[Column], options: ReadOptions) -> Selection:
    option, wanted = options.spelled(options.column_option), options.column
    if options.column_is_optional and not all(_find(name, columns) for name in wanted):
        wanted = ()
    chosen = [_named(name, columns, option) for name in wanted] or _guess(columns, options)
    if not chosen:
        raise NoColumn(f"it is not obvious which column to read; pass {option} with one of {_choices(columns)}")
    left_out, holds = guessing.left_out(columns, chosen), _holds(chosen, options)
    skips_system = not wanted and options.role != "documents" and guessing.system_turns_dominate(chosen)
    if not wanted and options.remembered and _remembered(columns, options):
        skips_system = options.remembered.skips_system
    is_vector = holds == "sets" and not options.in_order and content.is_vector(chosen[0])
    id_column = options.id_column
    if options.id_is_optional and id_column and not _find(id_column, columns):
        id_column = None
    selection = Selection(
        content=Content(tuple(one.path for one in chosen), holds, skips_system, is_vector),
        name=_optional(id_column, "id" if options.needs_names else None, columns, options.spelled("id_column")),
        label=_optional(options.label_column, "label" if options.needs_labels else None, columns, "--label-column"),
        priority=_optional(options.priority_column, None, columns, "--keep" if options.on_command_line else "priority"),
        not_hashed=tuple(one.name for one in left_out),
        is_nested=len(chosen) > 1 or any(one.is_nested for one in chosen),
        is_guess=not wanted,
        known=frozenset(one.path[0] for one in columns if one.path),
    )
    if not options.keeps_signatures:
        selection = _for_search(selection, columns, chosen, options)
    logging.getLogger("gpuoph").info("reading %s", selection)
    compared = {*selection.alike, *selection.within}
    is_doubtful = skips_system or any(not one.repeats and one.path not in compared for one in left_out)
    is_doubtful |= any(
        one.is_prose and one.path in compared and not guessing.is_exchange_name(one.key) for one in columns
    )
    if (is_vector or (not wanted and is_doubtful)) and not options.on_command_line:  # where the summary says it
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


def _agree(same: Sequence[Reader]) -> None:
    first, options, selections = same[0].selection, same[0].options, [reader.selection for reader in same]
    more = list(
        dict.fromkeys(path for one in selections for path in one.compared_paths if path not in first.compared_paths)
    )
    shared = {
        "content": first.content._replace(paths=(*first.content.paths, *more)),
        "alike": (*first.alike, *more) if options.role == "rows" else (),
        "within": tuple(dict.fromkeys(path for one in selections for path in one.within)),
        "is_nested": bool(more) or any(one.is_nested for one in selections),
    }
    if options.meets_signatures:
        shared |= {"content": first.content, "is_nested": first.is_nested}
    elif options.identical:
        shared |= {"alike": (), "is_exact": bool(more) or any(one.is_exact for one in selections)}
    for reader in same:
        not_hashed = tuple(name for name in reader.selection.not_hashed if name not in map(dotted, more))
        reader.select(reader.selection._replace(**shared, not_hashed=not_hashed))  # type: ignore[arg-type]


def agree(readers: Sequence[Reader]) -> None:
    """Tables with the same columns, or the same content, get one guess, which compares all that any of theirs would."""
    keys: list[Callable[[Selection], object]] = [
        lambda one: one.known,
        lambda one: (frozenset(one.compared_paths), frozenset(one.within)),
    ]
    for key in keys:
        tables: dict[object, list[Reader]] = {}
        for reader in readers:
            if reader.selection.is_guess and reader.holds == "texts":
                tables.setdefault((key(reader.selection), reader.options.role), []).append(reader)
        for same in tables.values():
            _agree(same)
