"""Which column of a table holds the documents, and which their ids and labels."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from gpuoph._base.strings import Strings, from_tokens
from gpuoph._readers.reading import ReadOptions

SAMPLE_ROWS = 200
# In order of how sure we are. Two names from one group leave the choice to the user.
_CONTENT_NAMES = (
    {"text"},
    {"content", "contents", "body", "document", "doc", "message", "sentence", "review", "comment", "article"},
    {"tokens", "items", "ids", "set", "shingles"},
)
_BOOKKEEPING = re.compile(r"(.*[_ ])?(id|label|class|category|url|date|time|index|key|name|lang|language|source)|")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


class Columns(NamedTuple):
    content: str
    name: str | None
    label: str | None


def folded(name: str) -> str:
    return name.strip().casefold()


def is_content_name(name: str) -> bool:
    return any(folded(name) in group for group in _CONTENT_NAMES)


def _listing(names: Iterable[str]) -> str:
    shown = [repr(name[:40]) for name in names if name]
    return ", ".join(shown[:30]) + (f" and {len(shown) - 30} more" if len(shown) > 30 else "")


def _named(wanted: str, names: Sequence[str], flag: str | None) -> str | None:
    matches = [name for name in names if name == wanted] or [name for name in names if folded(name) == folded(wanted)]
    if flag and not matches:
        raise ValueError(f"{flag} {wanted!r} is not a column; the columns are {_listing(names)}")
    return matches[0] if matches else None


def _obvious(sample: Mapping[str, Sequence[Any]]) -> str | None:
    for group in _CONTENT_NAMES:
        if matches := [name for name in sample if folded(name) in group]:
            return matches[0] if len({folded(name) for name in matches}) == 1 else None
    words = {
        name: sum(len(value.split()) + len(value) / 20 for value in values if _is_wordy(value)) / max(1, len(values))
        for name, values in sample.items()
        if not _BOOKKEEPING.fullmatch(folded(name))
    }
    *_, runner_up, best = 0.0, 0.0, *sorted(words.values())
    if best and (not runner_up or (runner_up < 2 and best > 3 * runner_up)):  # the others hold a word at most
        return max(words, key=words.__getitem__)
    return None


def _is_wordy(value: Any) -> bool:
    return isinstance(value, str) and not _NUMBER.fullmatch(value.strip())


def choose(sample: Mapping[str, Sequence[Any]], options: ReadOptions) -> Columns:
    """`sample` has the first values of each column."""
    names = list(sample)
    content = _obvious(sample) if options.column is None else _named(options.column, names, "--column")
    if content is None:
        raise ValueError(f"it is not obvious which column to read; pass --column with one of {_listing(names)}")
    label = None
    if options.label_column or options.needs_labels:
        label = _named(options.label_column or "label", names, options.label_column and "--label-column")
    return Columns(content, _named(options.id_column or "id", names, options.id_column and "--id-column"), label)


def as_text(value: Any) -> str:
    """A field that is text in one record may be a number in the next."""
    if isinstance(value, str):
        return value
    return "" if value is None else json.dumps(value) if isinstance(value, bool | dict | list) else str(value)


def as_names(values: Iterable[Any]) -> Strings:
    return from_tokens(as_text(value).encode("utf-8", "replace") for value in values)


def as_labels(values: Iterable[Any]) -> Strings:
    labels = [as_text(int(value) if isinstance(value, bool) else value).strip() for value in values]
    for label in set(labels):
        if label and not _NUMBER.fullmatch(label):
            raise ValueError(f"the label {label[:40]!r} is not a number; --label-column names the column of labels")
    return from_tokens(labels)
