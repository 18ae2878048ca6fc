"""The four questions of search: pairs, duplicates, containment and neighbours."""

from typing import Any

from gpuoph._backends import registry
from gpuoph._base import pickling, streams, threads
from gpuoph._base.arrays import HostArray, on_device
from gpuoph._base.errors import InputError, InputTypeError
from gpuoph._core import measures
from gpuoph._core.sets import SetBatch
from gpuoph._hashing.scheme import WEIGHTED
from gpuoph._hashing.signatures import SignatureBatch
from gpuoph._jobs import decontamination, deduplication, neighbors, pairs, ready_sets
from gpuoph._jobs.stages.drops import Deduplication
from gpuoph._jobs.stages.job import open_containment_job, open_job, open_neighbors_job
from gpuoph._jobs.stages.second_input import Against
from gpuoph._readers.options import InputOptions, ReadOptions, column_names
from gpuoph._readers.types import Column, Data, MeasureName, Priority
from gpuoph._readers.values import matrices
from gpuoph._search.accuracy import AccuracyWarner
from gpuoph._search.index.lsh import LSHIndex
from gpuoph._search.joins.copies import sorted_pairs
from gpuoph._search.neighbors import estimated
from gpuoph._search.neighbors.search import Nearest, Reports, Request
from gpuoph._search.options import SearchOptions


class _Default(float):
    """A default that can be told from the same number given by the user."""


_DEFAULT_THRESHOLD = _Default(0.8)


def _options(column: Column, read_as: str | None, within: Column = None) -> ReadOptions:
    return ReadOptions(InputOptions(read_as=read_as, within=column_names("within", within))).with_columns(column)


def _ready(data: Any, queries: Any, search: SearchOptions) -> tuple[SetBatch, SetBatch | None] | None:
    """Return the rows and the queries if both are sparse matrices or `Sets` on the host, to search as they are."""
    registry.require(search.backend)
    if search.estimate or search.unit == "token":
        return None
    rows, asked = (matrices.from_stored(side, search.weighted) for side in (data, queries))
    if rows is None or (asked is None and queries is not None):
        return None
    return None if on_device(rows.ids) or (asked is not None and on_device(asked.ids)) else (rows, asked)


