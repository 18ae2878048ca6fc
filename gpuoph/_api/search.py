"""Similar pairs and de-duplication, for data in memory."""

from typing import Any

from gpuoph._base import pickling, threads
from gpuoph._base.arrays import HostArray
from gpuoph._jobs import duplicates, matching, pairs
from gpuoph._readers.memory import open_data
from gpuoph._readers.reading import ReadOptions
from gpuoph._search.corpus import Search
from gpuoph._search.verdicts import Deduplication
from gpuoph._text_rule import Shingling


def _matching(data: Any, against: Any, search: Search, shingling: Shingling) -> matching.Matching:
    if data is None:
        raise TypeError("data must be texts, sets or signatures, got None")
    options = ReadOptions(backend=search.backend)
    others = [] if against is None else open_data(against, options)
    return matching.plan(others, open_data(data, options), search, shingling)


@pickling.public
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
    with threads.Limit(n_threads):
        search = Search(threshold=threshold, k=k, seed=seed, backend=backend, estimate=estimate)
        found, _ = pairs.find(_matching(data, None, search, Shingling(shingle, unit)))
        return found.left, found.right, found.similarity


@pickling.public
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
    with threads.Limit(n_threads):
        search = Search(threshold=threshold, k=k, seed=seed, backend=backend, estimate=estimate, components=components)
        result, _ = duplicates.find(_matching(data, against, search, Shingling(shingle, unit)))
        return result
