"""What a back end implements. Every back end gives bit-identical results; `reference` defines them.

Signature arrays are C-contiguous uint32, on the GPU for "cuda" and on the host otherwise. With `cross`, counts have
shape (len(a), len(b)); without it, rows are paired in order and a single row broadcasts.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from gpuoph._base.arrays import Array, HostArray, namespace
from gpuoph._base.strings import Strings
from gpuoph._core.codes import Codes
from gpuoph._core.compact import CompactRows
from gpuoph._core.measures import JACCARD, Measure
from gpuoph._core.seeds import Donors
from gpuoph._core.sets import DeviceSets, SetBatch
from gpuoph._core.text_rules import Shingling
from gpuoph._hashing.plans import SetPlan, WeightedPlan

LINE_PADDING = 32
NO_QID = -(2**63)

Stage = Callable[[SetBatch, HostArray], int]


class ParsedLines(NamedTuple):
    sets: SetBatch
    labels: Strings | None  # as written; empty for a row without one
    qids: HostArray | None


Path: TypeAlias = tuple[str, ...]


class JsonFields(NamedTuple):
    """What to take from each record. The readers' `text_of` defines how lists and objects become a text."""

    texts: tuple[Path, ...]
    name: Path | None
    others: tuple[Path, ...]  # whose values are left as JSON
    is_nested: bool
    passed_over: tuple[str, ...]
    role_keys: tuple[str, ...]
    system_roles: tuple[str, ...]  # whose turns are left out
    known: tuple[str, ...] = ()  # if given, a record with any other key is unusual


class CsvFields(NamedTuple):
    delimiter: int
    has_quotes: bool
    n_columns: int
    texts: tuple[int, ...] = ()
    others: tuple[int, ...] = ()
    missing: tuple[bytes, ...] = ()  # texts that stand for none


class ParsedRecords(NamedTuple):
    extents: HostArray  # where each record starts and ends
    columns: list[Strings]  # the texts, and then the other fields
    stopped: bool = False  # whether an unusual record follows


class Sequences(SetBatch):
    """Rows that are yet to be shingled: `ids` is texts' bytes, or token ids of 64 bits."""

    __slots__ = ("shingling",)

    def __init__(self, indptr: Array, items: Array, shingling: Shingling) -> None:
        self.indptr, self.ids, self.values, self.width, self.shingling = indptr, items, None, None, shingling

    @property
    def are_texts(self) -> bool:
        return self.shingling.unit != "token"

    @property
    def texts(self) -> Strings:
        return Strings(self.indptr, self.ids)

    def rows(self, first_row: int, end_row: int, first_id: int = 0, end_id: int = 2**63 - 1) -> "Sequences":
        offsets = self.indptr[first_row : end_row + 1]
        return Sequences(offsets - offsets[0], self.ids[offsets[0] : offsets[-1]], self.shingling)


class Taken(NamedTuple):
    """Some rows of sets on the device."""

    sets: DeviceSets
    rows: HostArray

    @property
    def lengths(self) -> HostArray:
        return np.asarray(self.sets.offsets[self.rows + 1] - self.sets.offsets[self.rows])


class Repeating(NamedTuple):
    """The rows in which an id repeats, and a copy of them on the host."""

    rows: HostArray
    sets: SetBatch


Rows: TypeAlias = SetBatch | Taken  # a batch on the host, without stored zeros


class Growing(Protocol):
    """An array that grows at its end, and need not stay in memory."""

    def append(self, array: HostArray) -> None: ...

    def view(self) -> HostArray: ...

    def release(self) -> None:
        """Hand back the memory of what has been read so far."""


class Join(NamedTuple):
    """Rows to compare, each with the earlier ones of its group. Results are positions in these arrays."""

    rows: HostArray  # for each position; none is empty
    groups: HostArray  # for each position; a group's positions are together
    is_fixed: HostArray  # for each position; these come first in their group, and are not compared with each other
    offsets: HostArray  # for each row
    elements: HostArray  # each row's ids, which may repeat, or with `estimate` its bins
    weights: HostArray | None  # beside the ids, which are then sorted and do not repeat
    estimate: bool
    threshold: float
    release: Callable[[], None]  # hands back the memory of the elements read so far
    new_growing: Callable[[Any], Growing]  # for a dtype


