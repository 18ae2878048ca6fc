"""Reading bytes on the CPU: tokens, texts, and lines of ids."""

import functools
from collections.abc import Callable

import numpy as np

from gpuoph._backends.contract import LINE_PADDING, ParsedLines
from gpuoph._backends.cpu.loop_arguments import TextRule, TextScratch
from gpuoph._backends.cpu.native import call, over_rows
from gpuoph._base.arrays import HostArray, offsets_from
from gpuoph._base.strings import Strings
from gpuoph._core import text_rules
from gpuoph._core.sets import SetBatch
from gpuoph._core.text_rules import MOST_BYTES_PER_BYTE, MOST_CODES_PER_BYTE, UNITS, Shingling

_SHORTCUTS = 0x20000  # code points, as far as the emoji
_USUAL_BYTES_PER_TOKEN = {"word": 3, "char": 1, "code": 2}


@functools.cache
def _rule(shingling: Shingling) -> TextRule:
    """Threads share the shortcuts, which any of them would fill with the same words."""
    shortcuts = np.zeros(_SHORTCUTS, np.uint64)
    return TextRule(UNITS.index(shingling.unit), int(shingling.drops_dots), shingling.tables, shortcuts)


def token_ids(tokens: Strings) -> HostArray:
    ids = np.empty(len(tokens), np.uint64)
    tokens = tokens.trimmed()
    call("text.token_ids", tokens.offsets, np.concatenate([tokens.data, np.zeros(8, np.uint8)]), ids)
    return ids


def set_bits(packed: Strings) -> SetBatch:
    counts = np.empty(len(packed), np.int64)
    over_rows(lambda rows: call("set_bits.count", packed[rows].offsets, packed.data, counts[rows]), len(packed), 256)
    indptr = offsets_from(counts)
    places = np.empty(indptr[-1], np.uint32)

    def write(rows: slice) -> int:
        return call("set_bits.write", packed[rows].offsets, packed.data, indptr[rows.start :], places)

    over_rows(write, len(packed), 256)
    return SetBatch(indptr, places)


def normalise(texts: Strings, shingling: Shingling, empty: Callable[[int], HostArray]) -> Strings:
    longest = int(np.diff(texts.offsets).max(initial=0))
    codes, offsets = np.empty(MOST_CODES_PER_BYTE * longest + 18, np.uint32), np.zeros(len(texts) + 1, np.int64)
    room = texts.nbytes + min(MOST_BYTES_PER_BYTE * longest, 1 << 16) + 64
    while True:
        folded = empty(room)
        if (
            total := call("folding.normalise_all", texts.offsets, texts.data, _rule(shingling), codes, offsets, folded)
        ) >= 0:
            return Strings(offsets, folded[:total])
        room *= 2


def shingle(texts: Strings, shingling: Shingling) -> SetBatch:
    longest = int(np.diff(texts.offsets).max(initial=0))
    codes = np.empty(MOST_CODES_PER_BYTE * longest + 18, np.uint32)  # room that is never touched costs no memory
    scratch = TextScratch(codes, np.empty(MOST_BYTES_PER_BYTE * longest + 128, np.uint8), np.empty((3, 512), np.int64))
    rule = _rule(shingling)
    indptr, done = np.zeros(len(texts) + 1, np.int64), 0
    ids = np.empty(texts.nbytes // _USUAL_BYTES_PER_TOKEN[shingling.unit] + longest + 1, np.uint64)
    while True:
        done += call(
            "text.shingle", texts.offsets[done:], texts.data, shingling.size, rule, scratch, indptr[done:], ids
        )
        if done == len(texts):
            return SetBatch(indptr, ids[: indptr[-1]])
        ids, old = np.empty(2 * len(ids), np.uint64), ids[: indptr[done]]
        ids[: len(old)] = old


def shingle_tokens(sequences: SetBatch, size: int) -> SetBatch:
    indptr, ids = np.zeros(len(sequences) + 1, np.int64), np.empty(len(sequences.ids) + 1, np.uint64)
    call("text.shingle_tokens", sequences.indptr, sequences.unsigned_ids, size, indptr, ids)
    return SetBatch(indptr, ids[: indptr[-1]])


def symbol_digests(texts: Strings) -> HostArray:
    digests, tables = np.empty(len(texts), np.uint32), text_rules.tables(2, False)
    call("symbols.digests", texts.offsets, texts.data, tables.pages, tables.characters, digests)
    return digests


def _parse_with_room(lines: HostArray, svmlight: bool, base: int, most_rows: int) -> ParsedLines | None:
    length = len(lines) - LINE_PADDING
    indptr, label_ends, qids = np.empty((3, most_rows + 1), np.int64)
    ids, labels = np.empty(length // len("1:1 " if svmlight else "1 ") + 2, np.uint64), np.empty(length, np.uint8)
    indptr[0] = label_ends[0] = 0
    if svmlight:
        rows = call("set_lines.svmlight", lines, length, base, indptr, ids, label_ends, labels, qids)
    else:
        rows = call("set_lines.sets", lines, length, base, indptr, ids)
    if rows > most_rows:
        return _parse_with_room(lines, svmlight, base, int(np.count_nonzero(lines == ord("\n"))))
    if rows < 0:
        return None
    sets = SetBatch(indptr[: rows + 1], ids[: indptr[rows]])
    if not svmlight:
        return ParsedLines(sets, None, None)
    texts = Strings(label_ends[: rows + 1].copy(), labels[: label_ends[rows]].copy())
    return ParsedLines(sets, texts, qids[:rows].copy())


def parse_lines(lines: HostArray, svmlight: bool, base: int) -> ParsedLines | None:
    """Counting the lines first would add a quarter to the time, so room is guessed."""
    return _parse_with_room(lines, svmlight, base, len(lines) // 24)
