"""Tests marked `cuda` run here if a device is present. Otherwise test_on_emulator.py runs them in another process."""

import fcntl
import io
import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import hypothesis
import pytest

from gpuoph import _backends, _cli
from tests import emulator
from tests.helpers import ROOT

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
hypothesis.settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    absent = {"cuda": _backends.why_missing("cuda"), "emulated": emulator.cuda is None}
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


@pytest.fixture(scope="session")
def public_data():
    folder = Path(os.environ.get("GPUOPH_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not (folder / "newsgroups.jsonl.gz").exists():
        pytest.skip("the public data sets are absent; GPUOPH_DATA names their folder")
    return folder


@pytest.fixture
def needs_emulator():
    if reason := emulator.why_missing():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture
def ten_gigabytes():
    """Such tests take turns."""
    if os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") < 15e9:
        pytest.skip("this needs a machine with 16 GB")
    with open(Path(tempfile.gettempdir(), f"gpuoph-tests-{os.getuid()}.lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


class Outcome(NamedTuple):
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capsysbinary):
    """Runs the command in this process, in a temporary folder. `fails` is a part of the error that it must give."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_cli.signal, "signal", lambda *arguments: None)

    def run(*arguments, fails=None, stdin=b""):
        monkeypatch.setattr(sys, "argv", ["gpuoph", *map(str, arguments)])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        before, status = set(os.listdir()), None
        try:
            _cli.main()
        except SystemExit as exit_:
            status = exit_.code
        out, err = (data.decode("utf-8", "replace") for data in capsysbinary.readouterr())
        if fails is None:
            assert not status, err
        else:
            assert status
            assert fails in f"{err}{status}"
            assert set(os.listdir()) == before
        return Outcome(out, err)

    return run
