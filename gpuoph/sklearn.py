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
from gpuoph._features import CODINGS
from gpuoph._scheme import KINDS, MAX_BITS, ONE_PERMUTATION, WEIGHTED
from gpuoph._sets import Sets

__all__ = ["OPHTransformer"]


def __dir__() -> list[str]:
    return __all__


class OPHTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Swap a wide binary matrix for one of k x 2^b columns, whose rows' inner products estimate resemblance.

    Only the pattern of non-zeros counts, unless the kind is "weighted". Nothing is learnt, so `transform` works
    without `fit`, batch by batch.

    Args:
        k: The number of bins, and the most non-zeros in a row of the output.
        b: The bits kept of each bin, from 1 to 16.
        empty: "zero" leaves an empty bin's columns at zero; "random" sets a pseudo-random one.
        seed: Decides the features, for good.
        kind: "one-permutation", "k-permutation" for classic b-bit MinHash, or "weighted" to let values count.
        n_permutations: For the one-permutation kind, how many permutations share the k bins.
        backend: "auto", "cuda", "cpu" or "numpy".
        n_threads: CPU threads; every core by default.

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
        """Check the parameters, and note the width of X."""
        self._hasher()
        self._validated(X, reset=True)
        return self

    def transform(self, X: Any) -> Any:
        """A CSR matrix whose rows have unit length. X is a sparse or dense matrix, or `gpuoph.Sets`."""
        signatures = self._hasher().hash(self._validated(X, reset=False))
        return signatures.expand(self.b, self.empty, backend=self.backend, n_threads=self.n_threads)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.positive_only = self.kind == WEIGHTED
        tags.requires_fit = False
        return tags
