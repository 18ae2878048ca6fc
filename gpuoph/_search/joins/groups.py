"""From a corpus to its similar pairs, and to the rows that stand for the others.

Bands link rows into groups, and each group is joined exactly. So no result depends on how the work is divided.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuoph._backends import dispatch
from gpuoph._backends.contract import Goal, GpuBackend, HostBackend, Join, Matches, SearchBlock, joined
from gpuoph._backends.offloading import gpu_for, offloaded
from gpuoph._base.arrays import HostArray, on_device, run_edges
from gpuoph._core.costs import LINKED_KEY_NS
from gpuoph._core.measures import JACCARD, TOLERANCE, Measure
from gpuoph._core.sets import DeviceSets, SetBatch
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


def _blocks_of(join: Join, across: bool) -> Iterator[SearchBlock]:
    """Yield each group that has something to compare. With `across`, its fixed rows are searched for the others."""
    for start, end in itertools.pairwise(run_edges(join.groups).tolist()):
        rows, n_fixed = join.rows[start:end].astype(np.int64), int(join.is_fixed[start:end].sum())
        if not across:
            yield SearchBlock(rows)
        elif 0 < n_fixed < len(rows):
            yield SearchBlock(rows[:n_fixed], rows[n_fixed:], rows[n_fixed:])


def _searched_on_host(join: Join, across: bool, measure: Measure, backend: HostBackend) -> Iterator[Matches]:
    """Yield queries, rows and similarities by the neighbour search: a prefix filter knows only Jaccard."""
    sets, goal = SetBatch(join.offsets, join.elements, join.weights), Goal(measure, join.threshold)
    for block in _blocks_of(join, across):
        rows = block.rows if block.queries is None else np.append(block.rows, block.queries)
        yield from backend.all_pairs(sets, rows, len(block.rows) if across else None, goal)


def _as_joined(join: Join, found: Matches, backend: HostBackend) -> Matches:
    """Compare weighted pairs again as a join does, which adds up the larger weights and so rounds in its own way."""
    rows = np.column_stack([found[1], found[0]]).astype(join.rows.dtype).ravel()
    groups = (np.arange(len(rows)) // 2).astype(join.groups.dtype)
    in_twos = join._replace(rows=rows, groups=groups, is_fixed=np.zeros(len(rows), bool))
    earlier, later, similarity = backend.similar_pairs(in_twos, False)
    return rows[later], rows[earlier], similarity


def _searched_on_gpu(corpus: Corpus, join: Join, across: bool, was_on_device: bool) -> Matches | None:
    """Return queries, rows and similarities by a GPU's neighbour search, or None to leave the work to the host."""
    search = corpus.search
    must = dispatch.must_use_gpu(search.backend) or (was_on_device and dispatch.may_use_gpu(search.backend))
    is_jaccard = search.measure == JACCARD  # whose prefix filter on the host skips most pairs
    if is_jaccard and (search.estimate or search.identical or not (search.exhaustive and must)):
        return None
    if not (blocks := list(_blocks_of(join, across))):
        return None
    is_compared_again = is_jaccard and join.weights is not None
    goal = Goal(search.measure, join.threshold * (1 - TOLERANCE * is_compared_again))

    def pairs_of(sets: DeviceSets) -> Matches:
        return joined(gpu_for(sets).all_pairs(sets, blocks, goal))

    n_pairs = sum(len(block.rows) * len(block.asked[0]) for block in blocks)
    found = offloaded(SetBatch(join.offsets, join.elements, join.weights), n_pairs, corpus.gpu, pairs_of, must)
    if is_compared_again and found is not None and len(found[0]):
        return _as_joined(join, found, dispatch.for_host(search.backend))
    return found


def pairs_in(
    corpus: Corpus, candidates: Candidates, n_against: int | None = None, was_on_device: bool = False
) -> AllPairs:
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
    by_row = [(some.rows[later], some.rows[earlier], similarity) for some, (earlier, later, similarity) in found]
    if (searched := _searched_on_gpu(corpus, join, across, was_on_device)) is not None:
        by_row.append(searched)
    elif measure != JACCARD:
        by_row.append(joined(_searched_on_host(join, across, measure, backend)))
    else:
        earlier, later, similarity = backend.similar_pairs(join, across)
        by_row.append((rest.rows[later], rest.rows[earlier], similarity))
    left, right, similarity = by_row[0] if len(by_row) == 1 else joined(by_row)
    if measure.is_symmetric and not across:
        left, right = np.minimum(left, right), np.maximum(left, right)
    return AllPairs(sorted_pairs(left, right, similarity), copies, n_against, is_ordered=not measure.is_symmetric)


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
