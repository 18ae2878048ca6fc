"""The wheel works away from the source, and the benchmarks run."""

import gzip
import re
import tomllib
import zipfile

import pytest
from packaging.requirements import Requirement

from tests.helpers import ROOT, documents, python, write_jsonl


@pytest.mark.parametrize("extra", ["cuda12", "cuda13"])
def test_the_extras_leave_an_installed_cupy_in_place(extra):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    (cupy,) = (one for one in map(Requirement, extras[extra]) if one.name.startswith("cupy"))
    assert list(cupy.specifier.filter(["13.5.1", "13.6.0", "14.0.1", "14.3.0"])) == ["13.6.0", "14.0.1", "14.3.0"]


@pytest.mark.usefixtures("needs_emulator")
def test_the_wheel_runs_its_own_kernels(tmp_path):
    """It is optimised less than users' wheels, since it has three variants to build."""
    compiler = """sh -c 'exec g++ "$@" -O1' g++"""
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, CXX=compiler)
    (path,) = tmp_path.glob("gpuoph-*-py3-none-linux_*.whl")
    assert re.search(r"manylinux_2_(5|12|17)_", python("-m", "auditwheel", "show", path))
    with zipfile.ZipFile(path) as wheel:
        assert not [name for name in wheel.namelist() if "emulator" in name]
        wheel.extractall(tmp_path / "site")
    (tmp_path / "site" / "script.py").write_text("""
import gpuoph
from gpuoph._backends.cuda import kernels
hashers = (gpuoph.OnePermutationHasher(backend=name) for name in ("cuda", "cpu"))
ours, theirs = (hasher.hash_text(["naïve 文字"]).values for hasher in hashers)
print(kernels.FOLDER, (ours == theirs).all())
""")
    assert python("-m", "tests.emulator", tmp_path / "site" / "script.py") == f"{tmp_path}/site/gpuoph/_kernels True\n"


@pytest.mark.usefixtures("needs_emulator")
def test_gpu_benchmarks_under_the_emulator_print_no_speed():
    assert "A model, not a measurement" in python("-m", "tests.emulator", "benchmarks/gpu_counts.py")
    assert "first-use check" in python("-m", "tests.emulator", "benchmarks/gpu_calls.py", "--ids", "8000")


@pytest.mark.parametrize(
    ("command", "heading"),
    [
        ("hashing.py a.jsonl --scale 0.001 --only rivals schemes containers --plot plot.png", "Packed bits"),
        ("memory.py --rows 200 --commands dedup search", "Temporary files"),
        ("commands.py a.jsonl --only svmlight --gigabytes 0.001", "Peak MB"),
        ("pairs.py . --only rivals", "FastSketchLSH"),
        ("index.py retail.dat --only extending --rows 200", "Adding 1%"),
        ("accuracy.py --pairs 3 --seeds 20 --largest-k 16 --plots .", "Microseconds a pair"),
        ("learning.py baskets.svm --only codings -k 16 -b 2 --plot plot.png", "random coding"),
    ],
)
def test_benchmarks_run(tmp_path, command, heading):
    write_jsonl(tmp_path / "a.jsonl", documents(50))
    (tmp_path / "newsgroups.jsonl.gz").write_bytes(gzip.compress((tmp_path / "a.jsonl").read_bytes()))
    (tmp_path / "baskets.svm").symlink_to(ROOT / "examples" / "baskets.svm")
    script, *arguments = command.split()
    assert heading in python(ROOT / "benchmarks" / script, *arguments, cwd=tmp_path)
