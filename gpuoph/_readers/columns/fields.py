"""What a search needs of a table's columns besides their text, in the same way for every format."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gpuoph._base import strings
from gpuoph._base.strings import Strings
from gpuoph._hashing.batch import Batch, Columns
from gpuoph._readers import records
from gpuoph._readers.columns import content
from gpuoph._readers.records import LISTS, Path, Selection, dotted, is_object

ValuesAt = Callable[[Path], Sequence[Any] | Strings]


def _keys(values: Sequence[Any] | Strings) -> Strings:
    if isinstance(values, Strings):
        return values
    return strings.from_tokens([value if type(value) is str else records.key_of(value) for value in values])


def _exact(selection: Selection, values_at: ValuesAt) -> Strings:
    """Equal only if every value is. Empty, and so like no other, if a value in a named column is missing."""
    own = [list(_keys(values_at(path))) for path in selection.content.paths]
    within = [list(_keys(values_at(path))) for path in selection.within]
    has_value = any if selection.is_guess else all
    rows = zip(*own, *within, strict=True)
    return strings.from_tokens(records.framed(row) if has_value(row[: len(own)]) else b"" for row in rows)


def _parts(value: Any, name: str, passed_over: frozenset[str]) -> Iterator[tuple[str, str]]:
    if isinstance(value, LISTS):
        for item in value:
            yield from _parts(item, name, passed_over)
    elif is_object(value):
        for key, item in value.items():
            yield from () if key in passed_over else _parts(item, f"{name}.{key}".lstrip("."), passed_over)
    elif text := records.as_text(value):
        yield name, text


def add(batch: Batch, selection: Selection, values_at: ValuesAt) -> Batch:
    def python_values(path: Path) -> Sequence[Any]:
        values = values_at(path)
        return [text.decode("utf-8", "replace") for text in values] if isinstance(values, Strings) else values

    def texts(path: Path) -> Strings:
        values = values_at(path)
        return values if isinstance(values, Strings) else strings.from_tokens(map(records.text_of, values))

    if selection.is_exact:
        batch.texts = _exact(selection, values_at)
    elif selection.within:
        batch.equal = Columns({dotted(path): _keys(values_at(path)) for path in selection.within})
    if selection.alike:
        batch.alike = Columns({dotted(path): texts(path) for path in selection.alike})
    if selection.watched:
        batch.watched = _keys(values_at(selection.watched))
    if selection.apart:
        passed_over, batch.parts = selection.content.passed_over, np.empty(len(batch), object)
        for number, row in enumerate(zip(*map(python_values, selection.apart), strict=True)):
            named = zip(row, map(dotted, selection.apart), strict=True)
            batch.parts[number] = [part for value, name in named for part in _parts(value, name, passed_over)]
    return batch


def add_late(batch: Batch, selection: Selection, rows: Sequence[Any], role: str) -> set[str]:
    """Records without a schema may gain fields after those that the guess saw. Returns the names of those with text."""
    late = [
        {key: text for key, value in row.items() if key not in selection.known and (text := _late_text(key, value))}
        if is_object(row) and not selection.known.issuperset(row)
        else {}
        for row in rows
    ]
    names = {str(name) for row in late for name in row} - {path[0] for path in selection.content.paths if path}
    names = {name for name in names if records.folded(name) not in map(records.folded, selection.known)}
    if not names or batch.texts is None:
        return set()
    added = [[(name, text) for name, text in row.items() if name in names] for row in late]
    batch.texts = strings.from_tokens(
        b"\n".join(filter(None, [own, *(text.encode("utf-8", "replace") for _, text in more)]))
        for own, more in zip(batch.texts, added, strict=True)
    )
    if role == "rows":
        columns = {name: strings.from_tokens(row.get(name, "") for row in late) for name in names}
        batch.alike = Columns({**(batch.alike or {}), **columns})
    if batch.parts is not None:
        for parts, more in zip(batch.parts, added, strict=True):
            parts += more
    return names


def _late_text(key: str, value: Any) -> str:
    text = records.text_of(value)
    return text if content.may_be_content(str(key), text) else ""


def late_note(names: set[str]) -> str:
    return f"only later records have {records.listing(sorted(names))}, which is compared too"
