"""What the search for pairs keeps of each row: its band keys, and its ids or its signature."""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from gpuoph._backends import Gpu
from gpuoph._backends.contract import Join, Sequences
from gpuoph._base import arguments
from gpuoph._base.arrays import Array, HostArray, offsets_from, on_device
from gpuoph._base.errors import InputError
from gpuoph._io.spool import Spool
from gpuoph._scheme import EMPTY, WEIGHTED, Scheme
from gpuoph._search import banding
from gpuoph._search.members import Members
from gpuoph._sets import DeviceSets, SetBatch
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
    weighted: bool = False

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
        if self.weighted:
            return Scheme(kind=WEIGHTED, k=self.k, seed=self.seed)
        # In a set of two ids, one can hide the other in a bin. Under four permutations it cannot do so every time.
        n_permutations = 1 if self.estimate else math.gcd(self.k, 4)
        return Scheme(k=self.k, seed=self.seed, n_permutations=n_permutations)

    @property
    def compares_weights(self) -> bool:
        return self.weighted and not self.estimate

    def as_bytes(self, compared: SetBatch) -> list[bytes]:
        """Each row's members, to be sent to another process."""
        members = compared.ids.astype(self.member_type, copy=False)
        if compared.values is not None:
            members = np.column_stack([members, compared.values.view(np.uint64)])
        return [members[start:end].tobytes() for start, end in itertools.pairwise(compared.indptr.tolist())]

    def from_bytes(self, rows: list[bytes]) -> SetBatch:
        members = np.frombuffer(b"".join(rows), self.member_type)
        offsets = offsets_from(np.array([len(row) // members.itemsize for row in rows], np.int64))
        if self.compares_weights:
            return SetBatch(offsets // 2, members[0::2], members[1::2].view(np.float64))
        return SetBatch(offsets, members)

    def piece(self, sets: SetBatch | None, signatures: Signatures | None, keys: Array) -> "Piece":
        if signatures is not None and self.estimate:
            kind = DeviceSets if on_device(signatures.values) else SetBatch
            compared = kind(np.arange(len(signatures) + 1) * self.k, signatures.values.reshape(-1))
        else:
            assert sets is not None
            stays = isinstance(sets, DeviceSets | Sequences) or self.weighted
            compared = sets if stays else sets.without_zeros()
        if keys is not None:
            return Piece(keys, compared)
        is_filled = np.diff(compared.indptr) > 0
        if signatures is not None and self.estimate:
            is_filled = (signatures.values != EMPTY).any(axis=1)
        return Piece(is_filled.astype(np.uint64)[None], compared)  # one key links all


class Piece(NamedTuple):
    keys: Array  # bands x rows; 0 for an empty row
    compared: SetBatch  # what a similarity is computed from: the rows' ids or texts, or for an estimate their bins


class Corpus:
    """Rows in order. What is not on a GPU goes to spools, so memory does not depend on how long the rows are."""

    def __init__(self, search: Search, borrows_texts: bool = False) -> None:
        self.search, self.gpu = search, Gpu(search.backend)
        self.members = Members(search.member_type, self.gpu, borrows_texts)
        self._spooled_keys = Spool(np.uint64)
        self._keys: list[Array] = []  # for each piece, the keys on the device or the shape of those in the spool
        self._n_rows = 0

    def __len__(self) -> int:
        return self._n_rows

    def add(self, piece: Piece) -> None:
        if len(self) + len(piece.compared) > MAX_ROWS:
            raise InputError(f"one process takes at most {MAX_ROWS:,} rows; use --workers or --scheduler")
        if not on_device(piece.keys):
            self._spooled_keys.append(piece.keys)
        self._keys.append(piece.keys if on_device(piece.keys) else piece.keys.shape)
        self.members.add(piece.compared)
        self._n_rows += len(piece.compared)

    def keys(self) -> list[Array]:
        """Piece by piece."""
        rest, pieces = self._spooled_keys.view(), []
        for keys in self._keys:
            if not on_device(keys):
                keys, rest = rest[: math.prod(keys)].reshape(keys), rest[math.prod(keys) :]
            pieces.append(keys)
        return pieces

    def release_keys(self) -> None:
        self._spooled_keys.release()

    def offsets(self) -> HostArray:
        return self.members.offsets()

    def join(self, rows: HostArray, groups: HostArray, is_fixed: HostArray) -> Join:
        members = self.members.as_ids(rows)
        return Join(
            rows=rows,
            groups=groups,
            is_fixed=is_fixed,
            offsets=members.offsets(),
            members=members.ids.view(),
            weights=members.weights.view() if self.search.compares_weights else None,
            estimate=self.search.estimate,
            threshold=self.search.threshold,
            release=members.release,
            new_growing=Spool,
        )

    def sets(self) -> SetBatch:
        members = self.members.as_ids(np.arange(len(self)))
        return SetBatch(members.offsets(), members.ids.view())
