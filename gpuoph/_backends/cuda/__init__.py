"""The "cuda" back end: the kernels in kernels/, launched through CuPy on the caller's device and stream."""

from gpuoph._backends.cuda.device import current, probe, using
from gpuoph._backends.cuda.hashing import hash_sets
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
from gpuoph._backends.cuda.streaming import Feeder

NAME = "cuda"

__all__ = [
    "NAME",
    "Feeder",
    "band_keys",
    "bin_totals",
    "current",
    "densify",
    "expand",
    "hash_sets",
    "match_counts",
    "pack",
    "packed_counts",
    "probe",
    "unpack",
    "using",
]
