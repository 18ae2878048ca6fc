"""What a back end implements. Every back end gives bit-identical results; `reference` defines them.

Signature arrays are C-contiguous uint32, on the GPU for "cuda" and on the host otherwise. With `cross`, counts have
shape (len(a), len(b)); without it, rows are paired in order and a single row broadcasts.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuoph._base.arrays import Array, HostArray
from gpuoph._base.strings import Strings
from gpuoph._plans import Plan
from gpuoph._seeding import Donors
from gpuoph._sets import SetBatch
from gpuoph._text_rule import Shingling

LINE_PADDING = 32
NO_QID = -1
EMPTY_BYTE = 255

Stage = Callable[[SetBatch, HostArray], int]


class ParsedLines(NamedTuple):
    sets: SetBatch
    labels: Strings | None  # as written; empty for a row without one
    qids: HostArray | None


class Candidates(NamedTuple):
    """Rows that share a bucket, and what it takes to check them."""

    links: HostArray  # bands x rows: the row before this one in its bucket, or -1; the search may rewrite them
    sketches: HostArray  # rows x k: a byte for each bin
    fewest_matches: HostArray  # by the number of filled bins: with fewer matches, a pair is hopeless
    offsets: HostArray
    members: HostArray  # each row's ids, or with `estimate` its bins
    estimate: bool
    threshold: float
    release: Callable[[], None]  # hands back the memory of the members read so far


class BadLine(Exception):
    """Its arguments are the line's number within the block, from 0, and the cause."""


class Backend(Protocol):
    NAME: str

    def hash_sets(self, sets: SetBatch, plan: Plan, limit: int, out: Array) -> bool:
        """Write the signatures, and say whether an id exceeded `limit` or, on a GPU, the offsets were unsound.

        Neither causes a stray access.
        """

    def match_counts(self, a: Array, b: Array, cross: bool) -> tuple[Array, Array]:
        """Matched and jointly empty bins, as int32."""

    def bin_totals(self, values: Array) -> tuple[Array, Array]:
        """For each row, the number of filled bins and the sum of their values, as int64."""

    def densify(self, values: Array, donors: Donors, out: Array = None) -> Array:
        """`out` shares no memory with `values`."""

    def band_keys(self, values: Array, donors: Donors, bands: int, rows: int, bits: int) -> Array:
        """A uint64 array of shape (bands, len(values)) of keys from the densified bins. An empty row's are 0."""

    def pack(self, values: Array, b: int) -> Array: ...

    def unpack(self, words: Array, k: int, b: int) -> Array: ...

    def packed_counts(self, a: Array, b: Array, k: int, bits: int, cross: bool) -> tuple[Array, Array, Array]:
        """Bins that are filled in both rows and agree, filled in both, and filled in either, as int32."""

    def expand(self, values: Array, b: int, coding_key: int | None, indptr: Array) -> tuple[Array, Array]:
        """CSR data and indices for the given offsets. A key asks for random coding."""


class HostBackend(Backend, Protocol):
    """Work on bytes and on chains of rows, which stays on the host whatever does the hashing."""

    def stage(self, sets: SetBatch, staged: HostArray) -> int:
        """Copy the ids for a GPU, with all ones in place of each stored zero's. Returns the largest id, as unsigned."""

    def token_ids(self, tokens: Strings) -> HostArray: ...

    def shingle(self, texts: Strings, shingling: Shingling) -> SetBatch: ...

    def shingle_tokens(self, sequences: SetBatch, size: int) -> SetBatch: ...

    def symbol_digests(self, texts: Strings) -> HostArray:
        """For each text, 32 bits that depend on its first symbols. A dash, or a hyphen inside a word, is none."""

    def parse_lines(self, lines: HostArray, svmlight: bool, base: int) -> ParsedLines | None:
        """Parse bytes that are whole lines and LINE_PADDING more. None leaves them to the reference, which raises."""

    def similar_pairs(self, c: Candidates) -> tuple[HostArray, HostArray, HostArray]:
        """Earlier rows, later rows and similarities, in any order."""

    def survivors(self, c: Candidates, n_fixed: int) -> tuple[HostArray, HostArray]:
        """For each row, the earliest kept row that it resembles, or itself, and their similarity.

        The first n_fixed rows are all kept, and the first of them that is found to match ends a row's search.
        """

    def components(self, c: Candidates, n_fixed: int) -> tuple[HostArray, HostArray]:
        """As survivors, but with the first row of each connected component."""


class Feeder(Protocol):
    """Streams host sets through a GPU."""

    largest_id: int

    def submit(self, rows: slice) -> None: ...

    def has_room(self) -> bool: ...


class GpuBackend(Backend, Protocol):
    Feeder: Callable[[SetBatch, Plan, Array, Stage], contextlib.AbstractContextManager[Feeder]]

    def current(self) -> int:
        """The number of this thread's device."""


def staged_type(sets: SetBatch) -> np.dtype[Any]:
    """The narrowest type that holds every valid id, and besides them the mark of a stored zero if there can be one."""
    largest = sets.largest_allowed(None) + (sets.values is not None)
    return np.dtype(np.uint32 if largest < 2**32 else np.uint64)


def counts_shape(a: Array, b: Array, cross: bool) -> tuple[int, ...]:
    return (len(a), len(b)) if cross else (len(b) if len(a) == 1 else len(a),)
