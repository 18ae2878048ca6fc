"""What users say about a search."""

import dataclasses
import functools
import itertools
import math

import numpy as np

from gpuoph._base import arguments
from gpuoph._base.arrays import offsets_from
from gpuoph._base.errors import InputError
from gpuoph._core.measures import JACCARD, TOLERANCE, Measure
from gpuoph._core.sets import SetBatch
from gpuoph._core.text_rules import LATEST_RULE, Shingling
from gpuoph._hashing.scheme import WEIGHTED, Scheme
from gpuoph._search import banding

MAX_K = 4096


_BAND_MISS = 5e-4  # the chance that a pair exactly at the threshold shares no band


@dataclasses.dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """The arguments that decide which pairs are found."""

    threshold: float = 0.8
    measure: Measure = JACCARD
    k: int = 256
    seed: int = 0
    backend: str = "auto"
    estimate: bool = False
    exhaustive: bool = False
    components: bool = False
    weighted: bool = False
    identical: bool = False
    shingle: int = 5
    unit: str = "word"
    text_rule: int | None = None  # the latest, or that of the stored signatures that are compared with
    n_permutations: int = 1  # of the signatures for an estimate

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", self.measure.checked_threshold(self.threshold))
        object.__setattr__(self, "k", arguments.integer("k", self.k, 1, MAX_K))
        if self.identical:
            if self.estimate or self.weighted or self.unit == "token":
                raise InputError("identical compares values themselves, so estimate, weighted and tokens do not apply")
            object.__setattr__(self, "threshold", 1.0)
        if self.measure != JACCARD:
            if self.estimate:
                what = "shrink" if self.measure.shrink else "another measure"
                raise InputError(f"signatures estimate only Jaccard similarity, so {what} cannot go with estimate")
            if self.identical:
                what = "shrink" if self.measure.shrink else "a measure"
                raise InputError(f"identical compares values themselves, so {what} does not apply")
            object.__setattr__(self, "exhaustive", True)  # since bands go by Jaccard similarity

    @functools.cached_property
    def banding(self) -> banding.Banding:
        return banding.for_threshold(self.threshold, self.k, _BAND_MISS)

    @property
    def element_type(self) -> type[np.unsignedinteger]:
        return np.uint32 if self.estimate else np.uint64

    @property
    def scheme(self) -> Scheme:
        if self.weighted:
            return Scheme(kind=WEIGHTED, k=self.k, seed=self.seed)
        # In a set of two ids, one can hide the other in a bin. Under four permutations it cannot do so every time.
        n_permutations = self.n_permutations if self.estimate else math.gcd(self.k, 4)
        return Scheme(k=self.k, seed=self.seed, n_permutations=n_permutations)

    @property
    def compares_weights(self) -> bool:
        return self.weighted and not self.estimate

    def floor_for(self, threshold: float) -> float:
        """Return the least computed similarity that reaches a threshold."""
        return threshold * (1 - TOLERANCE) if self.compares_weights else threshold

    def as_bytes(self, compared: SetBatch) -> list[bytes]:
        """Encode each row's elements, to be sent to another process."""
        elements = compared.ids.astype(self.element_type, copy=False)
        if compared.values is not None:
            elements = np.column_stack([elements, compared.values.view(np.uint64)])
        return [elements[start:end].tobytes() for start, end in itertools.pairwise(compared.indptr.tolist())]

    def from_bytes(self, rows: list[bytes]) -> SetBatch:
        elements = np.frombuffer(b"".join(rows), self.element_type)
        offsets = offsets_from(np.array([len(row) // elements.itemsize for row in rows], np.int64))
        if self.compares_weights:
            return SetBatch(offsets // 2, elements[0::2], elements[1::2].view(np.float64))
        return SetBatch(offsets, elements)

    @functools.cached_property
    def shingling(self) -> Shingling:
        return Shingling(self.shingle, self.unit, LATEST_RULE if self.text_rule is None else self.text_rule)
