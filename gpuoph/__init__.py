"""One permutation hashing on GPUs and CPUs, for similarity search, de-duplication and linear learning."""

import importlib as _importlib
import typing as _typing

from gpuoph._base import old_pickles as _old_pickles

__version__ = "1.4.0"

# Names load on first use, so that `gpuoph --help` does not wait for NumPy.
_PUBLIC_NAMES = {
    "_api.files": ["decontaminate_files", "deduplicate_files"],
    "_api.search": ["deduplicate", "find_contained", "nearest_neighbors", "similar_pairs"],
    "_base.errors": ["BackendError", "DataWarning", "FormatError"],
    "_core.sets": ["Sets"],
    "_hashing.hashers": ["KPermutationHasher", "OnePermutationHasher", "WeightedHasher", "load"],
    "_hashing.scheme": ["EMPTY", "Scheme"],
    "_hashing.signatures": ["PackedSignatures", "Signatures", "concatenate"],
    "_jobs.stages.drops": ["Cleaned", "Deduplication"],
    "_readers.files": ["Files"],
    "_search.index.lsh": ["LSHIndex", "Matches"],
}
_MODULE_OF = {name: module for module, names in _PUBLIC_NAMES.items() for name in names}

if _typing.TYPE_CHECKING:
    from gpuoph import estimators as estimators
    from gpuoph import theory as theory
    from gpuoph._api.files import decontaminate_files as decontaminate_files
    from gpuoph._api.files import deduplicate_files as deduplicate_files
    from gpuoph._api.search import deduplicate as deduplicate
    from gpuoph._api.search import find_contained as find_contained
    from gpuoph._api.search import nearest_neighbors as nearest_neighbors
    from gpuoph._api.search import similar_pairs as similar_pairs
    from gpuoph._base.errors import BackendError as BackendError
    from gpuoph._base.errors import DataWarning as DataWarning
    from gpuoph._base.errors import FormatError as FormatError
    from gpuoph._core.sets import Sets as Sets
    from gpuoph._hashing.hashers import KPermutationHasher as KPermutationHasher
    from gpuoph._hashing.hashers import OnePermutationHasher as OnePermutationHasher
    from gpuoph._hashing.hashers import WeightedHasher as WeightedHasher
    from gpuoph._hashing.hashers import load as load
    from gpuoph._hashing.scheme import EMPTY as EMPTY
    from gpuoph._hashing.scheme import Scheme as Scheme
    from gpuoph._hashing.signatures import PackedSignatures as PackedSignatures
    from gpuoph._hashing.signatures import Signatures as Signatures
    from gpuoph._hashing.signatures import concatenate as concatenate
    from gpuoph._jobs.stages.drops import Cleaned as Cleaned
    from gpuoph._jobs.stages.drops import Deduplication as Deduplication
    from gpuoph._readers.files import Files as Files
    from gpuoph._search.index.lsh import LSHIndex as LSHIndex
    from gpuoph._search.index.lsh import Matches as Matches
else:
    __all__ = sorted([*_MODULE_OF, "estimators", "theory"])

_old_pickles.stand_in_for_old_modules()


def __getattr__(name: str) -> object:
    if name in ("estimators", "theory", "sklearn", "dask"):
        return _importlib.import_module(f"gpuoph.{name}")
    module = "_base.pickling" if name == "_new" else _MODULE_OF.get(name)  # pickles call gpuoph._new
    if module is None:
        raise AttributeError(f"module 'gpuoph' has no attribute {name!r}")
    value = globals()[name] = getattr(_importlib.import_module(f"gpuoph.{module}"), name)
    return value


def __dir__() -> list[str]:
    return [*_MODULE_OF, "estimators", "theory", "__version__"]
