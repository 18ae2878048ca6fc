"""When a command compiles."""

import subprocess
import sys

import pytest

from tests.helpers import documents, write_jsonl

MAIN = "from gpuoph._cli import main; main()"


@pytest.mark.slow
def test_a_modest_job_compiles_when_it_is_repeated_and_says_so(tmp_path, monkeypatch):
    write_jsonl(tmp_path / "a.jsonl", [" ".join([text] * 8) for text in documents(2500)])
    monkeypatch.setenv("GPUOPH_CACHE_DIR", str(tmp_path / "cache"))

    def compiles(output):
        command = [sys.executable, "-c", MAIN, "dedup", "a.jsonl", "-o", output]
        return "compiling" in subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr

    assert list(map(compiles, "123")) == [False, True, False]
    assert len({(tmp_path / output).read_bytes() for output in "123"}) == 1
