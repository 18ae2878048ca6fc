"""Threads, forks, pickles, imports, and places where nothing can be written."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gpuoph import OnePermutationHasher, Sets
from tests.helpers import python

SETS = Sets(np.arange(2001) * 500, np.arange(1_000_000, dtype=np.uint32))
LOADED = "import sys; print(sorted({'cupy', 'numba', 'pyarrow', 'sklearn', 'pandas'} & set(sys.modules)))"
HASH = "import gpuoph; print(gpuoph.OnePermutationHasher(4, backend='cpu').hash([[1, 2]]).values.tolist())"
HASHED = f"{OnePermutationHasher(4, backend='numpy').hash([[1, 2]]).values.tolist()}\n"


def test_threads_share_one_hasher(backend):
    hasher = OnePermutationHasher(64, n_features=2**20 if backend != "cuda" else 2**14, backend=backend, lookup="array")
    sets = SETS if backend != "cuda" else Sets(SETS.indptr[:21], SETS.ids[:10_000])
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(hasher.hash, [sets] * 8))
    expected = OnePermutationHasher(64, n_features=hasher.scheme.universe, backend="numpy").hash(sets).values
    assert all(np.array_equal(result.values, expected) for result in results)
    assert len(pickle.dumps(hasher)) < 5000  # the permutation array stays behind


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_used_hasher_works_in_a_child(method):
    hasher = OnePermutationHasher(backend="cpu", n_threads=2)
    expected = hasher.hash(SETS)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert np.array_equal(pool.apply_async(hasher.hash, [SETS]).get(timeout=120).values, expected.values)


def test_import_and_small_work_load_nothing_heavy():
    script = "from gpuoph import *; OnePermutationHasher().hash_text(['a b']); deduplicate(['a', 'a']);"
    assert python("-c", "import gpuoph;" + LOADED) == "[]\n"
    assert python("-c", script.replace("*", "OnePermutationHasher, deduplicate") + LOADED) == "[]\n"


def test_with_nowhere_to_write_and_the_settings_of_earlier_releases():
    nowhere = "/dev/null/folder"  # which even root cannot create
    earlier = {"GPUOPH_CACHE_DIR": nowhere, "NUMBA_DISABLE_JIT": "1", "NUMBA_CPU_NAME": "generic"}
    assert python("-c", f"{HASH}; {LOADED}", HOME=nowhere, **earlier) == HASHED + "[]\n"
