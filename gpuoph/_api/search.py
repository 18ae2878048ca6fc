"""The four questions of search: pairs, duplicates, containment and neighbours."""

from typing import Any

from gpuoph._api import sides
from gpuoph._api.sides import Side, Texts
from gpuoph._base import arguments, pickling, threads
from gpuoph._base.arrays import HostArray
from gpuoph._base.errors import InputTypeError
from gpuoph._jobs import containment, duplicates, matching, neighbors, pairs
from gpuoph._jobs.preference import Preference
from gpuoph._readers.reading import ReadOptions
from gpuoph._search.corpus import Search
from gpuoph._search.joins import sorted_pairs
from gpuoph._search.verdicts import Deduplication


@pickling.public
def similar_pairs(
    data: Any,
    threshold: float = 0.8,
    *,
    against: Any = None,
    exhaustive: bool = False,
    weighted: bool = False,
    column: Any = None,
    against_column: Any = None,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int | None = None,
    estimate: bool = False,
    k: int = 256,
    seed: int = 0,
    backend: str = "auto",
    n_threads: int | None = None,
) -> tuple[HostArray, HostArray, HostArray]:
    """(left, right, similarity) for the pairs of rows at or above the threshold, sorted, with left < right.

    With `against`, the pairs are of a row of `data`, on the left, and a row of that. With exhaustive=True no pair can
    be missed, at the cost of joining all rows and not only those that share a band. With weighted=True the
    similarity is sum(min) / sum(max) of the weights that `WeightedHasher` takes.

    `data` is anything that `hash_text` or `hash` takes, and `column`, `shingle` and `unit` are as for `hash_text`.
    Texts follow rule 2 unless `text_rule` says otherwise. Similarities are exact Jaccard, so no pair is false; a pair
    exactly at the threshold is missed about once in 2,000, and closer pairs far less. With estimate=True they are
    `r_mat` instead, and `data` may be Signatures.

    >>> [array.tolist() for array in similar_pairs([[1, 2, 3, 4], [9], [1, 2, 3, 4, 5]])]
    [[0], [2], [0.8]]
    """
    with threads.Limit(n_threads):
        search = Search(
            threshold=threshold,
            k=k,
            seed=seed,
            backend=backend,
            estimate=estimate,
            exhaustive=exhaustive,
            weighted=weighted,
        )
        both, texts = (Side(data, column), Side(against, against_column)), Texts(shingle, unit, text_rule)
        left, right, similarity = pairs.find(sides.plan(*both, search, texts, ReadOptions())).pairs
        return left, right, similarity


@pickling.public
def deduplicate(
    data: Any,
    threshold: float = 0.8,
    *,
    against: Any = None,
    against_column: Any = None,
    priority: Any = None,
    components: bool = False,
    exhaustive: bool = False,
    weighted: bool = False,
    column: Any = None,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int | None = None,
    estimate: bool = False,
    k: int = 256,
    seed: int = 0,
    backend: str = "auto",
    n_threads: int | None = None,
) -> Deduplication:
    """Drop each row that is at or above the threshold to an earlier row that is kept, or to a row of `against`.

    `priority` says which rows count as earlier: "longest", a column's name or an array for the highest number or date,
    or "min:" and a name for the lowest. `against` may be an index or signatures, with which similarities are estimates.

    With components=True only the first row of each connected group is kept, however far apart the ends of a chain
    are. `against_column` is for an `against` whose columns are not those of `data`. The other arguments are those of
    `similar_pairs`.

    >>> deduplicate(["cat", "dog", "Cat!"]).duplicate_of.tolist()
    [-1, -1, 0]
    """
    with threads.Limit(n_threads):
        search = Search(
            threshold=threshold,
            k=k,
            seed=seed,
            backend=backend,
            estimate=estimate,
            exhaustive=exhaustive,
            components=components,
            weighted=weighted,
        )
        preference, texts = Preference.of(priority), Texts(shingle, unit, text_rule)
        options = ReadOptions(priority_column=preference.column)
        plan = sides.plan(Side(data, column), Side(against, against_column), search, texts, options)
        decision = duplicates.decide(duplicates.preferring(plan, preference))
        duplicates.check(plan, decision)
        return decision.drops.as_result(decision.n_rows)


@pickling.public
def find_contained(
    items: Any,
    documents: Any,
    threshold: float = 0.8,
    *,
    column: Any = None,
    against_column: Any = None,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int | None = None,
    backend: str = "auto",
    n_threads: int | None = None,
) -> tuple[HostArray, HostArray, HostArray]:
    """(item, document, containment), sorted, wherever at least the threshold's share of an item is in a document.

    It is exact, and the documents stream past the items once. `column` is for whichever side has it, and
    `against_column` for the items alone. The rest is as for `similar_pairs`.

    >>> [array.tolist() for array in find_contained([[1, 2], [8, 9]], [[5], [1, 2, 3, 4, 5, 6, 7]])]
    [[0], [1], [1.0]]
    """
    if items is None or documents is None:
        raise InputTypeError("items and documents must be texts or sets, got None")
    with threads.Limit(n_threads):
        search, texts = Search(threshold=threshold, backend=backend, exhaustive=True), Texts(shingle, unit, text_rule)
        readers, others = sides.open_both(Side(documents, column), Side(items, against_column), search, texts)
        plan = matching.plan(others, readers, search, texts.shingling)
        result = containment.scan(plan)
        containment.check(plan, result)
        found = result.found
        item, document, share = sorted_pairs(found.item, found.document, found.containment)
        return item, document, share


@pickling.public
def nearest_neighbors(
    data: Any,
    n: int = 10,
    queries: Any = None,
    *,
    column: Any = None,
    against_column: Any = None,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int | None = None,
    backend: str = "auto",
    n_threads: int | None = None,
) -> tuple[HostArray, HostArray]:
    """(neighbors, similarity): for each row, or each of `queries`, the n most similar rows of `data`, exactly.

    They are best first, and the earlier first among equals. A row is left out of its own list. Where fewer than n
    share anything with it, -1 and 0 fill up. `against_column` is for the queries. The rest is as for `similar_pairs`.

    >>> nearest_neighbors([[1, 2, 3], [2, 3], [3, 4], [9]], n=2)[0].tolist()
    [[1, 2], [0, 2], [1, 0], [-1, -1]]
    """
    if data is None:
        raise InputTypeError("data must be texts or sets, got None")
    n = arguments.integer("n", n, 1, 2**31 - 1)
    with threads.Limit(n_threads):
        search, texts = Search(backend=backend, exhaustive=True), Texts(shingle, unit, text_rule)
        readers, asking = sides.open_both(Side(data, column), Side(queries, against_column), search, texts)
        both = (readers, asking) if asking else ([], readers)
        return neighbors.find(matching.plan(*both, search, texts.shingling), n)
