"""From a corpus to its similar pairs, and to the rows that stand for the others."""

from typing import NamedTuple

import numpy as np

from gpuoph import _backends
from gpuoph._backends.contract import Candidates, HostBackend
from gpuoph._base.arrays import HostArray
from gpuoph._search.corpus import Corpus
from gpuoph._search.verdicts import Originals

_PYTHON_NS_PER_STEP = 3000


class Pairs(NamedTuple):
    left: HostArray
    right: HostArray
    similarity: HostArray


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


def pairs_in(corpus: Corpus) -> Pairs:
    backend, candidates = _verifier(corpus)
    left, right, similarity = backend.similar_pairs(candidates)
    order = np.argsort(left << 32 | right)
    return Pairs(left[order], right[order], similarity[order])


def originals_in(corpus: Corpus, n_against: int) -> Originals:
    """The first n_against rows are never compared with each other."""
    backend, candidates = _verifier(corpus)
    join = backend.components if corpus.search.components else backend.survivors
    return Originals(*join(candidates, n_against))
