"""Estimates from signatures, the same on every back end.

Each function compares row i of `a` with row i of `b`, and a single row broadcasts; `pairwise` compares all with all.
R is the resemblance (Jaccard similarity) ``|A & B| / |A | B|``. An empty row has resemblance 0 to a non-empty row, and
NaN to another empty one. Signatures on a GPU give arrays on that GPU.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuoph._backends import dispatch
from gpuoph._base import streams
from gpuoph._base.arrays import Array, HostArray, namespace, on_device, row_slices, to_device, to_host
from gpuoph._base.errors import InputError, InputTypeError
from gpuoph._hashing import sized
from gpuoph._hashing.scheme import EMPTY, ONE_PERMUTATION, Scheme, bin_width, chance_agreement, require_same
from gpuoph._hashing.signatures import (
    AnySignatures,
    PackedSignatures,
    SignatureBatch,
    Signatures,
    array_of,
    require_aligned,
    require_comparable,
    require_minima,
)

__all__ = ["containment", "match_counts", "pairwise", "r_bbit", "r_mat", "r_mat0", "r_minwise", "r_sized"]

_REUSED_ENOUGH = 64  # times that each row is compared, for an upload to pay
_LARGE_UNIVERSE = 2**24
_MOST_SURPRISE = 30  # in log likelihood: a true size goes beyond it less than once in 10^12 rows


def __dir__() -> list[str]:
    return __all__


def match_counts(a: Signatures, b: Signatures, *, backend: str = "auto") -> tuple[Array, Array]:
    """Count the bins that hold equal values, N_mat, and those that are empty in both, N_emp.

    Parameters
    ----------
    a, b : Signatures
        Row i of `a` is compared with row i of `b`. A single row is compared with every row of the other.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the work runs. All give the same result.

    Returns
    -------
    matched, empty : array of int

    Raises
    ------
    ValueError
        If the signatures differ in their scheme, or are of a kind that this does not apply to.

    Examples
    --------
    >>> import gpuoph
    >>> sig = gpuoph.OnePermutationHasher(k=128).hash([range(0, 900), range(100, 1000)])
    >>> [count.shape for count in gpuoph.estimators.match_counts(sig[0], sig)]
    [(2,), (2,)]
    """
    return _match_counts(a, b, False, backend)


def r_mat(a: Signatures, b: Signatures, *, backend: str = "auto") -> Array:
    """Return the paper's unbiased estimate of R: N_mat / (k - N_emp).

    Parameters
    ----------
    a, b : Signatures
        Row i of `a` is compared with row i of `b`. A single row is compared with every row of the other.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the work runs. All give the same result.

    Returns
    -------
    array of float

    Raises
    ------
    ValueError
        If the signatures differ in their scheme, or are of a kind that this does not apply to.

    Examples
    --------
    >>> import gpuoph
    >>> sig = gpuoph.OnePermutationHasher(k=128).hash([range(0, 900), range(100, 1000)])
    >>> gpuoph.estimators.r_mat(sig[0], sig[1]).round(1).tolist()
    [0.8]
    """
    return _r_mat(a, b, False, backend)


def r_mat0(a: Signatures, b: Signatures, *, backend: str = "auto") -> Array:
    """Return N_mat / sqrt((k - N_emp(a)) (k - N_emp(b))): the inner product that zero coding gives a linear model.

    Parameters
    ----------
    a, b : Signatures
        Row i of `a` is compared with row i of `b`. A single row is compared with every row of the other.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the work runs. All give the same result.

    Returns
    -------
    array of float

    Raises
    ------
    ValueError
        If the signatures differ in their scheme, or are of a kind that this does not apply to.

    Examples
    --------
    >>> import gpuoph
    >>> sig = gpuoph.OnePermutationHasher(k=128).hash([range(0, 900), range(100, 1000)])
    >>> gpuoph.estimators.r_mat0(sig[0], sig[1]).round(1).tolist()
    [0.8]
    """
    return _r_mat0(a, b, False, backend)


def r_minwise(a: Signatures, b: Signatures, *, backend: str = "auto") -> Array:
    """Return the classic estimate of R, N_mat / k, for k-permutation or densified signatures.

    Parameters
    ----------
    a, b : Signatures
        Row i of `a` is compared with row i of `b`. A single row is compared with every row of the other.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the work runs. All give the same result.

    Returns
    -------
    array of float

    Raises
    ------
    ValueError
        If the signatures differ in their scheme, or are of a kind that this does not apply to.

    Examples
    --------
    >>> import gpuoph
    >>> sig = gpuoph.OnePermutationHasher(k=128).hash([range(0, 900), range(100, 1000)])
    >>> gpuoph.estimators.r_minwise(sig[0].densify(), sig[1].densify()).round(1).tolist()
    [0.8]
    """
    return _r_minwise(a, b, False, backend)


def r_bbit(a: PackedSignatures, b: PackedSignatures, *, backend: str = "auto") -> Array:
    """Estimate R from `low_bits`: (N_agree - c N_both) / ((1 - c) (k - N_emp)).

    N_both bins are filled in both rows and N_agree of them agree; c, about 2^-b, is the chance that different values
    do. It is unbiased while the sets are a small part of the universe, and so it can fall below 0.

    Parameters
    ----------
    a, b : PackedSignatures
        Row i of `a` is compared with row i of `b`. A single row is compared with every row of the other.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the work runs. All give the same result.

    Returns
    -------
    array of float

    Raises
    ------
    ValueError
        If the signatures differ in their scheme, or are of a kind that this does not apply to.

    Examples
    --------
    >>> import gpuoph
    >>> sig = gpuoph.OnePermutationHasher(k=128).hash([range(0, 900), range(100, 1000)])
    >>> gpuoph.estimators.r_bbit(sig[0].low_bits(8), sig[1].low_bits(8)).round(1).tolist()
    [0.8]
    """
    return _r_bbit(a, b, False, backend)


def r_sized(a: Signatures, b: Signatures, size_a: ArrayLike, size_b: ArrayLike) -> Array:
    """Estimate R with the help of the sets' sizes, and where in their bins the minima lie.

    It is the mean of R over all intersections, each weighted by its likelihood: not unbiased, but closer than
    `r_mat`.
    A size is the number of different ids, for each row or for all. It is computed on the host.

    Parameters
    ----------
    a, b : Signatures
        Row i of `a` is compared with row i of `b`. A single row is compared with every row of the other.
    size_a, size_b : int or array of int

    Returns
    -------
    array of float

    Raises
    ------
    ValueError
        If the signatures differ in their scheme, or are of a kind that this does not apply to.

    Examples
    --------
    >>> import gpuoph
    >>> sig = gpuoph.OnePermutationHasher(k=128).hash([range(0, 900), range(100, 1000)])
    >>> gpuoph.estimators.r_sized(sig[0], sig[1], 900, 900).round(1).tolist()
    [0.8]
    """
    require_comparable(a, b, Signatures)
    require_aligned(a, b)
    require_minima(a, "r_sized")
    scheme, n_pairs = a.scheme, len(b) if len(a) == 1 else len(a)
    if scheme.kind != ONE_PERMUTATION or scheme.n_permutations > 1 or scheme.bins != "fixed":
        raise InputError("r_sized needs one permutation with fixed bins, which is the default scheme; use r_mat")
    if scheme.universe < max(_LARGE_UNIVERSE, scheme.k << 10):
        raise InputError(f"r_sized needs a large universe, not {scheme.universe:,} ids: hash without n_features")
    values = [np.broadcast_to(to_host(batch.values), (n_pairs, scheme.k)) for batch in (a, b)]
    sizes = _checked_sizes("size_a", size_a, n_pairs, scheme), _checked_sizes("size_b", size_b, n_pairs, scheme)
    result = np.where(sizes[0] + sizes[1] > 0, 0.0, np.nan)
    for rows in row_slices(n_pairs, max(scheme.k, 128), budget=1 << 15):
        minima = [np.where(bins[rows] == EMPTY, 1, (bins[rows] + 0.5) / np.ceil(bin_width(scheme))) for bins in values]
        for name, bins, size in zip("ab", minima, sizes, strict=True):
            _require_likely(f"size_{name}", bins, size[rows], rows.start, bin_width(scheme))
        if (both := (sizes[0][rows] > 0) & (sizes[1][rows] > 0)).any():
            arrays = (array[both] for array in (minima[0], minima[1], sizes[0][rows], sizes[1][rows]))
            result[rows][both] = sized.mean_resemblance(sized.Evidence.of(*arrays))
    return to_device(result) if on_device(a.values) or on_device(b.values) else result


def _checked_sizes(name: str, given: Any, n_pairs: int, scheme: Scheme) -> HostArray:
    sizes = to_host(given)
    if sizes.dtype.kind not in "iuf":
        raise InputTypeError(f"{name} must hold whole numbers, got dtype {sizes.dtype}")
    if sizes.shape == (n_pairs, 1):  # as a sparse matrix's sum(axis=1) gives
        sizes = sizes[:, 0]
    if sizes.shape not in ((), (1,), (n_pairs,)):
        raise InputError(f"{name} must be one size or {n_pairs} of them, got shape {sizes.shape}")
    if (is_bad := ~((sizes >= 0) & (sizes <= scheme.universe) & (np.floor(sizes) == sizes))).any():
        raise InputError(f"{name} must hold whole numbers from 0 to {scheme.universe}, got {sizes[is_bad].flat[0]}")
    return np.broadcast_to(sizes.astype(np.int64), n_pairs)


def _require_likely(name: str, minima: HostArray, sizes: HostArray, first_row: int, width: float) -> None:
    """Raise if a size is at odds with its signature, which shows one id in each filled bin up to its minimum."""
    filled, walked = np.count_nonzero(minima < 1, axis=1), minima.mean(axis=1) + 0.5 / width
    expected = np.maximum(sizes * walked, 1e-9)
    surprise = filled * np.log(np.maximum(filled, 1) / expected) - filled + expected
    for row in np.flatnonzero((sizes < filled) | ((sizes > 0) != (filled > 0)) | (surprise > _MOST_SURPRISE))[:1]:
        raise InputError(
            f"{name} is {sizes[row]:,} in row {first_row + row}, but its signature shows about "
            f"{filled[row] / walked[row]:,.0f} ids, in {filled[row]} filled bins; a size counts each id once"
        )


@streams.ordered
def containment(a: Signatures, b: Signatures, *, backend: str = "auto") -> Array:
    """Estimate ``|A & B| / |A|``: among the bins where A holds the union's minimum, the share where B does too.

    It is NaN where there is no such bin, as when A is empty or tiny beside B.

    Parameters
    ----------
    a, b : Signatures
        Row i of `a` is compared with row i of `b`. A single row is compared with every row of the other.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the work runs. All give the same result.

    Returns
    -------
    array of float

    Raises
    ------
    ValueError
        If the signatures differ in their scheme, or are of a kind that this does not apply to.

    Examples
    --------
    >>> import gpuoph
    >>> sig = gpuoph.OnePermutationHasher(k=128).hash([range(0, 900), range(100, 1000)])
    >>> gpuoph.estimators.containment(sig[0], sig[1]).round(1).tolist()
    [0.9]
    """
    matched, _ = match_counts(a, b, backend=backend)
    require_minima(a, "containment")
    held_by_a, _ = match_counts(a, a.union(b, backend=backend), backend=backend)
    return _ratio(matched, held_by_a)


@streams.ordered
def pairwise(
    a: AnySignatures, b: AnySignatures | None = None, estimator: Callable[..., Any] = r_mat, *, backend: str = "auto"
) -> Any:
    """Return a len(a) x len(b) array of `estimator` for every row of `a` against every row of `b` (by default, of `a`).

    Parameters
    ----------
    a, b : Signatures or PackedSignatures
    estimator : function, default r_mat
        One of this module.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the work runs. All give the same result.

    Returns
    -------
    array, shape (len(a), len(b))

    Raises
    ------
    ValueError
        If the signatures differ in their scheme, or are of a kind that this does not apply to.

    Examples
    --------
    >>> import gpuoph
    >>> sig = gpuoph.OnePermutationHasher(k=128).hash([range(0, 900), range(100, 1000)])
    >>> gpuoph.estimators.pairwise(sig).round(1).tolist()
    [[1.0, 0.8], [0.8, 1.0]]
    """
    b = a if b is None else b
    require_comparable(a, b, PackedSignatures if estimator is r_bbit else SignatureBatch)
    is_on_host = not on_device(array_of(a)) and not on_device(array_of(b))
    if is_on_host and estimator in (match_counts, *_CROSSED) and min(len(a), len(b)) >= _REUSED_ENOUGH:
        _pairwise(a[:1], b[:1], estimator, "numpy")  # so that a fault of the arguments is not blamed on the GPU
        work = array_of(a).size * len(b) // 8
        found = dispatch.Gpu(backend).attempt("sets", work, lambda cuda: _pairwise(a, b, estimator, "cuda"))
        if found is not None:
            return found
    return _pairwise(a, b, estimator, backend)


def _pairwise(a: Any, b: Any, estimator: Callable[..., Any], backend: str) -> Any:
    if estimator is match_counts:
        return _match_counts(a, b, True, backend)
    xp = namespace(array_of(a)) if namespace(array_of(b)) is np else namespace(array_of(b))
    result = xp.empty((len(a), len(b)))
    if estimator in _CROSSED:
        budget = 1 << 22 if xp is np else 1 << 24  # a GPU reads `b` once for 16 rows of `a`
        for rows in row_slices(max(len(a), 1), len(b), budget):
            result[rows] = _CROSSED[estimator](a[rows], b, True, backend)
    else:
        for row in range(len(a)):
            result[row] = estimator(a[row], b)
    return result


def _job(a: SignatureBatch, b: SignatureBatch, cross: bool, backend: str) -> dispatch.Placement:
    if not cross:
        require_aligned(a, b)
    return dispatch.Placement(backend, None, array_of(a), array_of(b))


@streams.ordered
def _match_counts(a: Signatures, b: Signatures, cross: bool, backend: str) -> tuple[Array, Array]:
    require_comparable(a, b, Signatures)
    with _job(a, b, cross, backend) as job:
        matched, empty = job.backend.match_counts(job.arrays[0], job.arrays[1], cross)
        return job.result(matched), job.result(empty)


def _ratio(numerator: Array, denominator: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return numerator.astype(np.float64) / denominator


def _r_mat(a: Signatures, b: Signatures, cross: bool, backend: str) -> Array:
    if type(a) is type(b) is Signatures and backend == "auto" and not cross:
        left, right = a.values, b.values
        if len(left) == len(right) == 1 and type(left) is type(right) is np.ndarray:  # less work than placing it
            require_same(a.scheme, b.scheme)
            n_filled, n_unequal = np.count_nonzero(~(left & right)), np.count_nonzero(left ^ right)
            return np.array([(n_filled - n_unequal) / n_filled if n_filled else np.nan])
    matched, empty = _match_counts(a, b, cross, backend)
    return _ratio(matched, a.scheme.k - empty)


@streams.ordered
def _r_mat0(a: Signatures, b: Signatures, cross: bool, backend: str) -> Array:
    matched, empty = _match_counts(a, b, cross, backend)
    with _job(a, b, cross, backend) as job:
        filled_a, filled_b = (job.result(job.backend.bin_totals(values)[0]).astype(float) for values in job.arrays)
    xp = namespace(matched)
    product = (filled_a[:, None] if cross else filled_a) * filled_b
    return _ratio(matched, xp.sqrt(xp.maximum(product, empty < a.scheme.k)))


def _r_minwise(a: Signatures, b: Signatures, cross: bool, backend: str) -> Array:
    require_comparable(a, b, Signatures)
    if a.scheme.kind == ONE_PERMUTATION and not a.scheme.densified:
        raise InputError("r_minwise is biased by empty bins: use r_mat, or k-permutation or densified signatures")
    return _r_mat(a, b, cross, backend)  # only an empty row has empty bins here, so the two formulas coincide


@streams.ordered
def _r_bbit(a: PackedSignatures, b: PackedSignatures, cross: bool, backend: str) -> Array:
    if isinstance(a, Signatures):
        raise InputTypeError("r_bbit compares packed signatures: call low_bits(b) first")
    require_comparable(a, b, PackedSignatures)
    with _job(a, b, cross, backend) as job:
        counts = job.backend.packed_counts(job.arrays[0], job.arrays[1], a.scheme.k, a.b, cross)
        agree, both, either = (job.result(count).astype(np.float64) for count in counts)
    chance = chance_agreement(a.scheme, a.b)
    return _ratio(agree - (both - agree) * (chance / (1 - chance)), either)


_CROSSED: dict[Callable[..., Any], Callable[..., Array]] = {
    r_mat: _r_mat,
    r_mat0: _r_mat0,
    r_minwise: _r_minwise,
    r_bbit: _r_bbit,
}
