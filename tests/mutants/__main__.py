"""Try a seeded sample of the changes, each in a process of its own, against the tests that cover it."""

import argparse
import collections
import faulthandler
import importlib.machinery
import multiprocessing
import multiprocessing.connection
import os
import random
import shutil
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

import pytest

from tests.emulator import engine
from tests.mutants.changes import BACK_END, KERNELS, ROOT, every_change

TESTS = ROOT / "tests/backends/cuda"
# The quickest to kill come first. Tests that plant faults of their own would only fail to find their lines.
FILES = "generated", "streams", "device_calls", "emulated", "planted", "text_and_search", "device"


class Coverage:
    """For each test: its time, the kernels that it launched, and the lines of the back end that it ran."""

    def __init__(self):
        self.tests, self._seen, run = {}, set(), engine.Launch.run

        def noted(launch, *arguments, **keywords):
            self._seen.add(launch.program.name)
            return run(launch, *arguments, **keywords)

        engine.Launch.run = noted

    def _trace(self, frame, event, argument):
        if frame.f_code.co_filename.startswith(str(BACK_END)):
            name = os.path.basename(frame.f_code.co_filename)
            self._seen |= {name, (name, frame.f_lineno)}
            return self._trace
        return None

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item):
        self._seen, start = set(), time.perf_counter()
        sys.settrace(self._trace), threading.settrace(self._trace)
        try:
            return (yield)
        finally:
            sys.settrace(None)
            self.tests[item.nodeid] = time.perf_counter() - start, self._seen


class Trial:
    def __init__(self, seconds):
        self._seconds, self.verdict = seconds, "survived"

    def pytest_collection_modifyitems(self, items):
        by_name = {item.nodeid: item for item in items}
        items[:] = [by_name[name] for name in self._seconds if name in by_name]

    def pytest_runtest_setup(self, item):
        signal.alarm(int(12 + 5 * self._seconds[item.nodeid]))  # which ends a kernel that never would

    def pytest_exception_interact(self, report):
        self.verdict = "does not compile" if "CompileException" in str(report.longrepr) else "killed"


def _pytest(names, plugin):
    files = dict.fromkeys(name.partition("::")[0] for name in names)
    options = (
        "-x",
        "-m",
        "cuda or emulated",
        "-k",
        "not fault_in and not fault_around and not planted_fault",
        "--tb=line",
        "-p",
        "no:cacheprovider",
        "-p",
        "no:faulthandler",
    )
    return pytest.main([*options, *files], [plugin])


def _plant(change, folder):
    if change.path.parent == BACK_END:
        loader, usual = importlib.machinery.SourceFileLoader, importlib.machinery.SourceFileLoader.get_code
        code = compile(change.source(), change.path, "exec")
        loader.get_code = lambda self, name: code if self.path == str(change.path) else usual(self, name)
        return
    from gpuoph._backends.cuda import kernels

    kernels.FOLDER = Path(shutil.copytree(KERNELS, Path(folder, "kernels")))
    (kernels.FOLDER / change.path.name).write_text(change.source())


def _covering(change, tests):
    """In the order in which to try them."""
    if change.path.parent == BACK_END:
        line = change.path.name, change.line
        wanted = {line if any(line in seen for _, seen in tests.values()) else change.path.name}
    else:
        from gpuoph._backends.cuda import kernels

        text = change.path.read_text()
        wanted = {path.stem for path in KERNELS.glob("*.cu") if text in kernels.source(path.stem)}
    return {name: seconds for name, (seconds, seen) in tests.items() if seen & wanted}


def _in_child(function, *arguments):
    """Forked, so that CuPy is imported only once. Returns the process, and the pipe that brings its result."""
    ours, theirs = multiprocessing.Pipe(duplex=False)

    def run():
        faulthandler.disable()
        for descriptor in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
        theirs.send(function(*arguments))

    (process := multiprocessing.get_context("fork").Process(target=run)).start()
    theirs.close()
    return ours, process


def _survey(files):
    status = _pytest([str(TESTS / f"test_{name}.py") for name in files], coverage := Coverage())
    return coverage.tests if status == 0 else f"this fails with no change: {list(coverage.tests)[-1:]}"


def _try(change, tests, folder):
    if not (seconds := _covering(change, tests)):
        return "survived"
    try:
        _plant(change, tempfile.mkdtemp(dir=folder))
    except SyntaxError:
        return "does not compile"
    status = _pytest(seconds, trial := Trial(seconds))
    return "killed" if status and trial.verdict == "survived" else trial.verdict


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", type=int, default=300, help="how many that compile")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="only files whose names have this")
    parser.add_argument("--tests", nargs="+", default=FILES, choices=FILES)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    changes = [change for change in every_change() if arguments.only in change.path.name]
    random.Random(arguments.seed).shuffle(changes)
    if isinstance(tests := _in_child(_survey, arguments.tests)[0].recv(), str):
        sys.exit(tests)
    print(f"{len(changes):,} changes, and {len(tests)} tests", flush=True)
    counts, running = collections.Counter(), {}
    with tempfile.TemporaryDirectory() as folder:
        os.environ["GPUOPH_TEST_FOLDER"] = os.environ["TMPDIR"] = tempfile.tempdir = folder
        os.environ["CUPY_CACHE_DIR"] = shutil.copytree(os.environ["CUPY_CACHE_DIR"], f"{folder}/cupy")
        while True:
            wanted = arguments.sample - counts["killed"] - counts["survived"]
            while changes and len(running) < min(arguments.jobs, wanted):
                pipe, process = _in_child(_try, change := changes.pop(), tests, folder)
                running[pipe] = process, change
            if not running:
                break
            for pipe in multiprocessing.connection.wait(running):
                try:
                    verdict = pipe.recv()
                except EOFError:  # it crashed or hung
                    verdict = "killed"
                process, change = running.pop(pipe)
                process.kill(), process.join()
                counts[verdict] += 1
                print(f"{verdict}: {change}", flush=True)
    print(f"Killed {counts['killed']} of {counts['killed'] + counts['survived']}")


if __name__ == "__main__":
    main()