@pickling.public
@streams.ordered
def similar_pairs(
    data: Data,
    threshold: float = _DEFAULT_THRESHOLD,
    *,
    measure: MeasureName = "jaccard",
    shrink: float = 0.0,
    against: Data | LSHIndex | None = None,
    within: Column = None,
    identical: bool = False,
    exhaustive: bool = False,
    weighted: bool = False,
    column: Column = None,
    read_as: str | None = None,
    against_column: Column = None,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int | None = None,
    estimate: bool = False,
    k: int = 256,
    seed: int = 0,
    backend: str = "auto",
    n_threads: int | None = None,
) -> tuple[HostArray, HostArray, HostArray]:
    """Find the pairs of rows whose similarity reaches a threshold.

    Each pair is checked exactly, so none is false.

    Parameters
    ----------
    data : texts, sets, a table or files
        A list or column of str; a sparse or dense matrix, `Sets` or a list of collections; a DataFrame, an Arrow table,
        a Hugging Face Dataset or a list of dicts; or `Files` or a `pathlib.Path`. A str is a text, never a path.
    threshold : float, default 0.8
        The lowest similarity that counts, above 0 and at most 1. For dot it may be larger, and must be given.
    measure : {"jaccard", "cosine", "dot", "dice", "containment"} or ("tversky", alpha, beta), default "jaccard"
        For rows of A and B members that share c: c / (A + B - c), c / sqrt(A B), c, 2c / (A + B), c / A, and
        c / (c + alpha (A - c) + beta (B - c)). A is on the left. Any but Jaccard is always exhaustive.
    shrink : float, default 0
        Is added to the denominator, as in c / (sqrt(A B) + shrink), so that a match on few members counts for little.
        Dice becomes c / ((A + B) / 2 + shrink). Dot has no denominator, and takes none. The search is then exhaustive.
    against : the same as `data`, or an index or signatures, optional
        Find pairs of a row of `data` and a row of this. With an index or signatures, similarities are estimates.
    within : str or list of str, optional
        Compare only rows that have equal values in these columns. Rows that lack a value are compared with each other.
    identical : bool, default False
        Match equal values, and not similar texts. A row that lacks a value in a named column matches nothing.
    exhaustive : bool, default False
        Miss no pair, by comparing without bands. Otherwise about 1 pair in 2,000 exactly at the threshold is missed.
    weighted : bool, default False
        Let values count: a row's size is the sum of its weights, and two rows share the sum of the smaller ones.
        Cosine and dot are then the usual ones of two vectors, and take negative weights too. A value within a millionth
        of the threshold reaches it.
    estimate : bool, default False
        Use the estimate `r_mat` in place of the exact similarity. The data may then be `Signatures`.
    column : str or list of str, optional
        The column to read from a table, or a path such as "messages.content". Several make one text. Guessed by
        default.
    read_as : {"items", "vector", "bits", "text"}, optional
        What a row is: the set of its items, the places of its non-zero values, the places of its set bits, or its
        shingles. By default the values decide. It holds for a second data set too, if that can be read in the same way.
    against_column : str or list of str, optional
        The same for the other data set. By default it is `column` if that data has it, and is guessed otherwise.
    shingle : int, default 5
        A text is the set of its runs of this many tokens.
    unit : {"word", "char", "code", "token"}, default "word"
        What a token is. "code" keeps letter case and symbols. With "token", the rows are sequences of token ids.
    text_rule : {1, 2}, optional
        How texts are normalised. Rule 2, the default, also ignores invisible characters. An index imposes its own.
    k : int, default 256
        The number of bins in a signature.
    seed : int, default 0
        Decides the permutation. Equal arguments give equal signatures in every release.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the work runs. All give the same result.
    n_threads : int, optional
        CPU threads; every core by default.

    Returns
    -------
    left, right : ndarray of int
        The rows of each pair, in order. Without `against`, left < right, unless the measure is not symmetric. Against
        an index, `right` is a row's key if that is an integer. For keys that are strings it is the row's position in
        `index.keys()`, which a removal changes. `index.keys(at=right)` gives the keys in either case.
    similarity : ndarray of float

    Raises
    ------
    ValueError, TypeError
        If an argument or a row cannot be used. The message names it.
    FormatError
        If a file cannot be read.
    BackendError
        If the back end that was asked for cannot run.

    Examples
    --------
    >>> import gpuoph
    >>> [array.tolist() for array in gpuoph.similar_pairs([[1, 2, 3, 4], [9], [1, 2, 3, 4, 5]])]
    [[0], [2], [0.8]]
    """
    with threads.Limit(n_threads):
        search = SearchOptions(
            threshold=threshold,
            measure=measures.named(measure).with_shrink(shrink),
            k=k,
            seed=seed,
            backend=backend,
            estimate=estimate,
            exhaustive=exhaustive,
            weighted=weighted,
            identical=identical,
            shingle=shingle,
            unit=unit,
            text_rule=text_rule,
        )
        pairs.require_threshold(search.measure, is_given=threshold is not _DEFAULT_THRESHOLD)
        job = open_job(data, Against(against, against_column), search, _options(column, read_as, within))
        left, right, similarity = pairs.find(job).pairs.whole()
        return left, right, similarity


