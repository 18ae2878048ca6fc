"""The neighbour search as one of scikit-learn's transformers."""

import contextlib
import numbers
import threading
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array, csr_matrix
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from gpuoph._base import arguments, pickling, streams, threads
from gpuoph._base.arrays import HostArray
from gpuoph._base.errors import InputError
from gpuoph._core import measures
from gpuoph._core.measures import Measure
from gpuoph._core.sets import SetBatch
from gpuoph._jobs import ready_sets
from gpuoph._readers.types import MeasureName
from gpuoph._readers.values import matrices
from gpuoph.sklearn import _inputs, _reading
from gpuoph.sklearn._fitted import FittedRows

_MODES = "distance", "connectivity"


def _graph(distances: HostArray, rows: HostArray, mode: str, width: int) -> Any:
    index_type = np.int32 if max(rows.size, width) < 2**31 else np.int64
    indptr = np.arange(0, rows.size + 1, rows.shape[1], dtype=index_type)
    data = distances.ravel() if mode == "distance" else np.ones(rows.size)
    return _inputs.as_configured(csr_matrix((data, rows.astype(index_type).ravel(), indptr), shape=(len(rows), width)))


def _require_enough(n: int, n_rows: int, n_queries: int | None) -> None:
    """Raise if lists of n cannot be filled. Without queries, a row is left out of its own."""
    if n + (n_queries is None) > n_rows:
        raise InputError(
            f"Expected n_neighbors {'<' if n_queries is None else '<='} n_samples_fit, but n_neighbors = {n}, "
            f"n_samples_fit = {n_rows}, n_samples = {n_rows if n_queries is None else n_queries}"
        )


def _measure_of(metric: object, shrink: object) -> Measure:
    if isinstance(metric, str) and metric == "dot":
        raise InputError(
            "a dot product has no upper bound, so there is no distance for metric='dot'; "
            "gpuoph.nearest_neighbors(X, measure='dot', weighted=True) ranks rows by it"
        )
    return measures.named(metric, "metric", unlisted="dot").with_shrink(shrink)


