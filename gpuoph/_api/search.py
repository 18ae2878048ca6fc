"""Similar pairs and de-duplication, for data in memory."""

from typing import Any, NamedTuple

from gpuoph._base import pickling, threads
from gpuoph._base.arrays import HostArray
from gpuoph._jobs import duplicates, matching, pairs
from gpuoph._readers.opening import open_data
from gpuoph._readers.reading import ReadOptions
from gpuoph._search.corpus import Search
from gpuoph._search.verdicts import Deduplication
from gpuoph._text_rule import LATEST_RULE, Shingling


class _Columns(NamedTuple):
    of_data: Any
    of_against: Any


def _matching(data: Any, against: Any, columns: _Columns, search: Search, shingling: Shingling) -> matching.Matching:
    if data is None:
        raise TypeError("data must be texts, sets or signatures, got None")
    options = ReadOptions(backend=search.backend).for_unit(shingling.unit).with_columns(columns.of_data)
    others = [] if against is None else open_data(against, options.for_against(columns.of_against))
    return matching.plan(others, open_data(data, options), search, shingling)


def _shingling(shingle: int, unit: str, text_rule: int | None) -> Shingling:
    return Shingling(shingle, unit, LATEST_RULE if text_rule is None else text_rule)


@pickling.public
def similar_pairs(
    data: Any,
    threshold: float = 0.8,
    *,
    column: Any = None,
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

    `data` is anything that `hash_text` or `hash` takes, and `column`, `shingle` and `unit` are as for `hash_text`.
    Texts follow rule 2 unless `text_rule` says otherwise. Similarities are exact Jaccard, so no pair is false; a pair
    exactly at the threshold is missed about once in 2,000, and closer pairs far less. With estimate=True they are
    `r_mat` instead, and `data` may be Signatures.

    >>> [array.tolist() for array in similar_pairs([[1, 2, 3, 4], [9], [1, 2, 3, 4, 5]])]
    [[0], [2], [0.8]]
    """
    with threads.Limit(n_threads):
        search = Search(threshold=threshold, k=k, seed=seed, backend=backend, estimate=estimate)
        found, _ = pairs.find(
            _matching(data, None, _Columns(column, None), search, _shingling(shingle, unit, text_rule))
        )
        return found.left, found.right, found.similarity


@pickling.public
def deduplicate(
    data: Any,
    threshold: float = 0.8,
    *,
    against: Any = None,
    against_column: Any = None,
    components: bool = False,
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

    With components=True only the first row of each connected group is kept, however far apart the ends of a chain
    are. `against_column` is for an `against` whose columns are not those of `data`. The other arguments are those of
    `similar_pairs`.

    >>> deduplicate(["cat", "dog", "Cat!"]).duplicate_of.tolist()
    [-1, -1, 0]
    """
    with threads.Limit(n_threads):
        search = Search(threshold=threshold, k=k, seed=seed, backend=backend, estimate=estimate, components=components)
        result, _ = duplicates.find(
            _matching(data, against, _Columns(column, against_column), search, _shingling(shingle, unit, text_rule))
        )
        return result
