"""benchmarks/gpu_report.py, on the emulator and with only the packages of a GPU machine."""

import gzip
import json
import os
import re
import signal
import subprocess
import sys
import time

import pytest

from tests.helpers import ROOT, documents, jsonl, python

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("needs_emulator")]
REPORT = ROOT / "benchmarks/gpu_report.py"
ON_THE_EMULATOR = "-m", "tests.emulator"

# Parts that go wrong, and the command with these in place of its own.
PLANTED = """
import os, time
from unittest import mock

def wrong(record):
    from gpuoph._backends import cuda
    from report import hashing

    def with_one_wrong_bit(sets, plan, limit, out, right=cuda.hash_unchecked):
        right(sets, plan, limit, out)
        out[-1, -1:] ^= 1

    with mock.patch.object(cuda, "hash_unchecked", with_one_wrong_bit):
        hashing.plain_rows(record)

def crashes(record):
    os.abort()

def sound(record):
    record.table(["Answer"], [[42]])

def is_slow(record):
    while True:
        print("still at work")
        time.sleep(0.05)

def hangs(record):
    record.state({"Process": os.getpid()})
    time.sleep(200)

if __name__ == "__main__":
    import gpu_report
    from report import plan

    limits = [argument.split("=") for argument in os.environ["PARTS"].split()]
    plan.WAVES = [[plan.Part(name, "right", f"planted:{name}", float(seconds))] for name, seconds in limits]
    gpu_report.main()
"""


def parts_in(folder):
    return json.loads((folder / "report.json").read_text())["parts"]


def statuses(folder):
    return {name: part["status"] for name, part in parts_in(folder).items()}


@pytest.fixture
def start(tmp_path):
    (tmp_path / "planted.py").write_text(PLANTED)
    started = []

    def start(parts, *flags):
        paths = os.pathsep.join(map(str, [ROOT, REPORT.parent, tmp_path]))
        command = [sys.executable, *ON_THE_EMULATOR, "planted.py", "--out", ".", *flags]
        environment = os.environ | {"PARTS": parts, "PYTHONPATH": paths}
        started.append(subprocess.Popen(command, cwd=tmp_path, env=environment, stderr=subprocess.PIPE, text=True))
        return started[-1]

    yield start
    for process in started:
        process.terminate()
        process.communicate()


@pytest.mark.timeout(900)
def test_all_of_it_at_a_tiny_size(bare_python, tmp_path):
    (tmp_path / "newsgroups.jsonl.gz").write_bytes(gzip.compress(jsonl(documents(500))))
    flags = "--tiny", "--minutes", 14, "--out", tmp_path
    python(*ON_THE_EMULATOR, REPORT, *flags, program=bare_python, GPUOPH_DATA=str(tmp_path))
    parts, text = parts_in(tmp_path), (tmp_path / "report.md").read_text()
    others = {name: status for name, status in statuses(tmp_path).items() if status != "passed"}
    absent = "pytorch", "scatter-reduce", "triton", "matrix-product", "signature-rivals"
    absent += "memcheck", "synccheck", "racecheck"
    assert others == dict.fromkeys(absent, "skipped")
    assert parts["triton"]["reason"] == "not installed: torch, triton"
    assert "no figure here is a GPU measurement" in text
    rows = [row for part in parts.values() for row in part["rows"]]
    assert {cell for row in rows for name, cell in row.items() if re.search(", ms|GB/s|%| over ", name)} == {None}
    assert len(re.findall(r"(\d+) of \1 checks agree with NumPy", text)) == 3
    timed = {name for row in rows for name in row.get("Kernels", "").split(", ")}
    in_parts_of_their_own = {"one_permutation", "k_permutation"}
    in_parts_of_their_own |= {row["Work"] for row in parts["learning"]["rows"]} - {"a whole fit"}
    assert {path.stem for path in ROOT.glob("kernels/cuda/*/*.cu")} - timed == in_parts_of_their_own


def test_it_fails_without_a_gpu(tmp_path):
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    result = subprocess.run([sys.executable, REPORT], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 1
    assert re.search("no usable GPU: .*(driver|device)", result.stderr)


def test_it_goes_on_after_a_wrong_result_a_crash_and_a_hang_and_then_fails(start, tmp_path):
    process = start("is_slow=0.2 wrong=20 crashes=20 hangs=0.1 sound=20")
    assert process.wait() == 1
    assert re.match(r"wrong: wrong result: .*; crashes: .* status -6; hangs: it hung", process.stderr.read())
    assert list(statuses(tmp_path).values()) == ["passed", "cut short", "FAILED", "FAILED", "FAILED", "passed"]


def test_an_interrupted_report_leaves_its_results_and_no_process(start, tmp_path):
    process = start("sound=20 hangs=20 crashes=20")
    while not ((tmp_path / "report.md").exists() and "- Process:" in (tmp_path / "report.md").read_text()):
        assert process.poll() is None
        time.sleep(0.05)
    assert re.search(r"Unfinished.*\| 42 \|", (tmp_path / "report.md").read_text(), re.S)
    process.send_signal(signal.SIGTERM)
    assert process.wait() == 1
    assert list(statuses(tmp_path).values()) == ["passed", "passed", "cut short", "not run"]
    with pytest.raises(ProcessLookupError):
        os.kill(parts_in(tmp_path)["hangs"]["facts"]["Process"], 0)


def test_what_does_not_fit_in_the_time_is_listed(start, tmp_path):
    assert "no part ran to its end" in start("is_slow=200 sound=20", "--minutes", "0.05").stderr.read()
    machine, endless, last = statuses(tmp_path).values()
    assert endless == "cut short" or (endless == "not run" and machine != "FAILED")  # where starting takes that long
    assert last == "not run"
