"""What a sample of records shows about each of their columns, however deeply nested."""

import dataclasses
import datetime
import functools
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuoph._base.strings import is_missing
from gpuoph._readers import records
from gpuoph._readers.records import ABSENT, LISTS, Path, folded, is_object

SAMPLE_ROWS = 200
_NUMBERS = numbers.Number, np.bool_, datetime.date, datetime.time, datetime.timedelta
_TURN_KEYS = {"content", "value", "text", "message", "utterance", "parts", "tool_calls"}
_EXCHANGE_KEYS = {"user", "assistant"}, {"human", "assistant"}, {"human", "gpt"}, {"user", "bot"}
_MOST_COLUMNS = 2000  # objects that map tokens to counts have keys without end
_MOST_CHARACTERS = 2000  # of a value: enough to tell prose


def _is_turn(item: Any) -> bool:
    if not is_object(item):
        return False
    keys = set(map(folded, item))
    return bool(keys & set(records.ROLE_KEYS) and keys & _TURN_KEYS) or any(pair <= keys for pair in _EXCHANGE_KEYS)


def words_in(text: str) -> float:
    """Characters count too, for scripts without spaces. A number is no word."""
    start = text[:_MOST_CHARACTERS]
    return (
        0.0
        if records.NUMBER.fullmatch(start.strip())
        else (len(start.split()) + len(start) / 20) * len(text) / max(1, len(start))
    )


@dataclasses.dataclass(eq=False)
class Column:
    path: Path
    sample: Sequence[Any]
    is_leaf: bool = True  # a conversation counts as one, and its turns' fields do not
    is_conversation: bool = False
    is_in_list: bool = False
    in_conversation: bool = False
    holds_lists: bool = False  # of plain values
    is_typed: bool = False  # whether any value, or a schema, has shown what it holds
    holds_numbers: bool = False  # or times
    holds_bytes: bool = False  # or objects such as pictures

    @property
    def name(self) -> str:
        return records.dotted(self.path)

    @property
    def key(self) -> str:
        return folded(self.path[-1]) if self.path else ""

    @functools.cached_property
    def values(self) -> list[Any]:
        return [None if (value := records.value_at(row, self.path)) is ABSENT else value for row in self.sample]

    @property
    def begins_with_list(self) -> bool:
        return isinstance(next((value for value in self.values if not is_missing(value)), []), LISTS)

    @property
    def is_nested(self) -> bool:
        """A stray list among texts does not make it so."""
        has_lists = self.holds_lists and self.begins_with_list
        return has_lists or self.is_conversation or self.is_in_list or not self.is_leaf

    @functools.cached_property
    def texts(self) -> list[str]:
        """Those that are not blank."""
        values = (value for value in self.values if not _is_numbers(value))
        return [text for value in values if (text := records.text_of(value)).strip()]

    @functools.cached_property
    def _words(self) -> dict[str, float]:
        return {text: words_in(text) for text in self.texts}

    @property
    def words(self) -> float:
        """In a row, on average."""
        return sum(self._words[text] for text in self.texts) / max(1, len(self.sample))

    @property
    def new_words(self) -> float:
        """The same, counting a value that repeats only once."""
        return sum(self._words.values()) / max(1, len(self.sample))

    @property
    def n_distinct(self) -> int:
        return len(self._words)

    @property
    def repeats(self) -> bool:
        """As a label, a licence or a system prompt does."""
        return len(self.texts) > 1 and self.n_distinct <= max(1, len(self.texts) / 5)

    @property
    def is_prose(self) -> bool:
        return self.new_words * len(self.sample) >= 4 * max(1, self.n_distinct)

    @property
    def holds_sentences(self) -> bool:
        items = [item for value in self.values if isinstance(value, LISTS) for item in value[:20]]
        return sum(words_in(item) for item in items if isinstance(item, str)) >= 4 * max(1, len(items))


def _is_numbers(value: Any) -> bool:
    first = value[0] if isinstance(value, LISTS) and len(value) else value
    return isinstance(first, int | float | np.number | bytes)


def columns_of(sample: Sequence[Any], example: Any = None) -> list[Column]:
    """In order of first appearance. `example` is a record made from a schema, for columns with no value yet."""
    found: dict[Path, Column] = {}

    def visit(value: Any, path: Path, in_list: bool, in_conversation: bool) -> None:
        if path not in found and len(found) >= _MOST_COLUMNS:
            return
        column = found.setdefault(path, Column(path, sample, is_in_list=in_list, in_conversation=in_conversation))
        if is_object(value):
            column.is_leaf = column.is_conversation
            for key, item in value.items():
                visit(item, (*path, key), in_list, in_conversation)
        elif isinstance(value, LISTS):
            nested = [item for item in value[:50] if is_object(item) or isinstance(item, LISTS)]
            column.is_conversation |= any(map(_is_turn, nested))
            column.holds_lists |= not nested and (len(value) > 0 or not column.is_typed)
            column.holds_lists &= not nested
            for item in nested:
                visit(item, path, True, in_conversation or column.is_conversation)
        column.is_typed |= not is_missing(value)
        first = value[0] if isinstance(value, LISTS) and len(value) else value
        column.holds_numbers |= isinstance(first, _NUMBERS) and not is_missing(first)
        column.holds_bytes |= isinstance(first, bytes) or hasattr(first, "getpixel")

    for record in [*sample, *([] if example is None else [example])]:
        visit(record, (), False, False)
    root = found.pop(())
    return [root, *found.values()] if root.is_conversation else list(found.values())
