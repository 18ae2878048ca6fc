"""What the search for pairs keeps of each row: its band keys, and its ids or its signature."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuoph._backends.contract import Join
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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Search:
    """The arguments that decide which pairs are found."""

    threshold: float = 0.8
    k: int = 256
    seed: int = 0
    backend: str = "auto"
    estimate: bool = False
    exhaustive: bool = False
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

    @property
    def needs_signatures(self) -> bool:
        return self.estimate or not self.exhaustive

    def as_bytes(self, compared: SetBatch) -> list[bytes]:
        """Each row's members, to be sent to another process."""
        members = compared.ids.astype(self.member_type, copy=False)
        return [members[start:end].tobytes() for start, end in itertools.pairwise(compared.indptr.tolist())]

    def from_bytes(self, rows: list[bytes]) -> SetBatch:
        members = np.frombuffer(b"".join(rows), self.member_type)
        return SetBatch(offsets_from(np.array([len(row) // members.itemsize for row in rows], np.int64)), members)

    def piece(self, sets: SetBatch | None, signatures: Signatures | None) -> "Piece":
        if signatures is not None and self.estimate:
            compared = SetBatch(np.arange(len(signatures) + 1) * self.k, signatures.values.reshape(-1))
            is_filled = (signatures.values != EMPTY).any(axis=1)
        else:
            assert sets is not None
            compared = sets.without_zeros()
            is_filled = np.diff(compared.indptr) > 0
        if signatures is None or self.exhaustive:  # then one key links all
            return Piece(is_filled.astype(np.uint64)[None], compared)
        return Piece(self.banding.keys(signatures, self.backend), compared)


class Piece(NamedTuple):
    keys: HostArray  # bands x rows; 0 for an empty row
    compared: SetBatch  # what a similarity is computed from: the rows' ids, or for an estimate their bins


class Corpus:
    """Rows in order. Keys and ids go to spools, so memory does not depend on how long the rows are."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self._keys, self._members = Spool(np.uint64), Spool(search.member_type)
        self._lengths: list[HostArray] = []
        self._n_rows = 0

    def __len__(self) -> int:
        return self._n_rows

    def add(self, piece: Piece) -> None:
        if len(self) + len(piece.compared) > MAX_ROWS:
            raise ValueError(f"one process takes at most {MAX_ROWS:,} rows; use --workers or --scheduler")
        self._keys.append(piece.keys)
        self._members.append(piece.compared.unsigned_ids)
        self._lengths.append(np.diff(piece.compared.indptr))
        self._n_rows += len(piece.compared)

    def bands(self) -> Iterator[HostArray]:
        """Every row's key in each band."""
        if not len(self):
            return
        n_bands = self._keys.size // len(self)
        edges = offsets_from(np.array([len(lengths) for lengths in self._lengths]))[1:-1] * n_bands
        pieces = [piece.reshape(n_bands, -1) for piece in np.split(self._keys.view(), edges)]
        for band in range(n_bands):
            yield np.concatenate([piece[band] for piece in pieces])
            self._keys.release()

    def offsets(self) -> HostArray:
        return offsets_from(np.concatenate([np.zeros(0, np.int64), *self._lengths]))

    def join(self, rows: HostArray, groups: HostArray, is_fixed: HostArray) -> Join:
        return Join(
            rows=rows,
            groups=groups,
            is_fixed=is_fixed,
            offsets=self.offsets(),
            members=self._members.view(),
            weights=None,
            estimate=self.search.estimate,
            threshold=self.search.threshold,
            release=self._members.release,
            new_growing=Spool,
        )

    def sets(self) -> SetBatch:
        return SetBatch(self.offsets(), self._members.view())
