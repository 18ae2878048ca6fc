"""Reading whatever a classifier is given, up to the codes of its rows."""

import dataclasses
from typing import TYPE_CHECKING, Any

from scipy.sparse import csr_array, issparse

from gpuoph._base.errors import InputTypeError, warn_of_data
from gpuoph._hashing.hashers import options_for_sets
from gpuoph._hashing.scheme import Scheme
from gpuoph._hashing.settings import Hashing, hashing_for
from gpuoph._hashing.signatures import PackedSignatures, Signatures
from gpuoph._jobs.learning import CodedRows, bits_for, read_codes
from gpuoph._learning.features import codes_of
from gpuoph._readers import opening
from gpuoph._readers.files import as_files
from gpuoph._readers.options import ReadOptions
from gpuoph._readers.reader import held_by
from gpuoph._readers.records import Content
from gpuoph._readers.values import agreement
from gpuoph.sklearn import _inputs

if TYPE_CHECKING:
    from gpuoph._jobs.cluster.learning import Partitions


def first_column_of(X: Any) -> int | None:
    """Return 0 for a matrix, whose columns count from there, and None for anything else."""
    return 0 if issparse(X) or getattr(X, "ndim", None) == 2 else None


def is_dask_collection(data: Any) -> bool:
    """Say whether it is one of Dask's collections, without importing Dask."""
    return hasattr(type(data), "__dask_graph__")


def noted(estimator: Any, X: Any, reset: bool) -> Any:
    """Return X once its columns are noted or checked. A Dask collection's are, without computing it."""
    if not is_dask_collection(X):
        return _inputs.noted(estimator, X, reset)
    if hasattr(X, "columns"):
        _inputs.noted(estimator, X._meta_nonempty, reset)  # noqa: SLF001 - Dask's stand-in for a partition
    else:
        _inputs.noted(estimator, csr_array((1, X.shape[1])) if getattr(X, "ndim", 1) == 2 else [set()], reset)
    return X


def _options_for(hashing: Hashing, fitted: Scheme | None, content: dict[str, Any] | None) -> ReadOptions:
    options = dataclasses.replace(options_for_sets(hashing), reporter=_inputs.reporter("signatures of WeightedHasher"))
    options = options.with_policy(remembered=Content.from_stored(content) if content else None)
    if fitted and fitted.unit:
        return options.with_policy(wants="texts", rows_are_whole=fitted.unit == "token").for_unit(fitted.unit)
    return options


def read_on_workers(
    collection: Any, like: Hashing | Scheme, b: int, backend: str, content: dict[str, Any] | None = None
) -> "Partitions":
    """Return a Dask collection's features, which stay on the workers. The other arguments are as for `read`."""
    from gpuoph._jobs.cluster.learning import Partitions

    fitted = like if isinstance(like, Scheme) else None
    hashing = hashing_for(like, backend) if isinstance(like, Scheme) else like
    return Partitions(collection, _options_for(hashing, fitted, content), hashing, b, fitted)


def read(
    X: Any,
    like: Hashing | Scheme,
    b: int,
    backend: str,
    needs_labels: bool = False,
    content: dict[str, Any] | None = None,
) -> CodedRows:
    """Return the rows' codes.

    `like` is how to hash them for a new model, or the scheme of a fitted one, whose rows were read as `content` says.
    """
    fitted = like if isinstance(like, Scheme) else None
    if isinstance(X, Signatures | PackedSignatures):
        return CodedRows(codes_of(X, bits_for(X, b, fitted), backend), X.scheme)
    hashing = hashing_for(like, backend) if isinstance(like, Scheme) else like
    options = _options_for(hashing, fitted, content)
    # Even if a file's labels are not wanted, their column must never be taken for a feature.
    options = options.with_policy(needs_labels=needs_labels or bool(as_files(X)), labels_are_classes=True)
    readers = opening.open_data(X, options)
    if any(reader.holds for reader in readers) and held_by(readers) == "texts" and not (fitted and fitted.unit):
        raise InputTypeError("these rows are texts: give their signatures, such as hasher.hash_text(texts, shingle=1)")
    agreement.settle(readers)
    rows = read_codes(readers, hashing, b, fitted)
    return rows if rows.first_column is not None else rows._replace(first_column=first_column_of(X))


def warn_if_shifted(fitted: int | None, given: int | None) -> None:
    """Warn if the fitted rows and the given ones seem to count their columns from different numbers."""
    if {fitted, given} == {0, 1}:
        file, other = ("the fitted rows", "these") if fitted else ("these rows", "the fitted ones")
        warn_of_data(
            f"{file} come from an svmlight file that has no id 0 and so seems to count from 1, but {other} count "
            "from 0, as after scikit-learn's load_svmlight_file. If so, each column is off by one, and the "
            "predictions mean nothing: pass one_based=True to Files"
        )
