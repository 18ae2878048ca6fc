"""Tests marked `cuda` run here if a device is present. Otherwise test_on_emulator.py runs them in another process."""

import contextlib
import gc
import io
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import hypothesis
import pytest

from gpuoph import OnePermutationHasher, _cli
from gpuoph._backends import dispatch, registry
from gpuoph._base import streams
from tests import bare, emulator
from tests.emulator.engine import Fault
from tests.helpers import ROOT

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
hypothesis.settings.load_profile("seeded")

# A shell starts background jobs with Ctrl-C ignored, and the processes that tests start would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--as-with-a-gpu", action="store_true", help="collect the tests that need a device too")
    parser.addoption("--full-grids", action="store_true", help="never cut a kernel's grid to two blocks")


def pytest_configure(config):
    """Everything temporary, also what killed processes, Dask and the browser leave, goes into one folder."""
    if "GPUOPH_TEST_FOLDER" not in os.environ:
        os.environ["GPUOPH_TEST_FOLDER"] = os.environ["TMPDIR"] = folder = tempfile.mkdtemp(prefix="gpuoph-tests-")
        tempfile.tempdir = None
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        # The processes that tests start must find the checkout too, where gpuoph is not installed.
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))


class ModuleOnAGpuMachine(pytest.Module):
    """A module that needs more than bare.py's packages holds no GPU test, as test_on_emulator.py checks."""

    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            if bare.lacks(error):
                return []
            raise


def pytest_pycollect_makemodule(module_path, parent):
    markers = parent.config.option.markexpr.split()
    wants_only_gpu_tests = markers[:1] == ["cuda"] and "or" not in markers
    return ModuleOnAGpuMachine.from_parent(parent, path=module_path) if wants_only_gpu_tests else None


def pytest_collection_modifyitems(config, items):
    if config.option.as_with_a_gpu:
        return
    absent = {"cuda": registry.why_missing("cuda"), "emulated": emulator.cuda is None, "real_gpu": emulator.cuda}
    elsewhere = [item for item in items if any(absent.get(mark.name) for mark in item.iter_markers())]
    config.hook.pytest_deselected(items=elsewhere)
    items[:] = [item for item in items if item not in elsewhere]


@pytest.fixture(params=["numpy", "cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def backend(request):
    return request.param


@pytest.fixture(params=["numpy", "cpu"])
def host_backend(request):
    return request.param


@pytest.fixture
def cupy():
    import cupy

    return cupy


@pytest.fixture
def device(cupy):
    """The emulator, with its check on first use over and nothing counted yet."""
    OnePermutationHasher(backend="cuda").hash([[1]])
    cupy.cuda.Device().synchronize()
    streams._release()  # an earlier test's input: freeing it later would finish every stream's work
    cuda = emulator.cuda
    cuda.clear()
    gc.disable()  # and so would freeing its garbage
    gc.freeze()  # CuPy collects all the same, whenever the device is full
    yield cuda
    gc.unfreeze()
    gc.enable()
    cuda.cards = {0, 1}
    dispatch._failed_at.clear()
    cuda.sanitizer, cuda.failure, cuda.counting, cuda.keeps_up = None, None, False, False
    for stream in list(cuda.device.streams):
        with contextlib.suppress(Fault):  # what a planted fault has left undone is no matter for the next test
            stream.last.finish()


@pytest.fixture
def exposed(cupy, monkeypatch, pytestconfig):
    """CuPy's pool rounds sizes up, which would hide a small overrun. With few blocks, a warp takes row after row."""
    if not pytestconfig.option.full_grids:
        monkeypatch.setattr("gpuoph._backends.cuda.kernels._most_blocks", lambda device: 2)
    with cupy.cuda.using_allocator(None):
        yield


@pytest.fixture
def plant(monkeypatch):
    """plant(old, new) changes the kernels' source for this test."""
    from gpuoph._backends.cuda import kernels

    def replace(old, new):
        source = kernels.source
        assert any(old in path.read_text() for path in kernels.FOLDER.glob("c[ou]*/**/*.*"))
        monkeypatch.setattr(kernels, "source", lambda name: source(name).replace(old, new))
        kernels.kernel.cache_clear()

    yield replace
    kernels.kernel.cache_clear()


@pytest.fixture(scope="session")
def public_data():
    folder = Path(os.environ.get("GPUOPH_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not (folder / "newsgroups.jsonl.gz").exists():
        pytest.skip("the public data sets are absent; GPUOPH_DATA names their folder")
    return folder


@pytest.fixture(scope="session")
def bare_python(tmp_path_factory):
    return bare.create(tmp_path_factory.mktemp("bare"))


@pytest.fixture
def needs_emulator():
    if reason := emulator.why_missing():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


class Outcome(NamedTuple):
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capsysbinary):
    """Runs the command in this process, in a temporary folder. `fails` is a part of the error that it must give."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_cli.signal, "signal", lambda *arguments: None)

    def run(*arguments, fails=None, may_fail=False, stdin=b""):
        monkeypatch.setattr(sys, "argv", ["gpuoph", *map(str, arguments)])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        before, status = set(os.listdir()), None
        try:
            _cli.main()
        except SystemExit as exit_:
            status = exit_.code
        out, err = (data.decode("utf-8", "replace") for data in capsysbinary.readouterr())
        if may_fail:
            err += str(status or "")
            assert "internal error" not in err
        elif fails is None:
            assert not status, err
        else:
            assert status
            assert fails in f"{err}{status}"
            assert ("internal error" in str(status)) == ("internal error" in fails)
            assert set(os.listdir()) == before
        return Outcome(out, err)

    return run


@pytest.fixture(scope="module")
def browser():
    from selenium import webdriver

    program, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not (program and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("this needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = "headless disable-gpu disable-background-networking disable-component-update disable-dev-shm-usage"
    for flag in (
        *flags.split(),
        "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        *["no-sandbox"] * (os.geteuid() == 0),
    ):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened
