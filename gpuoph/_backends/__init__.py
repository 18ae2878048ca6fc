"""The three back ends, and the choice between them."""

from gpuoph._backends.choosing import Job, for_host
from gpuoph._backends.contract import Backend, HostBackend
from gpuoph._backends.hashing import Signer
from gpuoph._backends.offloading import Gpu
from gpuoph._backends.registry import NAMES, load, require, why_missing
from gpuoph._backends.weighted import WeightedSigner

__all__ = [
    "NAMES",
    "Backend",
    "Gpu",
    "HostBackend",
    "Job",
    "Signer",
    "WeightedSigner",
    "for_host",
    "load",
    "require",
    "why_missing",
]