@pickling.public
class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Turn sparse rows into a graph of their nearest neighbours, where `KNeighborsTransformer` would stand.

    A distance is 1 minus the similarity. Lists are sorted, and always full: the first rows that share nothing fill them
    up, at a distance of 1, and then those with a negative cosine, at up to 2. Two empty rows are at a distance of 0,
    except under cosine or with `shrink`.

    Parameters
    ----------
    n_neighbors : int, default 5
        How many neighbours `transform` lists. In the mode "distance" it lists one more, since a row is its own nearest.
    mode : {"distance", "connectivity"}, default "distance"
        Whether the graph holds distances, stored zeros included, or ones.
    metric : {"jaccard", "cosine", "dice", "containment"} or ("tversky", alpha, beta), default "jaccard"
        As `measure` in `nearest_neighbors`. Cosine uses the values, which may be negative. For the others, only
        the pattern of non-zeros counts. "dot" is refused, because it has no distance.
    recall : float, optional
        For many rows at once, find at least this share of the true neighbours, and stop there. By default, and for a
        few queries, the search is exact.
    n_jobs : int, optional
        CPU threads; every core with -1, and by default unless joblib sets a limit.
    shrink : float, default 0
        As in `nearest_neighbors`. A row is then not at a distance of 0 from itself, and need not be its own nearest.

    Attributes
    ----------
    n_samples_fit_, n_features_in_ : int
    effective_metric_ : str or tuple

    Examples
    --------
    >>> from gpuoph.sklearn import NeighborsTransformer
    >>> NeighborsTransformer(1).fit_transform([[1, 1, 0], [1, 0, 0], [0, 0, 1]]).toarray().tolist()
    [[0.0, 0.5, 0.0], [0.5, 0.0, 0.0], [1.0, 0.0, 0.0]]
    """

    def __init__(
        self,
        n_neighbors: int = 5,
        mode: str = "distance",
        metric: MeasureName = "jaccard",
        recall: float | None = None,
        n_jobs: int | None = None,
        *,
        shrink: float = 0,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.mode = mode
        self.metric = metric
        self.recall = recall
        self.n_jobs = n_jobs
        self.shrink = shrink

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if fitted := state.get("_fitted"):
            sets = fitted.sets()
            state["_fitted"] = sets.indptr, sets.ids, sets.values
            del state["_adding"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"shrink": 0} | state)  # release 1.3 had none, nor the two private fields below
        if "_fitted" in state:
            self._content: dict[str, Any] = state.get("_content", {})
            self._usual_length: int = state.get("_usual_length", 10)  # of the lists, which an index may be tuned for
            measure = _measure_of(state["effective_metric_"], state["effective_metric_params_"].get("shrink", 0))
            self._adding = threading.Lock()
            self._publish(FittedRows.deferred(SetBatch(*state["_fitted"]), measure, self._usual_length))

    def _publish(self, fitted: FittedRows) -> None:
        self._fitted = fitted
        self.n_samples_fit_ = self._n_features_out = fitted.n_rows

    def _threads(self) -> threads.Limit:
        if self.n_jobs is None:
            return threads.Limit(_inputs.usual_threads())
        if not isinstance(self.n_jobs, numbers.Integral) or not self.n_jobs:
            raise InputError(f"n_jobs must be None or an integer other than 0, got {self.n_jobs!r}")
        return threads.Limit(self.n_jobs if self.n_jobs > 0 else max(1, threads.count() + 1 + self.n_jobs))

    def _recall(self) -> float | None:
        return None if self.recall is None else arguments.fraction("recall", self.recall)

    def _list_length(self) -> int:
        return self.n_neighbors + (self.mode == "distance")

    def _checked_measure(self) -> Measure:
        """Check the parameters, and return the measure that they name."""
        arguments.integer("n_neighbors", self.n_neighbors, 1, 2**31 - 2)
        arguments.choice("mode", self.mode, _MODES)
        self._recall()
        return _measure_of(self.metric, self.shrink)

    def _is_plain(self, X: Any) -> bool:
        """Say whether scikit-learn's checks would pass, which take longer than a query does."""
        if not isinstance(X, csr_matrix | csr_array) or hasattr(self, "feature_names_in_"):
            return False
        has_shape = X.shape[1:] == (getattr(self, "n_features_in_", None),) and X.shape[0] > 0
        return bool(has_shape and X.dtype.kind in "biuf" and np.isfinite(X.data).all())

    @streams.ordered
    def _read(self, X: Any, reset: bool, measure: Measure) -> _reading.Rows:
        X = _inputs.noted(self, X, reset)
        fitted = None if reset else _reading.Earlier(self._fitted.sample_rows, self._content)
        rows = _reading.read(X, measure.is_cosine, fitted)
        if (width := rows.sets.width) and rows.content.get("read_as") == "vector" and reset:
            self.n_features_in_ = width
        elif width and rows.content.get("read_as") == "vector" and width != getattr(self, "n_features_in_", width):
            raise InputError(f"X has {width} features, but {self.n_features_in_} were fitted")
        return rows

    def _rows_of(self, X: Any, reset: bool, measure: Measure) -> _reading.Rows:
        if not reset and self._is_plain(X):
            given = _reading.Rows(matrices.from_sparse(X, measure.is_cosine), self._content)
        else:
            given = self._read(X, reset, measure)
        sets = ready_sets.searchable(given.sets, measure.is_cosine, signed=True)
        are_ones = sets.values is not None and (sets.values == 1).all()
        return given._replace(sets=sets.without_zeros() if are_ones else sets)

    def _fitted_rows(self) -> FittedRows:
        """Return the rows as they are now. A query asks once, since another thread may be adding some."""
        if not hasattr(self, "_fitted"):
            check_is_fitted(self, "_fitted")
        return self._fitted

    def _asked(self, X: Any, fitted: FittedRows) -> SetBatch | None:
        return None if X is None else self._rows_of(X, False, fitted.measure).sets

    def _lists(
        self, fitted: FittedRows, asked: SetBatch | None, n_neighbors: int | None
    ) -> tuple[HostArray, HostArray]:
        n = arguments.integer("n_neighbors", self.n_neighbors if n_neighbors is None else n_neighbors, 1, 2**31 - 1)
        _require_enough(n, fitted.n_rows, None if asked is None else len(asked))
        with self._threads():
            return fitted.neighbors(asked, n, self._recall())

    @contextlib.contextmanager
    def _fitting(self, X: Any) -> Iterator[tuple[SetBatch, Measure, bool]]:
        """Yield the rows, the measure and whether a GPU searches. If the fit fails, the estimator is left as it was."""
        measure, before = self._checked_measure(), dict(vars(self))
        try:
            with self._threads():
                sets, self._content, on_gpu = self._rows_of(X, True, measure)
                self._usual_length, self._adding = self._list_length(), threading.Lock()
                self.effective_metric_ = self.metric
                self.effective_metric_params_ = {"shrink": measure.shrink} if measure.shrink else {}
                yield sets, measure, on_gpu
        except BaseException:
            self.__dict__ = before
            raise

    def fit(self, X: Any, y: Any = None) -> Self:
        """Copy the rows, and make them ready for queries.

        Parameters
        ----------
        X : whatever `nearest_neighbors` takes
            Lists of numbers of one length are a matrix, as everywhere in scikit-learn. Rows on a GPU are searched
            there, wherever later rows and queries are, until the transformer is pickled.
        y : ignored

        Returns
        -------
        self

        Raises
        ------
        ValueError, TypeError
            If an argument or a row cannot be used. The message names it.

        Examples
        --------
        >>> from gpuoph.sklearn import NeighborsTransformer
        >>> NeighborsTransformer().fit([{"a", "b"}, {"b"}]).n_samples_fit_
        2
        """
        with self._fitting(X) as (sets, measure, on_gpu):
            self._publish(FittedRows.indexed(sets, measure, self._usual_length, on_gpu))
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add rows after those that are fitted, with the results of one `fit` of them all.

        The cost follows the rows that are added, though now and then a call indexes earlier rows again. A query in
        another thread meets all the new rows or none. If the rows are refused, nothing changes.

        Parameters
        ----------
        X : the same as for `fit`
            The first call is a `fit`. Later rows are read as queries are.
        y : ignored

        Returns
        -------
        self

        Raises
        ------
        ValueError, TypeError
            If an argument or a row cannot be used, or `metric` or `shrink` has changed since the first rows.

        Examples
        --------
        >>> from gpuoph.sklearn import NeighborsTransformer
        >>> fitted = NeighborsTransformer(1).partial_fit([{"a"}, {"b"}]).partial_fit([{"c"}])
        >>> fitted.kneighbors([{"c"}], return_distance=False).tolist()
        [[2]]
        """
        if not hasattr(self, "_fitted"):
            return self.fit(X)
        if (measure := self._checked_measure()) != self._fitted.measure:
            old = f"metric={self.effective_metric_!r} and shrink={self._fitted.measure.shrink:g}"
            new = f"metric={self.metric!r} and shrink={measure.shrink:g}"
            raise InputError(f"the rows were fitted with {old}, not {new}; set those back, or fit all the rows anew")
        with self._threads(), self._adding:
            sets, content, _ = self._rows_of(X, False, measure)
            if len(sets):
                self._publish(self._fitted.extended(sets, self._usual_length))
                self._content = self._content or content  # missing rows did not say how to read others
        return self

    def kneighbors(self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True) -> Any:
        """Find the fitted rows that are nearest to each query.

        Parameters
        ----------
        X : the same as for `fit`, optional
            By default the fitted rows, each left out of its own list.
        n_neighbors : int, optional
            By default the transformer's.
        return_distance : bool, default True

        Returns
        -------
        distances : ndarray of float, shape (queries, n_neighbors)
            Only with `return_distance`.
        neighbors : ndarray of int, shape (queries, n_neighbors)
            The nearest first, and the earlier first among equals.

        Raises
        ------
        ValueError, TypeError
            If an argument or a row cannot be used, or there are too few fitted rows.

        Examples
        --------
        >>> from gpuoph.sklearn import NeighborsTransformer
        >>> fitted = NeighborsTransformer(2).fit([{"a", "b"}, {"b"}, {"c"}])
        >>> [array.tolist() for array in fitted.kneighbors([{"b"}])]
        [[[0.0, 0.5]], [[1, 0]]]
        """
        fitted = self._fitted_rows()
        distances, rows = self._lists(fitted, self._asked(X, fitted), n_neighbors)
        return (distances, rows) if return_distance else rows

    def kneighbors_graph(self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity") -> Any:
        """Give what `kneighbors` finds as a graph.

        Parameters
        ----------
        X, n_neighbors : as for `kneighbors`
        mode : {"connectivity", "distance"}, default "connectivity"

        Returns
        -------
        CSR matrix, shape (queries, fitted rows)

        Raises
        ------
        ValueError, TypeError
            If an argument or a row cannot be used, or there are too few fitted rows.

        Examples
        --------
        >>> from gpuoph.sklearn import NeighborsTransformer
        >>> NeighborsTransformer(1).fit([{"a", "b"}, {"b"}]).kneighbors_graph().toarray().tolist()
        [[0.0, 1.0], [1.0, 0.0]]
        """
        arguments.choice("mode", mode, _MODES)
        fitted = self._fitted_rows()
        return _graph(*self._lists(fitted, self._asked(X, fitted), n_neighbors), mode, fitted.n_rows)

    def transform(self, X: Any) -> Any:
        """Give the graph from each row to its nearest fitted rows.

        Parameters
        ----------
        X : the same as for `fit`

        Returns
        -------
        CSR matrix, shape (rows, fitted rows)

        Raises
        ------
        ValueError, TypeError
            If an argument or a row cannot be used, or there are too few fitted rows.

        Examples
        --------
        >>> from gpuoph.sklearn import NeighborsTransformer
        >>> NeighborsTransformer(1).fit([{"a", "b"}, {"b"}, {"c"}]).transform([{"b"}]).nnz
        2
        """
        if X is None:
            raise InputError("X must be rows, got None")
        return self.kneighbors_graph(X, self._list_length(), self.mode)

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit the rows, and give their own graph. A row comes first in its own list, unless earlier copies fill that.

        With `shrink`, it stands where its distance puts it, as in `transform`.

        Parameters
        ----------
        X : the same as for `fit`
        y : ignored

        Returns
        -------
        CSR matrix, shape (rows, rows)

        Raises
        ------
        ValueError, TypeError
            If an argument or a row cannot be used, or there are too few rows.

        Examples
        --------
        >>> from gpuoph.sklearn import NeighborsTransformer
        >>> NeighborsTransformer(1).fit_transform([{"a"}, {"a"}, {"a"}]).indices.tolist()
        [0, 1, 1, 0, 0, 1]
        """
        with self._fitting(X) as (sets, measure, on_gpu):
            values = None if sets.values is None else sets.values.copy()
            sets, n = SetBatch(sets.indptr.copy(), sets.ids.copy(), values), self._usual_length
            _require_enough(n, len(sets), len(sets))
            # The search of all rows at once builds its own index, so the one for queries waits until there are some.
            self._publish(fitted := FittedRows.deferred(sets, measure, n, on_gpu))
        if measure.shrink:
            return _graph(*self._lists(fitted, sets, n), self.mode, len(sets))
        distances, rows = np.ones((len(sets), n)), np.zeros((len(sets), n), np.int64)
        if n_others := min(n, len(sets) - 1):
            distances[:, :n_others], rows[:, :n_others] = self._lists(fitted, None, n_others)
        self_first = np.flatnonzero((distances[:, -1] > 0) | (rows[:, -1] > np.arange(len(rows))))
        distances[self_first] = np.c_[np.zeros(len(self_first)), distances[self_first, :-1]]
        rows[self_first] = np.c_[self_first, rows[self_first, :-1]]
        return _graph(distances, rows, self.mode, len(rows))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags
