import time
from pathlib import Path

from gpuoph._cli import warming
from tests.helpers import documents, python, write_jsonl

REPORTING = "import sys; from gpuoph._cli import main; main(); print('numba' in sys.modules)"


def test_a_first_command_leaves_compiling_to_another_process(tmp_path, monkeypatch):
    write_jsonl(tmp_path / "a.jsonl", [" ".join([text] * 8) for text in documents(2500)])
    monkeypatch.setenv("GPUOPH_CACHE_DIR", str(tmp_path / "cache"))

    def compiles(output):
        return python("-c", REPORTING, "dedup", tmp_path / "a.jsonl", "-o", tmp_path / output) != "False\n"

    assert not compiles("first")
    deadline = time.monotonic() + 300
    while not warming.is_done():
        assert time.monotonic() < deadline
        time.sleep(0.2)
    assert not compiles("later")
    assert Path(tmp_path, "first").read_bytes() == Path(tmp_path, "later").read_bytes()
