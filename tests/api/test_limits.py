"""Refusals are quick and name the cause, and the program that hosts us is left as it was."""

import inspect
import unicodedata
from pathlib import Path

import numpy as np
import pytest

import gpuoph
from tests.helpers import peak_megabytes, python, sentence, write_jsonl

HASH = "import gpuoph; gpuoph.OnePermutationHasher(4, backend='cpu').hash([[1, 2]])"


@pytest.mark.parametrize("line", [b"a few words\n", b"no line ends "])
def test_a_huge_cell_is_refused_in_bounded_memory(tmp_path, line):
    with open(tmp_path / "a.csv", "wb") as file:
        file.writelines([b'id,text\n1,"', *[line * (2**20 // len(line))] * 300, b'"\n'])
    megabytes, said = peak_megabytes("dedup", tmp_path / "a.csv", "-o", tmp_path / "b.csv", status=1)
    assert "line 2" in said
    assert "over the limit of 256 MiB" in said
    assert megabytes < 800


def test_a_matrix_that_claims_billions_of_rows(cli):
    Path("a.mtx").write_text("%%MatrixMarket matrix coordinate real general\n3000000000 5 1\n1 1 1\n")
    cli("hash", "a.mtx", "-o", "sig.parquet", fails="claims 3,000,000,000 rows")


def test_many_marks_on_one_letter(host_backend):
    """At a million, quadratic time would be hours."""
    marks = np.random.default_rng(0).choice(list("\u0301\u0316\u0327\u05b0\u0345\u0300"), 10**6).tolist()
    hasher = gpuoph.OnePermutationHasher(64, backend=host_backend)
    for count, ordered in ((300, None), (10**6, "".join(sorted(marks, key=unicodedata.combining)))):
        text = "a" + "".join(marks[:count])
        values = hasher.hash_text(
            [text, "a" + ordered if ordered else unicodedata.normalize("NFC", text)], unit="char"
        ).values
        assert np.array_equal(*values)


def test_marks_stay_in_their_cell_of_the_review_page(cli):
    write_jsonl("a.jsonl", [f"{sentence(0)} z" + "\u0301" * 5000] * 2)
    cli("dedup", "a.jsonl", "-o", "b.jsonl", "--review", "review.html")
    assert "z\u0301" in Path("review.html").read_text()
    assert "\u0301" * 9 not in Path("review.html").read_text()


def test_the_host_program_is_not_disturbed(tmp_path):
    (tmp_path / "a.csv").write_text("text\n" + "word " * 50_000)
    script = f"""
import csv, pathlib, threading, time, gpuoph
limit = csv.field_size_limit()
gpuoph.deduplicate(pathlib.Path({str(tmp_path)!r}, "a.csv"))
for n_threads in range(2, 12):
    gpuoph.OnePermutationHasher(n_threads=n_threads).hash_text(["word " * 100_000] * 24)
deadline = time.time() + 10
while threading.active_count() > 12 and time.time() < deadline:
    time.sleep(0.01)
print(csv.field_size_limit() == limit, threading.active_count() <= 12)
"""
    assert python("-c", script) == "True True\n"


def test_every_public_name_shows_its_source():
    for name in set(gpuoph.__all__) - {"EMPTY", "estimators", "theory"}:
        assert name in inspect.getsource(getattr(gpuoph, name))


def test_our_own_bug_is_not_blamed_on_the_input(cli, monkeypatch):
    from gpuoph._backends import reference

    write_jsonl("a.jsonl", ["x"])
    monkeypatch.setattr(reference, "shingle", lambda *arguments: int("planted"))
    arguments = "dedup", "a.jsonl", "-o", "b.jsonl", "--backend", "numpy"
    assert "Traceback" not in cli(*arguments, fails="internal error: ValueError").err
    assert "Traceback" in cli(*arguments, "--debug", fails="internal error: ValueError").err
