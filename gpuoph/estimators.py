"""Estimates from signatures, the same on every back end.

Each function compares row i of `a` with row i of `b`, and a single row broadcasts; `pairwise` compares all with all.
R is the resemblance (Jaccard similarity) |A & B| / |A | B|. An empty row has resemblance 0 to a non-empty row, and
NaN to another empty one. Signatures on a GPU give arrays on that GPU.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuoph import _backends
from gpuoph._backends import choosing, patience
from gpuoph._base.arrays import Array, namespace, on_device, row_slices
from gpuoph._scheme import K_PERMUTATION, Scheme, bin_width
from gpuoph._signatures import (
    PackedSignatures,
    SignatureBatch,
    Signatures,
    array_of,
    require_aligned,
    require_comparable,
    require_undensified,
)

__all__ = ["containment", "match_counts", "pairwise", "r_bbit", "r_mat", "r_mat0", "r_minwise"]


def __dir__() -> list[str]:
    return __all__


def match_counts(a: Signatures, b: Signatures, *, backend: str = "auto") -> tuple[Array, Array]:
    """(N_mat, N_emp): the number of bins that hold equal values, and the number that are empty in both."""
    return _match_counts(a, b, False, backend)


def r_mat(a: Signatures, b: Signatures, *, backend: str = "auto") -> Array:
    """The paper's unbiased estimate of R: N_mat / (k - N_emp).

    >>> from gpuoph import OnePermutationHasher
    >>> sig = OnePermutationHasher(k=4, permutation=range(16)).hash([[2, 4, 7, 13], [0, 6, 13]])
    >>> r_mat(sig[0], sig[1]).round(3).tolist()
    [0.333]
    """
    return _r_mat(a, b, False, backend)


def r_mat0(a: Signatures, b: Signatures, *, backend: str = "auto") -> Array:
    """N_mat / sqrt((k - N_emp(a)) (k - N_emp(b))): the inner product that zero coding gives a linear model."""
    return _r_mat0(a, b, False, backend)


def r_minwise(a: Signatures, b: Signatures, *, backend: str = "auto") -> Array:
    """The classic estimate of R, N_mat / k, for k-permutation or densified signatures."""
    return _r_minwise(a, b, False, backend)


def r_bbit(a: PackedSignatures, b: PackedSignatures, *, backend: str = "auto") -> Array:
    """An estimate of R from `low_bits`: (N_agree - c N_both) / ((1 - c) (k - N_emp)).

    N_both bins are filled in both rows and N_agree of them agree; c, about 2^-b, is the chance that different values
    do. It is unbiased while the sets are a small part of the universe, and so it can fall below 0.
    """
    return _r_bbit(a, b, False, backend)


def containment(a: Signatures, b: Signatures, *, backend: str = "auto") -> Array:
    """An estimate of |A & B| / |A|: among the bins where A holds the union's minimum, the share where B does too.

    It is NaN where there is no such bin, as when A is empty or tiny beside B.
    """
    matched, _ = match_counts(a, b, backend=backend)
    require_undensified(a, "containment")
    held_by_a, _ = match_counts(a, a.union(b, backend=backend), backend=backend)
    return _ratio(matched, held_by_a)


def pairwise(a: Any, b: Any = None, estimator: Callable[..., Any] = r_mat, *, backend: str = "auto") -> Any:
    """A len(a) x len(b) array of `estimator` for every row of `a` against every row of `b` (by default, of `a`)."""
    b = a if b is None else b
    require_comparable(a, b, PackedSignatures if estimator is r_bbit else SignatureBatch)
    if backend == "auto" and estimator in (match_counts, *_CROSSED) and _is_worth_uploading(a, b):
        _pairwise(a[:1], b[:1], estimator, "numpy")  # so that a fault of the arguments is not blamed on the GPU
        try:
            return _pairwise(a, b, estimator, "cuda")
        except Exception as error:  # CuPy's errors share no base class
            choosing.warn_of_gpu(error)
    return _pairwise(a, b, estimator, backend)


def _is_worth_uploading(a: SignatureBatch, b: SignatureBatch) -> bool:
    """Each row must be used many times over."""
    if on_device(array_of(a)) or on_device(array_of(b)) or min(len(a), len(b)) < 64:
        return False
    return patience.gpu_is_worth_starting(array_of(a).size * len(b) // 8)


def _pairwise(a: Any, b: Any, estimator: Callable[..., Any], backend: str) -> Any:
    if estimator is match_counts:
        return _match_counts(a, b, True, backend)
    xp = namespace(array_of(a)) if namespace(array_of(b)) is np else namespace(array_of(b))
    result = xp.empty((len(a), len(b)))
    if estimator in _CROSSED:
        for rows in row_slices(max(len(a), 1), len(b), budget=1 << 22):
            result[rows] = _CROSSED[estimator](a[rows], b, True, backend)
    else:
        for row in range(len(a)):
            result[row] = estimator(a[row], b)
    return result


def _job(a: SignatureBatch, b: SignatureBatch, cross: bool, backend: str) -> _backends.Job:
    if not cross:
        require_aligned(a, b)
    repeats = min(len(a), len(b)) if cross else 1
    return _backends.Job(backend, None, array_of(a), array_of(b), ns_per_element=repeats)


def _match_counts(a: Signatures, b: Signatures, cross: bool, backend: str) -> tuple[Array, Array]:
    require_comparable(a, b, Signatures)
    with _job(a, b, cross, backend) as job:
        matched, empty = job.backend.match_counts(job.arrays[0], job.arrays[1], cross)
        return job.result(matched), job.result(empty)


def _ratio(numerator: Array, denominator: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return numerator.astype(np.float64) / denominator


def _r_mat(a: Signatures, b: Signatures, cross: bool, backend: str) -> Array:
    matched, empty = _match_counts(a, b, cross, backend)
    return _ratio(matched, a.scheme.k - empty)


def _r_mat0(a: Signatures, b: Signatures, cross: bool, backend: str) -> Array:
    matched, empty = _match_counts(a, b, cross, backend)
    with _job(a, b, cross, backend) as job:
        filled_a, filled_b = (job.result(job.backend.bin_totals(values)[0]).astype(float) for values in job.arrays)
    xp = namespace(matched)
    product = (filled_a[:, None] if cross else filled_a) * filled_b
    return _ratio(matched, xp.sqrt(xp.maximum(product, empty < a.scheme.k)))


def _r_minwise(a: Signatures, b: Signatures, cross: bool, backend: str) -> Array:
    require_comparable(a, b, Signatures)
    if a.scheme.kind != K_PERMUTATION and not a.scheme.densified:
        raise ValueError("r_minwise is biased by empty bins: use r_mat, or k-permutation or densified signatures")
    return _r_mat(a, b, cross, backend)  # only an empty row has empty bins here, so the two formulas coincide


def _chance_agreement(scheme: Scheme, b: int) -> float:
    """The chance that two different positions in a bin have the same lowest b bits."""
    width = 2**32 if scheme.densified else round(bin_width(scheme))
    per_code, fuller_codes = divmod(width, 2**b)
    agreeing_pairs = 2**b * per_code * (per_code - 1) + 2 * fuller_codes * per_code
    return float(agreeing_pairs / max(1, width * (width - 1)))


def _r_bbit(a: PackedSignatures, b: PackedSignatures, cross: bool, backend: str) -> Array:
    if isinstance(a, Signatures):
        raise TypeError("r_bbit compares packed signatures: call low_bits(b) first")
    require_comparable(a, b, PackedSignatures)
    with _job(a, b, cross, backend) as job:
        counts = job.backend.packed_counts(job.arrays[0], job.arrays[1], a.scheme.k, a.b, cross)
        agree, both, either = (job.result(count).astype(np.float64) for count in counts)
    chance = _chance_agreement(a.scheme, a.b)
    return _ratio(agree - (both - agree) * (chance / (1 - chance)), either)


_CROSSED: dict[Callable[..., Any], Callable[..., Array]] = {
    r_mat: _r_mat,
    r_mat0: _r_mat0,
    r_minwise: _r_minwise,
    r_bbit: _r_bbit,
}
