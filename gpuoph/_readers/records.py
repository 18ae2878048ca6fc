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
    is_vector: bool = False  # whether a list of zeros and ones stands for the places of its ones
    passed_over: frozenset[str] = BOOKKEEPING_KEYS  # keys of objects, whose values are no part of the text

    def text_of(self, value: Any) -> str:
        return text_of(value, self.skips_system, self.passed_over)

    def as_stored(self) -> dict[str, Any] | None:
        """For an index or a signature file to remember."""
        return {"paths": list(map(list, self.paths)), "skips_system": self.skips_system} if all(self.paths) else None

    @classmethod
    def from_stored(cls, stored: dict[str, Any] | None) -> "Content | None":
        return cls(tuple(map(tuple, stored["paths"])), skips_system=stored["skips_system"]) if stored else None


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


def _pieces(value: Any, skips_system: bool, passed_over: frozenset[str]) -> Iterator[str]:
    if isinstance(value, LISTS):
        for item in value:
            yield from _pieces(item, skips_system, passed_over)
    elif is_object(value):
        if not (skips_system and is_system_turn(value)):
            items = [item for key, item in value.items() if key not in passed_over]
            yield from _pieces(items, skips_system, passed_over)
    elif text := as_text(value):
        yield text


def text_of(value: Any, skips_system: bool = False, passed_over: frozenset[str] = BOOKKEEPING_KEYS) -> str:
    """All the text in a value, in order, a piece to a line."""
    return value if type(value) is str else "\n".join(_pieces(value, skips_system, passed_over))


def framed(keys: Iterable[bytes]) -> bytes:
    """Joined so that they could be told apart again."""
    return b"".join([b"%d:%b" % (len(key), key) for key in keys])


def key_of(value: Any) -> bytes:
    """Equal for equal values in any format, so 1, 1.0 and "1" are one. Empty for a missing one."""
    if isinstance(value, str | bytes):
        return value if isinstance(value, bytes) else value.encode("utf-8", "surrogatepass")
    if is_object(value):
        items = sorted((key_of(name), key_of(item)) for name, item in value.items())
        return framed(part for name, key in items if key for part in (name, key))
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return value.astype(np.float64).tobytes()
    if isinstance(value, LISTS):
        keys = list(map(key_of, value))
        return b"[" + framed(keys) if any(keys) else b""
    if hasattr(value, "getpixel"):
        return framed([repr((value.mode, value.size)).encode(), value.tobytes()])
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return as_text(int(value) if isinstance(value, float) and value.is_integer() else value).encode()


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
    not_hashed: tuple[str, ...] = ()
    is_nested: bool = False  # whether lists and objects are expected in the content of a text
    is_guess: bool = False
    known: frozenset[str] = frozenset()  # the table's own columns, as far as the sample showed them

    within: tuple[Path, ...] = ()  # rows are compared only if they have equal values here
    alike: tuple[Path, ...] = ()  # and the same words here
    is_exact: bool = False  # whether the content is the columns' values, and not their text
    apart: tuple[Path, ...] = ()  # whose texts are also looked for one by one
    watched: Path | None = None  # a label
    ignored_media: tuple[str, ...] = ()

    def __str__(self) -> str:
        names = [dotted(path) for path in self.content.paths if path]
        parts = [f"column{'s' if len(names) > 1 else ''} {listing(names)}"] if names else []
        parts += ["without the shared system turn"] if self.content.skips_system else []
        parts += ["as the places of its ones"] if self.content.is_vector else []
        parts += [f"with the same words in {listing(map(dotted, self.alike))}"] if self.alike else []
        parts += [f"within equal {listing(map(dotted, self.within))}"] if self.within else []
        return ", ".join(parts + ([f"not hashed: {listing(self.not_hashed)}"] if self.not_hashed else []))

    @property
    def compared_paths(self) -> tuple[Path, ...]:
        """Those whose words count."""
        return *self.content.paths, *self.alike

    @property
    def text_paths(self) -> tuple[Path, ...]:
        return () if self.is_exact else self.content.paths

    @property
    def field_paths(self) -> tuple[Path, ...]:
        """Those that `columns/fields.py` asks for."""
        exact = self.content.paths if self.is_exact else ()
        return tuple(dict.fromkeys([*exact, *self.within, *self.alike, *self.apart, *filter(None, [self.watched])]))

    @property
    def top_names(self) -> list[str]:
        """Of the table's own columns that are needed."""
        paths = *self.content.paths, self.name, self.label, self.priority, *self.field_paths
        return list(dict.fromkeys(path[0] for path in paths if path))


WHOLE_RECORD = Selection(Content(((),)))


def listing(names: Iterable[str]) -> str:
    shown = [repr(name[:40]) for name in names if name]
    return ", ".join(shown[:30]) + (f" and {len(shown) - 30} more" if len(shown) > 30 else "")
