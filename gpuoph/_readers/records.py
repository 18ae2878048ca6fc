"""Values in records that are Python objects, as JSON, CSV and lists of dicts give them."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuoph._base.errors import InputError
from gpuoph._base.strings import Strings, from_tokens, is_missing

Path = tuple[str, ...]  # keys, from the record down; a list on the way stands for each of its items

ABSENT = object()
LISTS = list, tuple, np.ndarray
ROLE_KEYS = "role", "from", "speaker", "author"
SYSTEM_ROLES = "system", "developer"
# What an object says about itself, and is no part of its text.
BOOKKEEPING_KEYS = frozenset({*ROLE_KEYS, "type", "id", "tool_call_id", "index", "weight", "loss_mask", "train"})
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


class Content(NamedTuple):
    """What to hash: one or more columns, which make one text, or a single column of lists, which makes sets."""

    paths: tuple[Path, ...]
    holds: str | None = "texts"  # None if nothing but missing values was seen
    skips_system: bool = False  # whether a conversation's system turns are left out


def folded(name: object) -> str:
    return str(name).strip().casefold()


def dotted(path: Path) -> str:
    return ".".join(map(str, path))


def is_object(value: Any) -> bool:
    return type(value) is dict or isinstance(value, Mapping)


def value_at(record: Any, path: Path) -> Any:
    """Keys match in any letter case. Through a list, the result is a list."""
    for depth, key in enumerate(path):
        if not is_object(record):
            if isinstance(record, LISTS):
                return [value for item in record if (value := value_at(item, path[depth:])) is not ABSENT]
            return None if is_missing(record) else ABSENT
        if key in record:
            record = record[key]
        else:
            record = next((value for name, value in record.items() if folded(name) == folded(key)), ABSENT)
    return record


def is_system_turn(turn: Any) -> bool:
    return any(isinstance(turn.get(key), str) and turn[key] in SYSTEM_ROLES for key in ROLE_KEYS)


def _pieces(value: Any, skips_system: bool) -> Iterator[str]:
    if isinstance(value, LISTS):
        for item in value:
            yield from _pieces(item, skips_system)
    elif is_object(value):
        if not (skips_system and is_system_turn(value)):
            yield from _pieces([item for key, item in value.items() if key not in BOOKKEEPING_KEYS], skips_system)
    elif text := as_text(value):
        yield text


def text_of(value: Any, skips_system: bool = False) -> str:
    """All the text in a value, in order, a piece to a line."""
    return value if type(value) is str else "\n".join(_pieces(value, skips_system))


def as_text(value: Any) -> str:
    """A field that is text in one record may be a number in the next."""
    if isinstance(value, str):
        return value
    if value is ABSENT or is_missing(value):
        return ""
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    return json.dumps(value, default=str) if isinstance(value, bool | dict | list) else str(value)


def content_of(record: Any, content: Content) -> Any:
    """A record that is no object is its own content. ABSENT if it has none of the columns."""
    if not is_object(record) and (content.paths == ((),) or not isinstance(record, LISTS) or content.holds == "sets"):
        return record
    values = [value_at(record, path) for path in content.paths]
    if len(values) == 1:
        return values[0]
    return ABSENT if all(value is ABSENT for value in values) else values


def as_names(values: Iterable[Any]) -> Strings:
    return from_tokens(as_text(value).encode("utf-8", "replace") for value in values)


def as_labels(values: Iterable[Any]) -> Strings:
    labels = [as_text(int(value) if isinstance(value, bool) else value).strip() for value in values]
    for label in set(labels):
        if label and not NUMBER.fullmatch(label):
            raise InputError(f"the label {label[:40]!r} is not a number; --label-column names the column of labels")
    return from_tokens(labels)


class Selection(NamedTuple):
    content: Content
    name: Path | None = None
    label: Path | None = None
    priority: Path | None = None
    not_hashed: tuple[str, ...] = ()  # the other columns of prose
    is_nested: bool = False  # whether lists and objects are expected in the content of a text

    def __str__(self) -> str:
        names = [dotted(path) for path in self.content.paths if path]
        parts = [f"column{'s' if len(names) > 1 else ''} {listing(names)}"] if names else []
        parts += ["without the shared system turn"] if self.content.skips_system else []
        return ", ".join(parts + ([f"not hashed: {listing(self.not_hashed)}"] if self.not_hashed else []))

    @property
    def top_names(self) -> list[str]:
        """Of the table's own columns that are needed."""
        return list(
            dict.fromkeys(path[0] for path in (*self.content.paths, self.name, self.label, self.priority) if path)
        )


WHOLE_RECORD = Selection(Content(((),)))


def listing(names: Iterable[str]) -> str:
    shown = [repr(name[:40]) for name in names if name]
    return ", ".join(shown[:30]) + (f" and {len(shown) - 30} more" if len(shown) > 30 else "")