class Goal(NamedTuple):
    """What an exact search looks for: rows that share something with a query, and reach the floor."""

    measure: Measure = JACCARD
    floor: float = 0.0


class Lists(NamedTuple):
    """Each query's best rows so far: the best first, and the earlier first among equals. -1 and 0 fill up."""

    rows: Array
    similarities: Array

    @classmethod
    def empty(cls, n_lists: int, n: int, beside: Array = None) -> "Lists":
        xp = namespace(beside)
        return cls(xp.full((n_lists, n), -1, np.int64), xp.zeros((n_lists, n)))


class SearchBlock(NamedTuple):
    """Queries that meet some rows. All are numbers of rows; `rows` is in order, and not empty."""

    rows: HostArray
    queries: HostArray | None = None  # None for the rows themselves, each of which has the list of its own number
    list_numbers: HostArray | None = None  # for each query, its row of the Lists

    @property
    def asked(self) -> tuple[HostArray, HostArray]:
        return (
            (self.rows, self.rows)
            if self.queries is None or self.list_numbers is None
            else (self.queries, self.list_numbers)
        )


class StackedBlocks(NamedTuple):
    """Search blocks on the device, end to end. Only their edges are on the host, and rows may be in any order."""

    rows: Array
    row_edges: HostArray
    query_edges: HostArray
    queries: Array | None = None  # None for the rows themselves, as in a SearchBlock
    list_numbers: Array | None = None


Tick = Callable[[float], None]  # is told what share of the work has just been done


Matches = tuple[HostArray, HostArray, HostArray]  # two numbers and a similarity for each


def joined(pieces: Iterable[Matches]) -> Matches:
    nothing = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
    first, second, similarity = map(np.concatenate, zip(nothing, *pieces, strict=True))
    return first, second, similarity


class BadLine(Exception):
    """A line that cannot be parsed. The arguments are its number within the block, from 0, and the cause."""


class Ranking(NamedTuple):
    """Which rows to list for each query: at most n, of those whose estimated similarity is above the floor."""

    k: int
    bits: int  # of a packed bin; 0 for whole signatures
    odds: float  # that two packed bins agree by chance
    n: int
    floor: float
    first_self: int = -1  # if the queries are among the rows: where, since none is its own neighbour
    is_alive: HostArray | None = None


def best_of(rows: HostArray, similarities: HostArray, n: int) -> tuple[HostArray, HostArray]:
    """Return the n best candidates of each query. Equal ones must stand in order of row."""
    order = np.argsort(-similarities, axis=1, kind="stable")[:, :n]
    return np.take_along_axis(rows, order, 1), np.take_along_axis(similarities, order, 1)


