"""What the loops and their callers agree on. It is apart from the loops, which import Numba."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuoph._core.text_rules import Tables

Buffer: TypeAlias = Any  # a C-contiguous array, as Numba sees it

HASH_BITS = 56
WHOLE = 65535  # what is left of a row from a key on is kept as a part of this, rounded up
FACTS = np.dtype([("size", "f8"), ("bits", "u8")])  # of a place; each of its ids sets one of the bits

COUNT, INSERT, RETRACT = range(3)  # what to do to an index
# What to look for in one. EARLIEST takes no notice of which places are kept; SETTLE then mends that, in order. FIRSTS
# only measures each place against its parent.
ALL, EARLIEST, SETTLE, UNITE, FIRSTS = range(5)
STAMP, WORK, FOUND, HELD, HELD_MASK = range(5)  # a workspace's counters

BITMAP_WORDS = 4  # for nearest neighbours: a bit in each set for each of the most frequent ids

# For weighted hashing: a list of strips that stays in the first-level cache, with its columns in different cache sets.
MOST_STRIPS, STRIP_COLUMNS = 264, 8


class JoinRows(NamedTuple):
    """As in a Join."""

    rows: Buffer
    groups: Buffer
    is_fixed: Buffer
    offsets: Buffer
    elements: Buffer
    estimate: int
    threshold: float


class PrefixArrays(NamedTuple):
    """The prefix of place i is keys[starts[i]:starts[i + 1]]. While they are made, `starts` takes their lengths."""

    facts: Buffer
    starts: Buffer
    keys: Buffer
    lefts: Buffer


class IndexArrays(NamedTuple):
    """See loops/prefix_index.py."""

    first_indexed: int
    early: int
    lists: Buffer
    entries: Buffer


class Outcomes(NamedTuple):
    originals: Buffer
    similarities: Buffer
    skips: Buffer


class ProbeScratch(NamedTuple):
    seen: Buffer
    present: Buffer
    slots: Buffer
    marks: Buffer
    counters: Buffer
    pairs: Buffer
    pair_similarities: Buffer


class RankScratch(NamedTuple):
    table: Buffer
    slot_weights: Buffer
    stack: Buffer


class QueryArrays(NamedTuple):
    indptr: Buffer
    ids: Buffer
    query_sizes: Buffer
    own_rows: Buffer
    query_bitmaps: Buffer


class PostingArrays(NamedTuple):
    rows: Buffer
    sizes: Buffer
    bitmaps: Buffer
    list_starts: Buffer
    ranks: Buffer


class TextRule(NamedTuple):
    unit: int  # its place in UNITS
    drops_dots: int
    tables: Tables
    shortcuts: Buffer  # see loops/folding.py


class TextScratch(NamedTuple):
    codes: Buffer
    folded: Buffer
    edges: Buffer


class JsonKeys(NamedTuple):
    """The wanted paths as a tree. Key i is text[offsets[i]:offsets[i + 1]], lies below owners[i], and leads to node i.

    Node 0 is the record. Keys that are no part of the tree have one of the owners below.
    """

    text: Buffer
    offsets: Buffer
    owners: Buffer
    fields: Buffer  # for each node, the field that it is, or -1
    children: Buffer  # for each node, a bit for each node just below it
    n_texts: int  # the first fields, which make the text; of the others the first is a name, and the rest stay JSON
    is_nested: int
    skips_system: int
    is_closed: int  # whether a record may have only the known keys


NOBODY, PASSED_OVER, ROLE, SYSTEM, KNOWN = range(-1, -6, -1)
PIECE = np.dtype([("row", "i4"), ("field", "i4"), ("start", "i4"), ("end", "i4")])
JSON_ESCAPES, CSV_ESCAPES, NO_ESCAPES = range(3)


class Found(NamedTuple):
    """Where a parser finds the records and their wanted values. `counts` takes how many pieces there are."""

    extents: Buffer
    pieces: Buffer
    counts: Buffer


TILE_ROWS = 64


class Lists(NamedTuple):
    """Each query's best rows so far, in order. The last two fields are those of a Ranking, with no rows for None."""

    rows: Buffer
    similarities: Buffer
    first_self: int
    is_alive: Buffer
