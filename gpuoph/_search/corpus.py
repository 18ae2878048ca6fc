"""What the search for pairs keeps of each row: band keys, a byte for each bin, and its ids or its signature."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from gpuoph._backends.contract import Candidates
from gpuoph._base import arguments
from gpuoph._base.arrays import HostArray, offsets_from
from gpuoph._io.spool import Spool
from gpuoph._scheme import EMPTY, Scheme
from gpuoph._search import banding
from gpuoph._sets import SetBatch
from gpuoph._signatures import Signatures

MAX_K = 4096
MAX_ROWS = 2**31 - 1
_BAND_MISS = 5e-4  # the chance that a pair exactly at the threshold shares no band
_SKETCH_MISS = 1e-6  # and that its estimate looks hopeless


@dataclasses.dataclass(frozen=True, kw_only=True)
class Search:
    """The arguments that decide which pairs are found."""

    threshold: float
    k: int
    seed: int
    backend: str
    estimate: bool = False
    components: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", arguments.fraction("threshold", self.threshold))
        object.__setattr__(self, "k", arguments.integer("k", self.k, 1, MAX_K))

    @functools.cached_property
    def banding(self) -> banding.Banding:
        return banding.for_threshold(self.threshold, self.k, _BAND_MISS)

    @property
    def member_type(self) -> type[np.unsignedinteger]:
        return np.uint32 if self.estimate else np.uint64

    @property
    def scheme(self) -> Scheme:
        # In a set of two ids, one can hide the other in a bin. Under four permutations it cannot do so every time.
        n_permutations = 1 if self.estimate else math.gcd(self.k, 4)
        return Scheme(k=self.k, seed=self.seed, n_permutations=n_permutations)

    def compared(self, sets: SetBatch | None, signatures: Signatures) -> SetBatch:
        """What a similarity is computed from: the rows' ids, or for an estimate their bins."""
        if self.estimate or sets is None:
            return SetBatch(np.arange(len(signatures) + 1) * self.k, signatures.values.reshape(-1))
        return sets.without_zeros()

    def piece(self, sets: SetBatch | None, signatures: Signatures) -> "Piece":
        values = signatures.values
        sketches = np.minimum(values.astype(np.uint8), 254) + (values == EMPTY)
        return Piece(self.banding.keys(signatures, self.backend), sketches, self.compared(sets, signatures))


class Piece(NamedTuple):
    keys: HostArray
    sketches: HostArray
    compared: SetBatch


@functools.lru_cache(maxsize=8)
def _fewest_matches(threshold: float, k: int) -> HostArray:
    """For each number of filled bins, the matches that a pair at the threshold is all but sure to reach.

    Matches are hypergeometric, so the binomial's wider tail is a safe bound.
    """
    fewest, chances = np.zeros(k + 1, np.int32), np.ones(1)
    for filled in range(1, k + 1):
        chances = np.convolve(chances, (1 - threshold, threshold))
        fewest[filled] = chances.cumsum().searchsorted(_SKETCH_MISS)
    return fewest


class Corpus:
    """Rows in order. Keys and ids go to spools, so memory does not depend on how long the rows are."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self._keys, self._members = Spool(np.uint64), Spool(search.member_type)
        self._sketches = bytearray()
        self._lengths: list[HostArray] = []

    def __len__(self) -> int:
        return len(self._sketches) // self.search.k

    def add(self, piece: Piece) -> None:
        if len(self) + len(piece.compared) > MAX_ROWS:
            raise ValueError(f"one process takes at most {MAX_ROWS:,} rows; use --workers or --scheduler")
        self._keys.append(piece.keys)
        self._members.append(piece.compared.unsigned_ids)
        self._sketches += piece.sketches.reshape(-1).data
        self._lengths.append(np.diff(piece.compared.indptr))

    def _links(self) -> HostArray:
        bands, stored = self.search.banding.bands, self._keys.view()
        sizes = [len(lengths) for lengths in self._lengths]
        pieces = [piece.reshape(bands, -1) for piece in np.split(stored, np.cumsum(sizes[:-1], dtype=int) * bands)]
        links = np.empty((bands, len(self)), np.int32)
        for band in range(bands):
            links[band] = banding.links_in(np.concatenate([piece[band] for piece in pieces]))
            self._keys.release()
        return links

    def candidates(self) -> Candidates:
        search = self.search
        return Candidates(
            links=self._links(),
            sketches=np.frombuffer(self._sketches, np.uint8).reshape(-1, search.k),
            fewest_matches=_fewest_matches(search.threshold, search.k),
            offsets=offsets_from(np.concatenate([np.zeros(0, np.int64), *self._lengths])),
            members=self._members.view(),
            estimate=search.estimate,
            threshold=search.threshold,
            release=self._members.release,
        )