class Backend(Protocol):
    NAME: str

    def hash_sets(self, sets: SetBatch, plan: SetPlan, limit: int, out: Array) -> bool:
        """Write the signatures, and say whether an id exceeded `limit` or, on a GPU, the offsets were unsound.

        Neither causes a stray access.
        """

    def hash_weighted(self, sets: SetBatch, plan: WeightedPlan, out: Array) -> None:
        """Write the signatures of sets whose ids do not repeat in a row, and whose values are sound weights.

        On the host those are positive float64. On a GPU they may also be float32, or zero.
        """

    def match_counts(self, a: Array, b: Array, cross: bool) -> tuple[Array, Array]:
        """Count the matched and the jointly empty bins, as int32."""

    def best_matches(self, queries: Array, rows: Array, ranking: Ranking) -> tuple[HostArray, HostArray]:
        """Return each query's rows and similarities, best first, then earliest. -1 and the floor fill up."""

    def nearest(self, sets: SetBatch, blocks: Sequence[SearchBlock], goal: Goal, lists: Lists, tick: Tick) -> None:
        """Improve the lists. No two blocks have a list in common, and no row is its own neighbour.

        On the host an id may repeat in a row, unless there are values, which are weights as `for_comparing` gives them.
        """

    def bin_totals(self, values: Array) -> tuple[Array, Array]:
        """Return each row's number of filled bins and the sum of their values, as int64."""

    def densify(self, values: Array, donors: Donors, out: Array = None) -> Array:
        """Fill the empty bins. `out` shares no memory with `values`, or on the host all of it."""

    def band_keys(self, values: Array, donors: Donors, bands: int, rows: int, bits: int) -> Array:
        """Return uint64 keys of the densified bins, of shape (bands, len(values)). An empty row's are 0."""

    def pack(self, values: Array, b: int) -> Array: ...

    def unpack(self, words: Array, k: int, b: int) -> Array: ...

    def packed_counts(self, a: Array, b: Array, k: int, bits: int, cross: bool) -> tuple[Array, Array, Array]:
        """Count the bins that are filled in both rows and agree, filled in both, and filled in either, as int32."""

    def expand(self, values: Array, b: int, coding_key: int | None, indptr: Array) -> tuple[Array, Array]:
        """Return the CSR data and indices for the given offsets. A key asks for random coding."""

    def fill_codes(self, values: Array, first_row: int, codes: Codes) -> None:
        """Write the signatures' codes to the rows of `codes` from `first_row` on."""

    def row_sums(self, codes: Codes, rows: Array, weights: Array) -> Array:
        """Return the sum of the features' weights for each of `rows` and each class. All three are int32.

        `weights` has a row for each of the k x 2^b features, and magnitudes of at most 2^`codes.weight_bits`.
        """

    def histogram(self, codes: Codes, rows: Array, values: Array) -> Array:
        """Return the int64 sum, for each feature and class, of the values of those of `rows` that have the feature.

        `values` is int32, with a row for each of `rows`, and magnitudes of at most 2^VALUE_BITS.
        """


# From queries, n and which rows are alive, to the best n live originals that share a bin, as in `best_matches`.
Ranker = Callable[[HostArray, int, HostArray], tuple[HostArray, HostArray]]


class LookedUp(NamedTuple):
    """A segment of an index, as gpuoph/_search/index/segment.py has it."""

    rows: CompactRows
    tables: HostArray
    n_originals: int
    is_alive: HostArray


class Similar(NamedTuple):
    """The queries that have too many candidates, and parallel arrays of what the others found."""

    left: HostArray
    queries: HostArray
    segments: HostArray
    rows: HostArray
    similarities: HostArray


class RowLookup(Protocol):
    """An index's steps for a single row, for one thread at a time. None means that there are too many candidates."""

    most_candidates: int

    def use(self, segments: Sequence[LookedUp]) -> None: ...

    def similar(self, row: HostArray, least: float, most: int) -> list[tuple[int, int, float]] | None:
        """Return the segment, row and similarity of each live row that shares a band and reaches `least`.

        Of a segment's rows that have one signature, only the first `most` are listed. Rows that are less similar
        than `most` others may be left out.
        """

    def with_key(self, key_word: int) -> list[tuple[int, int, float]] | None:
        """Return the segment and row of each key that may have this word, which is mixed to give its hash."""

    def insert(self, row: HostArray, key_word: int, number: int) -> None:
        """Write a row into the values and tables of the last segment, as its unused row of that number."""


class NeighborIndex(Protocol):
    """Rows that are kept ready for queries from the host, which threads may share."""

    def improve(self, asked: SetBatch, lists: Lists) -> None:
        """Improve each query's list. The queries have weights if the rows have."""

    def sets(self) -> SetBatch:
        """Return a copy of the rows, in which no id repeats."""