@pickling.public
@streams.ordered
def deduplicate(
    data: Data,
    threshold: float = 0.8,
    *,
    against: Data | LSHIndex | None = None,
    against_column: Column = None,
    within: Column = None,
    identical: bool = False,
    priority: Priority = None,
    components: bool = False,
    exhaustive: bool = False,
    weighted: bool = False,
    column: Column = None,
    read_as: str | None = None,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int | None = None,
    estimate: bool = False,
    k: int = 256,
    seed: int = 0,
    backend: str = "auto",
    n_threads: int | None = None,
) -> Deduplication:
    """Decide which rows to keep, so that no two kept rows are similar.

    A row is dropped if it reaches the threshold with an earlier row that is kept, or with a row of `against`.

    Parameters
    ----------
    data : texts, sets, a table or files
        A list or column of str; a sparse or dense matrix, `Sets` or a list of collections; a DataFrame, an Arrow table,
        a Hugging Face Dataset or a list of dicts; or `Files` or a `pathlib.Path`. A str is a text, never a path.
    threshold : float, default 0.8
        The lowest Jaccard similarity that counts, above 0 and at most 1.
    against : the same as `data`, or an index or signatures, optional
        Rows that are already had. With an index or signatures, similarities are estimates.
    priority : str or array, optional
        Which rows count as earlier: "longest", a column's name or an array for the highest number or date, or
        "min:" and a name for the lowest.
    within : str or list of str, optional
        Compare only rows that have equal values in these columns. Rows that lack a value are compared with each other.
    identical : bool, default False
        Match equal values, and not similar texts. A row that lacks a value in a named column matches nothing.
    components : bool, default False
        Keep one row of each chain of similar rows, however unlike its two ends are.
    exhaustive : bool, default False
        Miss no pair, by comparing without bands. Otherwise about 1 pair in 2,000 exactly at the threshold is missed.
    weighted : bool, default False
        Let values count: the similarity is sum(min) / sum(max) of two rows' weights. A value within a millionth of
        the threshold reaches it.
    estimate : bool, default False
        Use the estimate `r_mat` in place of the exact similarity. The data may then be `Signatures`.
    column : str or list of str, optional
        The column to read from a table, or a path such as "messages.content". Several make one text. Guessed by
        default.
    read_as : {"items", "vector", "bits", "text"}, optional
        What a row is: the set of its items, the places of its non-zero values, the places of its set bits, or its
        shingles. By default the values decide. It holds for a second data set too, if that can be read in the same way.
    against_column : str or list of str, optional
        The same for the other data set. By default it is `column` if that data has it, and is guessed otherwise.
    shingle : int, default 5
        A text is the set of its runs of this many tokens.
    unit : {"word", "char", "code", "token"}, default "word"
        What a token is. "code" keeps letter case and symbols. With "token", the rows are sequences of token ids.
    text_rule : {1, 2}, optional
        How texts are normalised. Rule 2, the default, also ignores invisible characters. An index imposes its own.
    k : int, default 256
        The number of bins in a signature.
    seed : int, default 0
        Decides the permutation. Equal arguments give equal signatures in every release.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the work runs. All give the same result.
    n_threads : int, optional
        CPU threads; every core by default.

    Returns
    -------
    Deduplication

    Raises
    ------
    ValueError, TypeError
        If an argument or a row cannot be used. The message names it.
    FormatError
        If a file cannot be read.
    BackendError
        If the back end that was asked for cannot run.

    Examples
    --------
    >>> import gpuoph
    >>> gpuoph.deduplicate(["cat", "dog", "Cat!"]).duplicate_of.tolist()
    [-1, -1, 0]
    """
    with threads.Limit(n_threads):
        search = SearchOptions(
            threshold=threshold,
            k=k,
            seed=seed,
            backend=backend,
            estimate=estimate,
            exhaustive=exhaustive,
            components=components,
            weighted=weighted,
            identical=identical,
            shingle=shingle,
            unit=unit,
            text_rule=text_rule,
        )
        options = _options(column, read_as, within).with_policy(watches_labels=True)
        job = open_job(data, Against(against, against_column), search, options, priority)
        decision = deduplication.deduplicate(job)
        return decision.drops.as_result(decision.n_rows)


