"""Threads, forks, pickles, imports, and places where nothing can be written."""

import multiprocessing
import pickle
import platform
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from gpuoph import OnePermutationHasher, Sets
from gpuoph._backends.cpu import native
from tests.helpers import ROOT, python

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


def test_without_numba():
    script = """
import sys; sys.modules["numba"] = sys.modules["llvmlite"] = None
import numpy, pytest, tracemalloc, gpuoph
sets = gpuoph.Sets([0, 45_000_000], numpy.zeros(45_000_000, "u4"))
tracemalloc.start()
gpuoph.OnePermutationHasher().hash(sets)
assert tracemalloc.get_traced_memory()[1] < 20e6
assert gpuoph.deduplicate(["a", "b", "a"]).keep.tolist() == [True, True, False]
with pytest.raises(gpuoph.BackendError, match="pip install numba"):
    gpuoph.OnePermutationHasher(backend="cpu")
"""
    python("-c", script)


def test_with_numba_switched_off():
    script = "import gpuoph; print(gpuoph.deduplicate(['many words ' * 100] * 4000).keep.sum())"
    assert python("-c", script, NUMBA_DISABLE_JIT="1") == "1\n"


def test_a_loop_compiles_once_and_a_damaged_copy_is_not_run(tmp_path):
    def run():
        return python("-c", f"{HASH}; {LOADED}", GPUOPH_CACHE_DIR=str(tmp_path))

    assert (run(), run()) == (HASHED + "['numba']\n", HASHED + "[]\n")
    (stored,) = tmp_path.glob("*/*")
    stored.write_bytes(stored.read_bytes()[:-100] + bytes(100))
    assert run() == HASHED + "['numba']\n"

    # With only that loop compiled, a small file still does not wait for the others.
    script = f"from gpuoph._cli import main; main(); {LOADED}"
    (tmp_path / "a.svm").write_bytes((ROOT / "examples" / "baskets.svm").read_bytes() * 20)
    assert (
        python("-c", script, "hash", tmp_path / "a.svm", "-o", tmp_path / "out", GPUOPH_CACHE_DIR=str(tmp_path))
        == "['pyarrow']\n"
    )


def test_with_nowhere_to_write():
    nowhere = "/dev/null/folder"  # which even root cannot create
    assert python("-c", HASH, HOME=nowhere, GPUOPH_CACHE_DIR=nowhere) == HASHED


def test_loops_become_plain_machine_code():
    """One that can raise or allocate would silently need Numba in every process."""
    OnePermutationHasher(backend="cpu").hash_text(["a"]).densify(backend="cpu")
    assert [key[0] for key, loop in native._loops.items() if loop.library is None] == []


@pytest.mark.parametrize("breakage", ["raise ImportError('no')", "raise OSError('no')", "__version__ = '0'"])
def test_a_broken_numba_with_a_partly_filled_cache(tmp_path, breakage):
    cache = {"GPUOPH_CACHE_DIR": str(tmp_path / "cache")}
    python("-c", HASH, **cache)
    (tmp_path / "numba.py").write_text(breakage)
    script = """
import gpuoph, pytest
assert gpuoph.deduplicate(["many words " * 100] * 4000).keep.sum() == 1
with pytest.raises(gpuoph.BackendError, match="Numba cannot be imported"):
    gpuoph.OnePermutationHasher(backend="cpu").hash_text(["a"])
"""
    python("-c", script, PYTHONPATH=str(tmp_path), **cache)


def test_a_numba_that_imports_but_cannot_compile(tmp_path):
    script = """
import gpuoph
from gpuoph._backends.cpu import compiler
compiler.translate = None
print(gpuoph.deduplicate(["many words " * 100] * 4000).keep.sum())
"""
    assert python("-c", script, GPUOPH_CACHE_DIR=str(tmp_path)) == "1\n"


@pytest.mark.skipif(platform.machine() != "x86_64" or not shutil.which("objdump"), reason="this reads x86-64 code")
@pytest.mark.parametrize(
    "setting", [{"NUMBA_CPU_NAME": "generic"}, {"NUMBA_CPU_NAME": "nehalem"}, {"NUMBA_ENABLE_AVX": "0"}]
)
def test_numbas_settings_choose_the_processor(tmp_path, setting):
    def uses_avx(**environment):
        before = set(tmp_path.glob("*/*"))
        assert python("-c", HASH, GPUOPH_CACHE_DIR=str(tmp_path), **environment) == HASHED
        (stored,) = set(tmp_path.glob("*/*")) - before
        (tmp_path / "loop.o").write_bytes(stored.read_bytes()[32:])
        return "\tvp" in subprocess.check_output(["objdump", "-d", tmp_path / "loop.o"], text=True)

    assert uses_avx() == (" avx " in Path("/proc/cpuinfo").read_text())
    assert not uses_avx(**setting)


def test_the_linker_for_arm_loads_the_loops():
    script = f"""
import platform, llvmlite.binding as llvm
from gpuoph._backends.cpu import cache, native
cache.is_warm()
platform.machine, create = lambda: "aarch64", llvm.create_lljit_compiler
llvm.create_lljit_compiler = lambda **settings: print(settings["use_jit_link"]) or create(**settings)
{HASH}
print([loop.library is not None for loop in native._loops.values()])
"""
    assert python("-c", script) == f"True\n{HASHED}[True]\n"