class HostBackend(Backend, Protocol):
    """Work on bytes and on chains of rows, which stays on the host whatever does the hashing."""

    def row_lookup(self, donors: Donors, bands: int, rows: int, bits: int) -> RowLookup | None:
        """Return the steps for single rows, or None to leave them to those for batches, which define the result."""

    def similar_rows(
        self,
        segments: Sequence[LookedUp],
        rows: HostArray,
        band_keys: HostArray,
        least: float,
        most: int,
        most_candidates: int,
    ) -> Similar:
        """Look each row up as `RowLookup.similar` does. Any of them may be left undone."""

    def survey_rows(self, source: CompactRows, rows: HostArray, weights: HostArray) -> tuple[HostArray, HostArray]:
        """Return each of some originals' number of filled bins, and the sum over those of (value + 1) x weight."""

    def write_rows(self, source: CompactRows, rows: HostArray, offsets: HostArray, words: HostArray) -> None:
        """Write some originals to `words`, each in the form that its length in `offsets` stands for."""

    def ranker(self, source: CompactRows) -> Ranker | None:
        """Return a ranker that threads may share, or None to leave the work to `best_matches` on whole rows."""

    def stage(self, sets: SetBatch, staged: HostArray) -> int:
        """Copy the ids for a GPU, with all ones in place of each stored zero's. Return the largest id, as unsigned."""

    def any_repeats(self, sets: SetBatch) -> bool:
        """Say whether any row holds an id twice."""

    def token_ids(self, tokens: Strings) -> HostArray: ...

    def set_bits(self, packed: Strings) -> SetBatch:
        """Return each row's set bits as 32-bit ids, in any order, numbered as by numpy.unpackbits."""

    def normalise(self, texts: Strings, shingling: Shingling, empty: Callable[[int], HostArray]) -> Strings:
        """Return the texts as they are tokenised, in bytes that `empty` provides, with offsets from 0.

        White space is stripped from the ends, except that by character only a blank text loses it.
        """

    def shingle(self, texts: Strings, shingling: Shingling) -> SetBatch: ...

    def shingle_tokens(self, sequences: SetBatch, size: int) -> SetBatch: ...

    def symbol_digests(self, texts: Strings) -> HostArray:
        """Return a 32-bit digest of each text's first symbols. A dash, or a hyphen inside a word, is no symbol."""

    def parse_lines(self, lines: HostArray, svmlight: bool, base: int) -> ParsedLines | None:
        """Parse bytes that are whole lines and LINE_PADDING more. None leaves them to the reference, which raises."""

    def is_utf8(self, block: bytes) -> bool: ...

    def line_ends(self, block: bytes) -> HostArray:
        """Return the offset just past each newline, and past the last line if that has none."""

    def parse_json_lines(self, block: bytes, wanted: JsonFields) -> ParsedRecords | None:
        """Parse sound UTF-8, or return None to leave it to the reader's parser, which defines the result."""

    def parse_csv(self, block: bytes, wanted: CsvFields) -> ParsedRecords | None:
        """Parse the records that are usual and end in the block, or return None to leave it to the reader's parser."""

    def link(self, keys: HostArray, parents: HostArray) -> None:
        """Unite the rows that have equal non-zero keys, by union-find, in which no row comes before its parent."""

    def similar_pairs(self, join: Join, across: bool) -> Matches:
        """Return the similar pairs of positions, the earlier first. With `across`, only fixed ones are earlier."""

    def survivors(self, join: Join) -> tuple[HostArray, HostArray]:
        """Return for each position the earliest kept one that it resembles, or itself, and their similarity."""

    def components(self, join: Join) -> tuple[HostArray, HostArray]:
        """Return for each position the first of its connected component, and their similarity."""

    def all_pairs(self, sets: SetBatch, rows: HostArray, n_against: int | None, goal: Goal) -> Iterator[Matches]:
        """Yield queries, rows and similarities, in any order. Under a symmetric measure a pair comes only once.

        `rows` is in order. With `n_against`, only so many first of them are searched, and the others are the queries.
        """

    def neighbor_index(self, sets: SetBatch, first_row: int, goal: Goal, n: int) -> NeighborIndex:
        """Index rows that count from `first_row`, for lists of about n. It shares no memory with `sets`."""

    def container_search(self, items: Join) -> Callable[[SetBatch], Matches]:
        """Return a thread-safe function that finds which items' positions are contained in which documents."""


class Feeder(Protocol):
    """A pipeline that streams sets from the host through a GPU."""

    largest_id: int

    def submit(self, rows: slice) -> None: ...

    def has_room(self) -> bool: ...