@pickling.public
@streams.ordered
def find_contained(
    items: Data,
    documents: Data,
    threshold: float = 0.8,
    *,
    column: Column = None,
    read_as: str | None = None,
    against_column: Column = None,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int | None = None,
    backend: str = "auto",
    n_threads: int | None = None,
) -> tuple[HostArray, HostArray, HostArray]:
    """Find the documents that contain most of an item, such as a benchmark's question.

    The search is exact, and reads the documents once.

    Parameters
    ----------
    items, documents : texts, sets, tables or files
        Anything that `deduplicate` takes as data.
    threshold : float, default 0.8
        The share of an item's shingles that must be in a document.
    column : str or list of str, optional
        The column to read from a table, or a path such as "messages.content". Several make one text. Guessed by
        default.
    read_as : {"items", "vector", "bits", "text"}, optional
        What a row is: the set of its items, the places of its non-zero values, the places of its set bits, or its
        shingles. By default the values decide. It holds for a second data set too, if that can be read in the same way.
    against_column : str or list of str, optional
        The same for the other data set. By default it is `column` if that data has it, and is guessed otherwise.
    shingle : int, default 5
        A text is the set of its runs of this many tokens.
    unit : {"word", "char", "code", "token"}, default "word"
        What a token is. "code" keeps letter case and symbols. With "token", the rows are sequences of token ids.
    text_rule : {1, 2}, optional
        How texts are normalised. Rule 2, the default, also ignores invisible characters. An index imposes its own.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the work runs. All give the same result.
    n_threads : int, optional
        CPU threads; every core by default.

    Returns
    -------
    item, document : ndarray of int
        The rows of each match, in order.
    containment : ndarray of float

    Raises
    ------
    ValueError, TypeError
        If an argument or a row cannot be used. The message names it.
    FormatError
        If a file cannot be read.
    BackendError
        If the back end that was asked for cannot run.

    Examples
    --------
    >>> import gpuoph
    >>> [array.tolist() for array in gpuoph.find_contained([[1, 2], [8, 9]], [[5], [1, 2, 3, 4, 5, 6, 7]])]
    [[0], [1], [1.0]]
    """
    if items is None or documents is None:
        raise InputTypeError("items and documents must be texts or sets, got None")
    with threads.Limit(n_threads):
        search = SearchOptions(
            threshold=threshold, backend=backend, exhaustive=True, shingle=shingle, unit=unit, text_rule=text_rule
        )
        job = open_containment_job(documents, Against(items, against_column), search, _options(column, read_as))
        found = decontamination.decontaminate(job).found
        item, document, share = sorted_pairs(found.item, found.document, found.containment)
        return item, document, share


