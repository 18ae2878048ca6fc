"""Parsing blocks of JSON Lines and CSV on the CPU, with no Python object for a record."""

import functools
from collections.abc import Sequence

import numpy as np

from gpuoph._backends.contract import CsvFields, JsonFields, ParsedRecords
from gpuoph._backends.cpu import loop_arguments as known
from gpuoph._backends.cpu.native import call
from gpuoph._base.arrays import HostArray
from gpuoph._base.strings import Strings, from_tokens

_MOST_BYTES = 1 << 25  # of a block, since room is set aside for the most pieces that it could have
_MOST_NODES = 62
_MOST_DEPTH = 64


def is_utf8(block: bytes) -> bool:
    return bool(call("pieces.is_utf8", np.frombuffer(block, np.uint8)))


def line_ends(block: bytes) -> HostArray:
    ends = np.empty(len(block), np.int32)  # room that is never touched costs no memory
    return ends[: call("pieces.line_ends", np.frombuffer(block, np.uint8), ends)].astype(np.int64)


def _room_for(block: bytes) -> known.Found:
    most = len(block) // 2 + 2
    return known.Found(np.empty((most, 2), np.int32), np.empty(most, known.PIECE), np.zeros(2, np.int64))


def _joined(data: HostArray, pieces: HostArray, n_rows: int, escapes: int) -> Strings | None:
    offsets = np.zeros(n_rows + 1, np.int64)
    joined = np.empty(int((pieces["end"] - pieces["start"]).sum()) + len(pieces) + 64, np.uint8)
    if (length := call("pieces.join", data, pieces, escapes, offsets, joined)) < 0:
        return None
    return Strings(np.maximum.accumulate(offsets), joined[:length])


def _in_order(pieces: HostArray) -> HostArray:
    order = pieces["row"].astype(np.int64) << 32 | pieces["field"]
    return pieces if (order[1:] >= order[:-1]).all() else pieces[np.argsort(order, kind="stable")]


@functools.lru_cache(maxsize=64)
def _keys_of(wanted: JsonFields) -> known.JsonKeys | None:
    paths = [*wanted.texts, wanted.name, *wanted.others]
    nodes = list(dict.fromkeys([(), *(path[:end] for path in paths if path for end in range(1, len(path) + 1))]))
    given = [path for path in paths if path]
    if len(nodes) > _MOST_NODES or any(
        one[: len(other)] == other for i, one in enumerate(given) for j, other in enumerate(given) if i != j
    ):
        return None
    keys = [("", known.NOBODY), *((node[-1], nodes.index(node[:-1])) for node in nodes[1:])]
    for owner, words in zip(
        (known.KNOWN, known.PASSED_OVER, known.ROLE, known.SYSTEM),
        (wanted.known, wanted.passed_over, wanted.role_keys, wanted.system_roles),
        strict=True,
    ):
        keys += [(word, owner) for word in words]
    text, owners = from_tokens(key for key, _ in keys), np.array([owner for _, owner in keys])
    fields = np.array([paths.index(node) if node and node in paths else -1 for node in nodes])
    children = np.array(
        [sum(1 << int(child) for child in np.flatnonzero(owners == node)) for node in range(len(nodes))]
    )
    flags = len(wanted.texts), int(wanted.is_nested), int(bool(wanted.system_roles)), int(bool(wanted.known))
    return known.JsonKeys(text.data, text.offsets, owners, fields, children, *flags)


def parse_json_lines(block: bytes, wanted: JsonFields) -> ParsedRecords | None:
    if len(block) > _MOST_BYTES or (keys := _keys_of(wanted)) is None:
        return None
    data, found = np.frombuffer(block, np.uint8), _room_for(block)
    scratch = np.empty((_MOST_DEPTH, 5), np.int64), np.empty(_MOST_DEPTH * 64, np.int64)
    if (n_rows := call("json_lines.scan", data, keys, *scratch, found)) < 0:
        return None
    pieces, n_texts = found.pieces[: found.counts[0]], len(wanted.texts)
    columns = [_joined(data, _in_order(pieces[pieces["field"] < n_texts]), n_rows, known.JSON_ESCAPES)]
    for number in range(1 + len(wanted.others) if wanted.name or wanted.others else 0):
        escapes = known.NO_ESCAPES if number else known.JSON_ESCAPES
        columns.append(_joined(data, pieces[pieces["field"] == n_texts + number], n_rows, escapes))
    sound = [column for column in columns if column is not None]
    return ParsedRecords(found.extents[:n_rows].astype(np.int64), sound) if len(sound) == len(columns) else None


def _without(data: HostArray, pieces: HostArray, words: Sequence[bytes]) -> HostArray:
    """The words have at most four bytes."""
    lengths = pieces["end"] - pieces["start"]
    if not words or not len(short := np.flatnonzero(lengths <= 4)):
        return pieces
    letters = data.take(pieces["start"][short, None] + np.arange(4), mode="clip") * (
        np.arange(4) < lengths[short, None]
    )
    codes = letters.view("<u4").ravel() + (lengths[short].astype(np.int64) << 32)
    return np.delete(
        pieces, short[np.isin(codes, [int.from_bytes(word, "little") + (len(word) << 32) for word in words])]
    )


def parse_csv(block: bytes, wanted: CsvFields) -> ParsedRecords | None:
    columns = [*wanted.texts, *wanted.others]
    if len(block) > _MOST_BYTES or len(set(columns)) < len(columns):
        return None
    data, found, fields = np.frombuffer(block, np.uint8), _room_for(block), np.full(wanted.n_columns, -1)
    fields[columns] = range(len(columns))
    n_rows = call("csv_rows.scan", data, wanted.delimiter, int(wanted.has_quotes), fields, found)
    pieces, n_texts = found.pieces[: found.counts[0]], len(wanted.texts)
    numbers = pieces["field"] >> 1
    chosen = [_in_order(_without(data, pieces[numbers < n_texts], wanted.missing))] if columns else []
    chosen += [pieces[numbers == number] for number in range(n_texts, len(columns))]
    sound = [column for own in chosen if (column := _joined(data, own, n_rows, known.CSV_ESCAPES)) is not None]
    if len(sound) < len(chosen) or any(ord("\n") in column.data for column in sound[1:]):  # whose returns would stay
        return None
    return ParsedRecords(found.extents[:n_rows].astype(np.int64), sound, bool(found.counts[1]))