class GpuBackend(Backend, Protocol):
    Feeder: Callable[[SetBatch, SetPlan, Array, Stage, bool], contextlib.AbstractContextManager[Feeder]]

    def current(self) -> int:
        """Return the number of this thread's device."""

    def free_bytes(self) -> int: ...

    def new_signatures(self, n_rows: int, k: int) -> Array: ...

    def row_offsets(self, lengths: Array) -> Array:
        """Return 0 and then the running sums of int32 or int64 lengths, as int64 on the device."""

    def hash_sequences(self, rows: Sequences, plan: SetPlan, host: HostBackend) -> Array:
        """Return the signatures of the rows' shingles, on the device. The plan must compute its permutations."""

    def hash_unchecked(self, sets: SetBatch, plan: SetPlan, limit: int, out: Array) -> None:
        """Queue the work and return. A row with unsound offsets or an id above `limit` comes out empty."""

    def hash_weighted_unchecked(self, sets: SetBatch, plan: WeightedPlan, out: Array) -> None:
        """Queue weighted hashing and return. Ids may be in any order. A row with any fault comes out empty."""

    def prepared(self, rows: DeviceSets, shingling: Shingling, host: HostBackend) -> Sequences:
        """Normalise texts, or check token ids, that are on the device, and bring their offsets to the host."""

    def shingled(self, rows: Sequences, host: HostBackend) -> DeviceSets: ...

    def set_bits(self, packed: Array) -> SetBatch:
        """Return the set bits of each row of a matrix of bytes on the device, as sets there."""

    def gathered(self, items: Array, starts: HostArray, lengths: HostArray) -> Array: ...

    def link_bands(self, pieces: Sequence[Array], parents: HostArray, release: Callable[[], None]) -> None:
        """Unite the rows that share a key in any band. Each piece is bands x some rows, on the host or the device."""

    def similarities(
        self, parts: Sequence[Rows], pairs: HostArray, threshold: float, estimate: bool, host: HostBackend
    ) -> HostArray:
        """Return the similarities of n x 2 rows, numbered through the parts. One below the threshold may be 0."""

    def repeating_rows(self, sets: SetBatch) -> Repeating | None:
        """Find the rows in which an id repeats, given sound offsets. Return None if an id or a weight is unsound."""

    def distinct(self, batches: Iterable[Sequence[Rows]], most_ids: int, host: HostBackend) -> DeviceSets:
        """Return all those rows on the device, with each member once."""

    def searchable(self, sets: SetBatch, host: HostBackend) -> DeviceSets:
        """Upload rows as the host's `nearest` takes them, in the form that the searches below need."""

    def ordered_weights(self, sets: DeviceSets, signed: bool) -> DeviceSets | None:
        """Return what `for_measure` would, or None if an id repeats or a weight is zero, huge or not allowed."""

    def nearest(
        self, sets: SetBatch, blocks: Sequence[SearchBlock] | StackedBlocks, goal: Goal, lists: Lists, tick: Tick
    ) -> None:
        """Improve lists on the device, as the host does its own."""

    def all_pairs(self, sets: DeviceSets, blocks: Sequence[SearchBlock], goal: Goal) -> Iterator[Matches]:
        """Yield for all the blocks what the host's `all_pairs` does for one. Their list numbers are not used."""

    def neighbor_index(self, sets: SetBatch, first_row: int, goal: Goal, host: HostBackend) -> NeighborIndex:
        """Index some host rows on the device. Its queries and their lists are on the host."""

    def sorted_segments(self, keys: Array, edges: HostArray) -> Array:
        """Return uint64 keys, which are all different, in order between each two edges. `keys` is overwritten."""

    def download(self, part: Taken) -> SetBatch: ...


def staged_type(sets: SetBatch) -> np.dtype[Any]:
    """Return the narrowest type that holds every valid id, and the mark of a stored zero if there can be one."""
    largest = sets.largest_allowed(None) + (sets.values is not None)
    return np.dtype(np.uint32 if largest < 2**32 else np.uint64)


def counts_shape(a: Array, b: Array, cross: bool) -> tuple[int, ...]:
    return (len(a), len(b)) if cross else (len(b) if len(a) == 1 else len(a),)