@pickling.public
@streams.ordered
def nearest_neighbors(
    data: Data,
    n: int = 10,
    queries: Data | None = None,
    *,
    recall: float | None = None,
    measure: MeasureName = "jaccard",
    shrink: float = 0.0,
    threshold: float | None = None,
    weighted: bool = False,
    estimate: bool = False,
    k: int = 256,
    seed: int = 0,
    column: Column = None,
    read_as: str | None = None,
    against_column: Column = None,
    shingle: int = 5,
    unit: str = "word",
    text_rule: int | None = None,
    backend: str = "auto",
    n_threads: int | None = None,
) -> tuple[HostArray, HostArray]:
    """Find each row's most similar rows: exactly, to a given recall, or by their signatures.

    Parameters
    ----------
    data : texts, sets, a table or files
        A list or column of str; a sparse or dense matrix, `Sets` or a list of collections; a DataFrame, an Arrow table,
        a Hugging Face Dataset or a list of dicts; or `Files` or a `pathlib.Path`. A str is a text, never a path.
    n : int, default 10
        How many neighbours to list.
    queries : the same as `data`, optional
        The rows to find neighbours for. By default they are those of `data`, each left out of its own list.
    recall : float, optional
        Find at least this share of the true neighbours, such as 0.95, and stop there. It is measured on a sample, and
        logged. A row that is as similar as a true neighbour counts as one. Similarities are exact all the same.
    measure : {"jaccard", "cosine", "dot", "dice", "containment"} or ("tversky", alpha, beta), default "jaccard"
        For rows of A and B members that share c: c / (A + B - c), c / sqrt(A B), c, 2c / (A + B), c / A, and
        c / (c + alpha (A - c) + beta (B - c)). A is the query.
    shrink : float, default 0
        Is added to the denominator, as in c / (sqrt(A B) + shrink), so that a match on few members counts for little.
        Dice becomes c / ((A + B) / 2 + shrink). Dot has no denominator, and takes none.
    threshold : float, optional
        List only neighbours that are at least this similar.
    weighted : bool, default False
        Let values count: a row's size is the sum of its weights, and two rows share the sum of the smaller ones.
        Cosine and dot are then the usual ones of two vectors, and take negative weights too. A value within a millionth
        of the threshold reaches it.
    estimate : bool, default False
        Rank by signatures, on the GPU if they are there. `data` and `queries` may then be Signatures or
        PackedSignatures, and the similarity is `r_mat` or `r_bbit`.
    k, seed : int, default 256 and 0
        Of the signatures that are made for an estimate. With `recall`, the seed alone decides the result.
    column : str or list of str, optional
        The column to read from a table, or a path such as "messages.content". Several make one text. Guessed by
        default.
    read_as : {"items", "vector", "bits", "text"}, optional
        What a row is: the set of its items, the places of its non-zero values, the places of its set bits, or its
        shingles. By default the values decide. It holds for a second data set too, if that can be read in the same way.
    against_column : str or list of str, optional
        The same for the other data set. By default it is `column` if that data has it, and is guessed otherwise.
    shingle : int, default 5
        A text is the set of its runs of this many tokens.
    unit : {"word", "char", "code", "token"}, default "word"
        What a token is. "code" keeps letter case and symbols. With "token", the rows are sequences of token ids.
    text_rule : {1, 2}, optional
        How texts are normalised. Rule 2, the default, also ignores invisible characters. An index imposes its own.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the work runs. All give the same result.
    n_threads : int, optional
        CPU threads; every core by default.

    Returns
    -------
    neighbors : ndarray of int, shape (queries, n)
        Rows of `data`, the best first, and the earlier first among equals. Where fewer than n have a similarity above
        0, -1 fills up.
    similarity : ndarray of float, shape (queries, n)

    Raises
    ------
    ValueError, TypeError
        If an argument or a row cannot be used. The message names it.
    FormatError
        If a file cannot be read.
    BackendError
        If the back end that was asked for cannot run.

    Examples
    --------
    >>> import gpuoph
    >>> gpuoph.nearest_neighbors([[1, 2, 3], [2, 3], [3, 4], [9]], n=2)[0].tolist()
    [[1, 2], [0, 2], [1, 0], [-1, -1]]
    """
    if data is None:
        raise InputTypeError("data must be texts or sets, got None")
    with threads.Limit(n_threads):
        search = SearchOptions(
            measure=measures.named(measure).with_shrink(shrink),
            k=SearchOptions.k if isinstance(data, SignatureBatch) else k,
            seed=seed,
            backend=backend,
            estimate=estimate,
            exhaustive=True,
            weighted=weighted,
            shingle=shingle,
            unit=unit,
            text_rule=text_rule,
        )
        request = Request.of(n, recall, threshold, search)
        if estimate and isinstance(data, SignatureBatch) and isinstance(queries, SignatureBatch | None):
            if weighted and data.scheme.kind != WEIGHTED:
                raise InputError("these signatures were made without weights; give the original data")
            found = Nearest(*estimated.nearest(data, queries, request.n, registry.require(backend), AccuracyWarner()))
            return found.reaching(request.goal.floor)[:2]
        options = _options(column, read_as)
        if column is None and against_column is None and read_as is None and (ready := _ready(data, queries, search)):
            options = options.with_policy(weighted=weighted)
            return ready_sets.find_nearest(ready[0], ready[1], request, options, Reports.to(options.reporter.notify))[
                :2
            ]
        job = open_neighbors_job(data, Against(queries, against_column), search, options)
        found = neighbors.find(job, request).nearest
        return found.rows, found.similarity
