"""The "cuda" back end: the kernels in kernels/, launched through CuPy on the caller's device and stream."""

from gpuoph._backends.cuda.device import probe
from gpuoph._backends.cuda.hashing import k_permutation, one_permutation
from gpuoph._backends.cuda.signatures import (
    band_keys,
    bin_totals,
    densify,
    expand,
    match_counts,
    pack,
    packed_counts,
    unpack,
)

NAME = "cuda"

__all__ = [
    "NAME",
    "band_keys",
    "bin_totals",
    "densify",
    "expand",
    "k_permutation",
    "match_counts",
    "one_permutation",
    "pack",
    "packed_counts",
    "probe",
    "unpack",
]
