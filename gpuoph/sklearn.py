"""Hashed features for scikit-learn's linear models. Needs the `sklearn` extra."""

from typing import Any, Self

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import validate_data
except ImportError as error:
    raise ImportError("gpuoph.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn") from error

from gpuoph._api.hashers import Hasher, KPermutationHasher, OnePermutationHasher, WeightedHasher
from gpuoph._base import arguments, foreign
from gpuoph._base.arrays import on_device
from gpuoph._core.scheme import KINDS, MAX_BITS, ONE_PERMUTATION, WEIGHTED
from gpuoph._core.sets import Sets
from gpuoph._hashing.features import CODINGS

__all__ = ["OPHTransformer"]


def __dir__() -> list[str]:
    return __all__


class OPHTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Swap a wide binary matrix for one of k x 2^b columns, whose rows' inner products estimate resemblance.

    Only the pattern of non-zeros counts, unless the kind is "weighted". Nothing is learnt, so `transform` works
    without `fit`, batch by batch.

    Parameters
    ----------
    k : int, default 512
        The number of bins, and the most non-zeros in a row of the output.
    b : int
        The bits to keep of each bin, from 1 to 16.
    empty : {"zero", "random"}, default "zero"
        Whether an empty bin sets none of its columns, or a pseudo-random one.
    seed : int, default 0
        Decides the features, in every release.
    kind : {"one-permutation", "k-permutation", "weighted"}, default "one-permutation"
    n_permutations : int, default 1
        For the one-permutation kind, how many permutations share the k bins.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the work runs. All give the same result.
    n_threads : int, optional
        CPU threads; every core by default.

    Examples
    --------
    >>> from gpuoph.sklearn import OPHTransformer
    >>> OPHTransformer(k=4, b=2).fit_transform([[0, 1, 1], [1, 0, 0]]).shape
    (2, 16)
    """

    def __init__(
        self,
        k: int = 512,
        b: int = 8,
        empty: str = "zero",
        seed: int = 0,
        kind: str = ONE_PERMUTATION,
        n_permutations: int = 1,
        backend: str = "auto",
        n_threads: int | None = None,
    ) -> None:
        self.k = k
        self.b = b
        self.empty = empty
        self.seed = seed
        self.kind = kind
        self.n_permutations = n_permutations
        self.backend = backend
        self.n_threads = n_threads

    def _hasher(self) -> Hasher:
        arguments.integer("b", self.b, 1, MAX_BITS)
        arguments.choice("empty", self.empty, CODINGS)
        shared: dict[str, Any] = {"k": self.k, "seed": self.seed, "backend": self.backend, "n_threads": self.n_threads}
        if arguments.choice("kind", self.kind, KINDS) != ONE_PERMUTATION:
            return (WeightedHasher if self.kind == WEIGHTED else KPermutationHasher)(**shared)
        return OnePermutationHasher(n_permutations=self.n_permutations, **shared)

    def _validated(self, X: Any, reset: bool) -> Any:
        if isinstance(X, Sets) or foreign.is_sparse_tensor(X):
            return X
        if hasattr(X, "__cuda_array_interface__") or (hasattr(X, "tocsr") and on_device(getattr(X, "data", None))):
            return X
        is_ours_to_check = self.kind == WEIGHTED  # since our error names the row
        return validate_data(
            self, X, accept_sparse=["csr", "csc", "coo"], reset=reset, ensure_all_finite=not is_ours_to_check
        )

    @property
    def _n_features_out(self) -> int:
        return int(self.k) << int(self.b)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters, and note the width of X.

        Parameters
        ----------
        X : sparse or dense matrix, or Sets
        y : ignored

        Returns
        -------
        self

        Raises
        ------
        ValueError, TypeError
            If an argument cannot be used. The message names it.

        Examples
        --------
        >>> from gpuoph.sklearn import OPHTransformer
        >>> OPHTransformer().fit([[0, 1, 1]]).n_features_in_
        3
        """
        self._hasher()
        self._validated(X, reset=True)
        return self

    def transform(self, X: Any) -> Any:
        """Hash the rows, and expand their signatures to features.

        Parameters
        ----------
        X : sparse or dense matrix, or Sets

        Returns
        -------
        CSR matrix, shape (rows, k x 2^b)
            Its rows have unit length.

        Raises
        ------
        ValueError, TypeError
            If an argument cannot be used. The message names it.

        Examples
        --------
        >>> from gpuoph.sklearn import OPHTransformer
        >>> OPHTransformer(k=4, b=2).transform([[0, 1, 1]]).shape
        (1, 16)
        """
        X = self._validated(X, reset=False)
        signatures = self._hasher().hash(X, read_as=None if isinstance(X, Sets) else "vector")
        return signatures.expand(self.b, self.empty, backend=self.backend, n_threads=self.n_threads)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.positive_only = self.kind == WEIGHTED
        tags.requires_fit = False
        return tags
