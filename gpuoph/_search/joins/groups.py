"""From a corpus to its similar pairs, and to the rows that stand for the others.

Bands link rows into groups, and each group is joined exactly. So no result depends on how the work is divided.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuoph._backends import dispatch
from gpuoph._backends.contract import Goal, GpuBackend, HostBackend, Join, Matches, joined
from gpuoph._base.arrays import HostArray, on_device, run_edges
from gpuoph._core.costs import LINKED_KEY_NS
from gpuoph._core.measures import JACCARD, Measure
from gpuoph._core.sets import SetBatch
from gpuoph._search.joins import small_groups
from gpuoph._search.joins.copies import AllPairs, Copies, first_copies, sorted_pairs
from gpuoph._search.joins.corpus import Corpus
from gpuoph._search.joins.small_groups import Candidates


class Originals(NamedTuple):
    """For each row, the row that stands for it, which is itself if it is kept, and their similarity."""

    rows: HostArray
    similarity: HostArray


def _linked_on_gpu(corpus: Corpus, cuda: GpuBackend) -> HostArray:
    parents = np.arange(len(corpus), dtype=np.int32)
    cuda.link_bands(corpus.keys(), parents, corpus.release_keys)
    return parents


def groups_in(corpus: Corpus) -> HostArray:
    """Return for each row the first that it is linked to, directly or not."""
    if not len(corpus):
        return np.zeros(0, np.int32)
    pieces = corpus.keys()
    step, work = functools.partial(_linked_on_gpu, corpus), LINKED_KEY_NS * len(corpus) * len(pieces[0])
    if (parents := corpus.gpu.attempt("search", work, step, must=any(map(on_device, pieces)))) is None:
        parents = np.arange(len(corpus), dtype=np.int32)
        for band in range(len(pieces[0])):
            keys = corpus.band(pieces, band)
            dispatch.for_host(corpus.search.backend).link(keys, parents)
    while (parents != (grandparents := parents[parents])).any():
        parents = grandparents
    return parents


def candidates_in(corpus: Corpus, n_fixed: int, across: bool = False, order: HostArray | None = None) -> Candidates:
    """Return the rows of the groups in which there is something to compare. `order` begins with the fixed rows."""
    groups = groups_in(corpus)
    n_fixed_in, n_free_in = (np.bincount(side, minlength=len(groups)) for side in (groups[:n_fixed], groups[n_fixed:]))
    has_work = (n_free_in > 0) & (n_fixed_in > 0 if across else n_fixed_in + n_free_in > 1)
    rows = np.flatnonzero(has_work[groups]) if order is None else order[has_work[groups[order]]]
    rows = rows[np.argsort(groups[rows], kind="stable")]
    return Candidates(rows, groups[rows], rows < n_fixed)


def backend_for(join: Join, name: str) -> HostBackend:
    return dispatch.for_host(name if len(join.rows) else "numpy")


def _by_measure(join: Join, across: bool, measure: Measure, backend: HostBackend) -> Iterator[Matches]:
    """Yield left rows, right rows and similarities by the neighbour search: a prefix filter knows only Jaccard."""
    sets, goal = SetBatch(join.offsets, join.elements, join.weights), Goal(measure, join.threshold)
    for start, end in itertools.pairwise(run_edges(join.groups).tolist()):
        n_against = int(join.is_fixed[start:end].sum()) if across else None
        for a, b, similarity in backend.all_pairs(sets, join.rows[start:end].astype(np.int64), n_against, goal):
            is_unordered = measure.is_symmetric and not across
            yield (np.minimum(a, b), np.maximum(a, b), similarity) if is_unordered else (a, b, similarity)


def pairs_in(corpus: Corpus, candidates: Candidates, n_against: int | None = None) -> AllPairs:
    """Find the similar pairs. With `n_against`, each is a later row, on the left, and one of that many first rows."""
    across, measure = n_against is not None, corpus.search.measure
    settle = functools.partial(small_groups.similar_pairs, across=across)
    found, rest = small_groups.on_gpu(corpus, candidates, settle) if measure == JACCARD else ([], candidates)
    join = corpus.join(*rest)
    firsts = first_copies(join)
    is_first = firsts == np.arange(len(firsts))
    originals = rest.rows[firsts[~is_first]]
    own = measure.of_copies(SetBatch(join.offsets, join.elements, join.weights), originals)
    copies = Copies(rest.rows[~is_first], originals, np.where(own >= join.threshold, own, 0.0))
    rest = rest.only(is_first)
    join = join._replace(rows=rest.rows, groups=rest.groups, is_fixed=rest.is_fixed)
    backend = backend_for(join, corpus.search.backend)
    if measure != JACCARD:
        pairs = sorted_pairs(*joined(_by_measure(join, across, measure, backend)))
        return AllPairs(pairs, copies, n_against, is_ordered=not measure.is_symmetric)
    found.append((rest, backend.similar_pairs(join, across)))
    by_row = [
        (joined_rows.rows[earlier], joined_rows.rows[later], similarity)
        for joined_rows, (earlier, later, similarity) in found
    ]
    earlier, later, similarity = by_row[0] if len(by_row) == 1 else joined(by_row)
    pairs = sorted_pairs(later, earlier, similarity) if across else sorted_pairs(earlier, later, similarity)
    return AllPairs(pairs, copies, n_against)


def originals_in(corpus: Corpus, candidates: Candidates) -> Originals:
    """Find the row that stands for each. All fixed candidates are kept, and otherwise earlier ones are preferred."""
    settle = small_groups.components if corpus.search.components else small_groups.survivors
    found, rest = small_groups.on_gpu(corpus, candidates, settle)
    join = corpus.join(*rest)
    backend = backend_for(join, corpus.search.backend)
    found.append((rest, backend.components(join) if corpus.search.components else backend.survivors(join)))
    originals = Originals(np.arange(len(corpus)), np.ones(len(corpus)))
    for joined_rows, (kept, similarities) in found:
        originals.rows[joined_rows.rows], originals.similarity[joined_rows.rows] = joined_rows.rows[kept], similarities
    return originals
