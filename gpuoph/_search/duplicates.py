"""All similar pairs, and de-duplication, for texts and for sets."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gpuoph import _backends, _threads
from gpuoph._arrays import HostArray, row_slices
from gpuoph._backends.contract import Candidates, HostBackend
from gpuoph._convert import as_sets
from gpuoph._scheme import require_same
from gpuoph._search.corpus import Corpus, Piece, Search
from gpuoph._sets import Sets
from gpuoph._signatures import PackedSignatures, Signatures
from gpuoph._text import rule, strings
from gpuoph._text.shingling import shingle_sets

_PYTHON_NS_PER_STEP = 3000
_PIECE = 1 << 18


@dataclasses.dataclass(frozen=True, eq=False)
class Deduplication:
    """Arrays with an entry for each row.

    Attributes:
        keep: Whether the row is kept.
        duplicate_of: The kept row that it duplicates, or -1.
        similarity: The resemblance between the two, or NaN.
        in_against: Whether `duplicate_of` counts the rows of `against`, not those of the data.
    """

    keep: HostArray
    duplicate_of: HostArray
    similarity: HostArray
    in_against: HostArray


def _steps_along(links: HostArray, enough: int = 10**6) -> int:
    """How many steps it takes to walk every row's chains, counted only until it is plainly many."""
    steps = 0
    for band in links:
        front = band
        while steps < enough and len(front := front[front >= 0]):
            steps, front = steps + len(front), band[front]
    return steps


def _verifier(corpus: Corpus) -> tuple[HostBackend, Candidates]:
    candidates = corpus.candidates()
    numpy_ns = _PYTHON_NS_PER_STEP * _steps_along(candidates.links)
    return _backends.for_host(corpus.search.backend, numpy_ns), candidates


def pairs_in(corpus: Corpus) -> tuple[HostArray, HostArray, HostArray]:
    backend, candidates = _verifier(corpus)
    left, right, similarity = backend.similar_pairs(candidates)
    order = np.argsort(left << 32 | right)
    return left[order], right[order], similarity[order]


def originals_in(corpus: Corpus, n_against: int, components: bool) -> tuple[HostArray, HostArray]:
    """For each row, the row that stands for it and their similarity. The first n_against are never compared."""
    backend, candidates = _verifier(corpus)
    return (backend.components if components else backend.survivors)(candidates, n_against)


def verdicts(originals: HostArray, similarity: HostArray, n_against: int) -> Deduplication:
    keep = (originals == np.arange(len(originals)))[n_against:]
    originals, similarity = originals[n_against:].astype(np.int64), similarity[n_against:]
    in_against = originals < n_against
    duplicate_of = np.where(keep, -1, originals - n_against * ~in_against)
    return Deduplication(keep, duplicate_of, np.where(keep, np.nan, similarity), in_against)


def _kind(data: Any) -> str | None:
    if isinstance(data, PackedSignatures):
        raise TypeError("packed signatures are too coarse to search; pass whole signatures, texts or sets")
    if isinstance(data, Signatures):
        return "signatures"
    if isinstance(data, list | tuple) and all(map(strings.is_missing, data)):
        return None
    return "texts" if strings.looks_like_texts(data) else "sets"


def _slices(sets: Sets, k: int) -> Iterator[Sets]:
    for rows in row_slices(len(sets), k + len(sets.ids) // max(1, len(sets)), _PIECE):
        yield sets._slice(rows.start, rows.stop)


def _pieces(data: Any, search: Search, signer: _backends.Signer, shingle: int, unit: str) -> Iterator[Piece]:
    hasher, kind = search.hasher(), _kind(data)

    def from_sets(sets: Sets) -> Piece:
        return search.piece(sets, Signatures._unchecked(signer.values(sets), hasher.scheme))

    def from_texts(texts: strings.Strings) -> Piece:
        return from_sets(shingle_sets(texts, shingle, unit, search.backend))

    if kind == "signatures":
        host = data.to_host()
        return _threads.stream(lambda rows: search.piece(None, host[rows]), row_slices(len(host), search.k, _PIECE))
    if kind == "texts":
        return _threads.stream(from_texts, strings.text_batches(data))
    sets = as_sets(data, search.backend)._to_host()
    if sets._unsigned_ids.max(initial=0) > sets._largest_allowed(None):
        sets._check_ids(None)  # here, where the error can name the row
    return _threads.stream(from_sets, _slices(sets, search.k))


def _corpus(parts: Iterable[Any], search: Search, shingle: int, unit: str) -> tuple[Corpus, int]:
    """The rows of all the parts, and how many come before the last part."""
    shingle, unit = rule.checked(shingle, unit)
    parts = [list(part) if isinstance(part, Iterator) else part for part in parts if part is not None]
    if not parts:
        raise TypeError("data must be texts, sets or signatures, got None")
    kinds = {kind for part in parts if (kind := _kind(part))}
    if len(kinds) > 1:
        raise TypeError(f"the data and `against` must be of one kind, got {' and '.join(sorted(kinds))}")
    if "signatures" in kinds:
        if not search.estimate:
            raise ValueError("signatures allow only estimates: pass estimate=True, or the texts or sets themselves")
        schemes = [part.scheme for part in parts if isinstance(part, Signatures)]
        require_same(schemes[0], schemes[-1])
        search = dataclasses.replace(search, k=schemes[0].k)
    corpus, before, signer = Corpus(search), 0, search.hasher()._signer()
    for part in parts:
        before = len(corpus)
        for piece in _pieces(part, search, signer, shingle, unit):
            corpus.add(piece)
    return corpus, before


def similar_pairs(
    data: Any,
    threshold: float = 0.8,
    *,
    shingle: int = 5,
    unit: str = "word",
    estimate: bool = False,
    k: int = 256,
    seed: int = 0,
    backend: str = "auto",
    n_threads: int | None = None,
) -> tuple[HostArray, HostArray, HostArray]:
    """(left, right, similarity) for the pairs of rows at or above the threshold, sorted, with left < right.

    `data` is anything that `hash_text` or `hash` takes. Similarities are exact Jaccard, so no pair is false; a pair
    exactly at the threshold is missed about once in 2,000, and closer pairs far less. With estimate=True they are
    `r_mat` instead, and `data` may be Signatures.

    >>> [array.tolist() for array in similar_pairs([[1, 2, 3, 4], [9], [1, 2, 3, 4, 5]])]
    [[0], [2], [0.8]]
    """
    with _threads.Limit(n_threads):
        corpus, _ = _corpus([data], Search(threshold, k, seed, estimate, backend), shingle, unit)
        return pairs_in(corpus)


def deduplicate(
    data: Any,
    threshold: float = 0.8,
    *,
    against: Any = None,
    components: bool = False,
    shingle: int = 5,
    unit: str = "word",
    estimate: bool = False,
    k: int = 256,
    seed: int = 0,
    backend: str = "auto",
    n_threads: int | None = None,
) -> Deduplication:
    """Drop each row that is at or above the threshold to an earlier row that is kept, or to a row of `against`.

    With components=True only the first row of each connected group is kept, however far apart the ends of a chain
    are. The other arguments are those of `similar_pairs`.

    >>> deduplicate(["cat", "dog", "Cat!"]).duplicate_of.tolist()
    [-1, -1, 0]
    """
    with _threads.Limit(n_threads):
        corpus, n_against = _corpus([against, data], Search(threshold, k, seed, estimate, backend), shingle, unit)
        return verdicts(*originals_in(corpus, n_against, components), n_against)
