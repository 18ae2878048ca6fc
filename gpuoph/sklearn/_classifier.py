"""A linear classifier that learns straight from signatures."""

import functools
import numbers
import sys
import warnings
from typing import Any, Self

import numpy as np
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from gpuoph._base import arguments, pickling, streams, threads
from gpuoph._base.arrays import HostArray, on_device, to_host
from gpuoph._base.errors import InputError
from gpuoph._core.codes import Codes
from gpuoph._hashing.hashers import OnePermutationHasher, hashing_of
from gpuoph._hashing.scheme import MAX_BITS, Scheme
from gpuoph._hashing.settings import Hashing, hashing_for
from gpuoph._hashing.signatures import Signatures
from gpuoph._jobs.learning import as_classes, bits_for
from gpuoph._learning import columns, problem, solver
from gpuoph._learning.features import Features, times_for_few
from gpuoph._learning.loss import LOSSES, RowLoss
from gpuoph._readers import opening
from gpuoph._readers.files import as_files
from gpuoph.sklearn import _coded, _inputs

_FEW_ROWS = 64  # that are quicker to look up one by one than with a pass over the weights
_kept_hashing = functools.lru_cache(maxsize=16)(hashing_for)


def _require_positive(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a number above 0, got {value!r}")


def _on_host(array: Any) -> Any:
    """Return a column, such as the labels, in this process's memory."""
    array = array.compute() if _coded.is_dask_collection(array) else array
    return to_host(array) if on_device(array) else array


def _row_weights(sample_weight: Any, n_rows: int) -> HostArray:
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n_rows, 1 if sample_weight is None else sample_weight)
    weights = check_array(_on_host(sample_weight), ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (n_rows,):
        raise InputError(f"sample_weight has the shape {weights.shape}, but there are {n_rows:,} rows")
    if weights.min() < 0:
        raise InputError(f"Negative values in sample_weight: row {weights.argmin()} has {weights.min()}")
    if not weights.any():
        raise InputError("every sample_weight is zero, so there is nothing to learn from")
    return np.asarray(weights)


def _has_probabilities(classifier: "OPHClassifier") -> bool:
    if classifier.loss != "log_loss":
        raise AttributeError("probabilities need loss='log_loss'")
    return True


@pickling.public
class OPHClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A linear SVM or logistic regression on the features of `OPHTransformer`, which it never builds.

    It minimises what LIBLINEAR does: half the squared length of the weights, the intercept among them, plus C times
    the rows' losses. With more than two classes, each is told from the rest.

    Parameters
    ----------
    k : int, default 512
        The number of bins. Signatures bring their own, as they do their seed and the rest of their scheme.
    b : int, default 8
        The bits to keep of each bin, from 1 to 16. Packed signatures that have fewer give all they have.
    C : float, default 1.0
        The weight of the loss against the penalty.
    loss : {"squared_hinge", "log_loss"}, default "squared_hinge"
    fit_intercept : bool, default True
    class_weight : dict or "balanced", optional
        A factor of C for the rows of each class.
    tol : float, default 0.001
        Training ends when the last fifth of its steps has lowered each objective by less than this share.
    max_iter : int, default 1000
        The most steps. Each is one pass over the rows.
    warm_start : bool, default False
        Whether `fit` starts from the last fit's weights.
    seed : int, default 0
        Decides the features, in every release.
    n_permutations : int, default 1
        How many permutations share the k bins.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the work runs; "auto" trains where the rows are. All give the same result.
    n_threads : int, optional
        CPU threads; every core by default.
    verbose : bool, default False
        Whether to print the objective after each step, to the standard error.

    Attributes
    ----------
    classes_ : array
    coef_ : array, shape (1 or classes, k x 2^b)
        A weight for each column that `OPHTransformer` or `expand` makes.
    intercept_ : array, shape (1 or classes,)
    scheme_ : Scheme
        How rows are hashed for this model.
    n_iter_ : int

    Examples
    --------
    >>> from gpuoph.sklearn import OPHClassifier
    >>> model = OPHClassifier().fit([{1, 2, 3}, {2, 3, 4}, {7, 8}, {8, 9}], ["low", "low", "high", "high"])
    >>> model.predict([{1, 2}, {9}]).tolist()
    ['low', 'high']
    """

    _first_column: int | None = None  # these two are the fitted rows', as in `CodedRows`
    _content: dict[str, Any] | None = None

    def __init__(
        self,
        k: int = 512,
        b: int = 8,
        *,
        C: float = 1.0,
        loss: str = "squared_hinge",
        fit_intercept: bool = True,
        class_weight: Any = None,
        tol: float = 0.001,
        max_iter: int = 1000,
        warm_start: bool = False,
        seed: int = 0,
        n_permutations: int = 1,
        backend: str = "auto",
        n_threads: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.k = k
        self.b = b
        self.C = C
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.seed = seed
        self.n_permutations = n_permutations
        self.backend = backend
        self.n_threads = n_threads
        self.verbose = verbose

    def _checked_hashing(self) -> Hashing:
        """Check the parameters, and return how they say to hash."""
        arguments.integer("b", self.b, 1, MAX_BITS)
        arguments.integer("max_iter", self.max_iter, 1)
        arguments.choice("loss", self.loss, LOSSES)
        _require_positive("C", self.C)
        _require_positive("tol", self.tol)
        if not (self.class_weight is None or isinstance(self.class_weight, dict)):
            arguments.choice("class_weight", self.class_weight, ["balanced"])
        return hashing_of(
            OnePermutationHasher(k=self.k, seed=self.seed, n_permutations=self.n_permutations, backend=self.backend)
        )

    def _threads(self) -> threads.Limit:
        return threads.Limit(threads.checked(self.n_threads) or _inputs.usual_threads())

    def _classes_of(self, y: Any) -> tuple[HostArray, HostArray]:
        """Return the classes, and each row's as a number."""
        y = column_or_1d(_on_host(y), warn=True)
        check_classification_targets(y)
        classes, positions = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise InputError(f"a classifier needs rows of two classes or more, but these are of {len(classes)} class")
        return classes, positions

    def _weights(
        self, n_rows: int, classes: HostArray, positions: HostArray, sample_weight: Any
    ) -> tuple[HostArray, HostArray]:
        """Return the rows' weights and the classes'."""
        if len(positions) != n_rows:
            raise InputError(f"there are {n_rows:,} rows, but y has {len(positions):,} labels")
        row_weights = _row_weights(sample_weight, n_rows)
        if self.class_weight == "balanced":
            totals = np.bincount(positions, row_weights, len(classes))
            return row_weights, totals.sum() / len(classes) / np.where(totals > 0, totals, 1)
        weights = compute_class_weight(self.class_weight, classes=classes, y=classes)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError(f"class_weight must hold numbers of at least 0, got {self.class_weight!r}")
        return row_weights, weights

    def _start(self, scheme: Scheme, b: int, classes: HostArray) -> HostArray:
        """Return the solver's first weights: the features', and then a bin whose first is the intercept."""
        n_features = scheme.k << b
        start = np.zeros((n_features + (1 << b), problem.n_columns_for(len(classes))), np.float32)
        if self.warm_start and hasattr(self, "coef_"):
            if (scheme, b) != (self.scheme_, self._bits) or not np.array_equal(classes, self.classes_):
                raise InputError("warm_start needs the classes, the scheme and the b of the last fit")
            start[:n_features], start[n_features] = self.coef_.T, self.intercept_ * bool(self.fit_intercept)
        return start

    def _report(self, n_steps: int, objective: float) -> None:
        if self.verbose:
            print(f"step {n_steps}: objective {objective:.7g}", file=sys.stderr, flush=True)

    def _train(self, loss: solver.Loss, scheme: Scheme, b: int, classes: HostArray) -> None:
        """Minimise the loss, and keep the model."""
        patience = int(np.clip(self.C**0.5, 2, 100))  # conjugate gradients slow down with the root of C
        weights, n_steps, has_converged = solver.minimise(
            loss,
            self._start(scheme, b, classes),
            bool(self.fit_intercept),
            self.tol,
            self.max_iter,
            self._report,
            patience,
        )
        if not has_converged:
            message = f"training did not converge in {n_steps} steps: raise max_iter or tol, or lower C"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        features = weights[: loss.intercept_row]
        columns.round_to_fixed_point(features, Codes.weight_bits_for(scheme.k))  # so every way to predict agrees
        self.coef_, self.intercept_ = features.astype(np.float64).T, weights[loss.intercept_row].astype(np.float64)
        self.classes_, self.scheme_, self.n_iter_, self._bits = classes, scheme, n_steps, b

    @streams.ordered
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Hash the rows, and learn the weights.

        Parameters
        ----------
        X : whatever `hash` takes, signatures, packed signatures, or a Dask collection
            `Files` are streamed, and only b bits of each bin are kept.
        y : array, shape (rows,)
            The classes. For `Files` it is by default the labels that they hold.
        sample_weight : array, shape (rows,), optional
            A factor of C for each row.

        Returns
        -------
        self

        Raises
        ------
        ValueError, TypeError
            If an argument cannot be used. The message names it.
        MemoryError
            If the model is too large for this machine.

        Examples
        --------
        >>> import gpuoph, pathlib
        >>> from gpuoph.sklearn import OPHClassifier
        >>> _ = pathlib.Path("train.svm").write_text("+1 1:1 2:1\\n-1 3:1 4:1\\n")
        >>> OPHClassifier().fit(gpuoph.Files("train.svm", one_based=True)).classes_.tolist()
        [-1, 1]
        """
        hashing = self._checked_hashing()
        if y is None and not as_files(X):
            raise InputError("OPHClassifier requires y to be passed, but the target y is None; only Files have labels")
        X = _coded.noted(self, X, reset=True)
        labelled = None if y is None else self._classes_of(y)
        if not hasattr(X, "scheme"):
            problem.require_memory(self.k, self.b, len(labelled[0]) if labelled else 2, 0)
        with self._threads():
            if labelled and _coded.is_dask_collection(X):
                self._fit_on_workers(X, hashing, *labelled, sample_weight)
                return self
            rows = _coded.read(X, hashing, self.b, self.backend, needs_labels=y is None)
            classes, positions = labelled or self._classes_of(as_classes(rows.labels))
            problem.require_memory(rows.codes.k, rows.codes.b, len(classes), rows.codes.n_rows)
            weights, class_weights = self._weights(rows.codes.n_rows, classes, positions, sample_weight)
            codes, positions, weights = problem.distinct_rows(Features(rows.codes, self.backend), positions, weights)
            targets = problem.targets_for(self.loss, positions, self.C * weights, class_weights)
            loss = RowLoss(Features(codes, self.backend), targets, bool(self.fit_intercept))
            self._train(loss, rows.scheme, codes.b, classes)
        self._first_column, self._content = rows.first_column, rows.content
        return self

    def _fit_on_workers(
        self, collection: Any, hashing: Hashing, classes: HostArray, positions: HostArray, sample_weight: Any
    ) -> None:
        from gpuoph._jobs.cluster.learning import ClusterLoss

        rows = _coded.read_on_workers(collection, hashing, self.b, self.backend)
        weights, class_weights = self._weights(sum(rows.counts), classes, positions, sample_weight)
        targets = problem.targets_for(self.loss, positions, self.C * weights, class_weights)
        self._train(ClusterLoss(rows, targets, bool(self.fit_intercept)), hashing.scheme, self.b, classes)
        self._first_column, self._content = _coded.first_column_of(collection), rows.content

    def _few_signatures(self, X: Any) -> HostArray | None:
        """Return the signatures of a few rows on the host that need no reader, or else None."""
        scheme = self.scheme_
        if isinstance(X, Signatures) and len(X) <= _FEW_ROWS and not on_device(X.values):
            bits_for(X, self._bits, scheme)
            return np.asarray(X.values)
        is_plain = not (scheme.unit or scheme.densified or self.backend == "cuda" or hasattr(self, "feature_names_in_"))
        if not (is_plain and _inputs.is_checked_csr(self, X) and X.shape[0] <= _FEW_ROWS):
            return None
        hashing = _kept_hashing(scheme, self.backend)
        sets = opening.plain_sets(X, hashing.is_weighted, self.backend)
        _coded.warn_if_shifted(self._first_column, 0)
        return None if sets is None else np.asarray(hashing.hash(sets, None, True, 1))

    def _scores(self, X: Any, needs_labels: bool = False) -> tuple[HostArray, HostArray | None]:
        """Return a score for each row and column of the model, and the files' labels if they are needed."""
        if not hasattr(self, "coef_"):
            check_is_fitted(self, "coef_")
        if (values := self._few_signatures(X)) is not None:
            return times_for_few(values, self._bits, self.coef_.T) + self.intercept_, None
        with self._threads():
            X = _coded.noted(self, X, reset=False)
            if _coded.is_dask_collection(X):
                _coded.warn_if_shifted(self._first_column, _coded.first_column_of(X))
                partitions = _coded.read_on_workers(X, self.scheme_, self._bits, self.backend, self._content)
                return partitions.times(self.coef_.T) + self.intercept_, None
            rows = _coded.read(X, self.scheme_, self._bits, self.backend, needs_labels, self._content)
            _coded.warn_if_shifted(self._first_column, rows.first_column)
            scores = Features(rows.codes, self.backend).times(self.coef_.T) + self.intercept_
        return scores, as_classes(rows.labels) if needs_labels else None

    def _best_classes(self, scores: HostArray) -> HostArray:
        best = (scores[:, 0] > 0).view(np.uint8) if scores.shape[1] == 1 else scores.argmax(axis=1)
        return np.asarray(self.classes_[best])

    @streams.ordered
    def decision_function(self, X: Any) -> HostArray:
        """Return each row's features times the weights, plus the intercept.

        Parameters
        ----------
        X : whatever `fit` takes

        Returns
        -------
        array, shape (rows,) or (rows, classes)
            Of two classes, a value above 0 stands for the second.

        Examples
        --------
        >>> from gpuoph.sklearn import OPHClassifier
        >>> OPHClassifier().fit([{1}, {2}, {3}], [0, 1, 2]).decision_function([{2}]).shape
        (1, 3)
        """
        scores = self._scores(X)[0]
        return scores[:, 0] if scores.shape[1] == 1 else scores

    @streams.ordered
    def predict(self, X: Any) -> HostArray:
        """Return each row's class.

        Parameters
        ----------
        X : whatever `fit` takes

        Returns
        -------
        array, shape (rows,)

        Examples
        --------
        >>> from gpuoph.sklearn import OPHClassifier
        >>> OPHClassifier().fit([{1}, {2}, {3}], ["a", "b", "c"]).predict([{2}]).tolist()
        ['b']
        """
        return self._best_classes(self._scores(X)[0])

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> HostArray:
        """Return each class's probability, for the logistic loss. Those of many classes are scaled to add up to 1.

        Parameters
        ----------
        X : whatever `fit` takes

        Returns
        -------
        array, shape (rows, classes)

        Examples
        --------
        >>> from gpuoph.sklearn import OPHClassifier
        >>> OPHClassifier(loss="log_loss").fit([{1}, {2}], [0, 1]).predict_proba([{2}]).round(1).tolist()
        [[0.4, 0.6]]
        """
        scores = self.decision_function(X)
        odds = expit(np.column_stack([-scores, scores]) if scores.ndim == 1 else scores)
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))

    @streams.ordered
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the share of the rows that get the right class.

        Parameters
        ----------
        X, y, sample_weight : as in `fit`

        Returns
        -------
        float

        Examples
        --------
        >>> from gpuoph.sklearn import OPHClassifier
        >>> OPHClassifier().fit([{1}, {2}], [0, 1]).score([{1}, {2}], [0, 0])
        0.5
        """
        if y is None and not as_files(X):
            raise InputError("score needs y; only Files have labels of their own")
        scores, labels = self._scores(X, needs_labels=y is None)
        truth = labels if y is None else _on_host(y)
        return float(accuracy_score(truth, self._best_classes(scores), sample_weight=_on_host(sample_weight)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.classifier_tags.poor_score = True  # on dense numbers, of which it sees only that they are not zero
        return tags
