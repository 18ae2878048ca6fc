"""A file saved another way gives the same signatures as a clean one, or an error that says why not."""

import bz2
import csv
import gzip
import io
import json
import lzma
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse as sp

import gpuoph
from gpuoph._io import decoding
from gpuoph._readers.formats import matrices
from gpuoph._readers.formats.arrow import columnar
from gpuoph._readers.formats.csv import reader as csv_reader
from gpuoph._readers.formats.json import cursor as json_cursor
from gpuoph._readers.formats.json import reader as json_reader

TEXTS = ["Le café, c'est “très” bon; n'est-ce pas", 'She said "no", and left the room', "a third one, quite short"]
TEXTS.append(TEXTS[0])
ROWS = [[1, 5, 7], [2, 5], [3, 4, 9], [1, 5, 7]]
MATRIX = sp.csr_array(([1.5] * 11, np.concatenate(ROWS), [0, 3, 5, 8, 11]))


def table(header=("id", "text"), delimiter=",", newline="\n", texts=TEXTS):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=newline).writerows([header, *enumerate(texts)])
    return text.getvalue()


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def parquet(**columns):
    return written(lambda file: pq.write_table(pa.table(columns), file))


def lines(items):
    return "".join(f"{item}\n" for item in items)


RECORDS = [{"id": row, "Text": text, "extra": [None, 1, "x", {}][row]} for row, text in enumerate(TEXTS)]
JSONL = lines(json.dumps(record, ensure_ascii=False) for record in RECORDS)
SVMLIGHT = lines("1 " + " ".join(f"{id_}:0.5" for id_ in row) for row in ROWS)
TEXT_FILES = {
    "a.jsonl": JSONL,
    "jsonl": JSONL,
    "blank.jsonl": "\n" + JSONL.replace("\n", "\n \n"),
    "nested.jsonl": lines(json.dumps({"post": {"title": "x", "words": text}}) for text in TEXTS),
    "strings.jsonl": lines(map(json.dumps, TEXTS)),
    "lines.json": JSONL,
    "a.json": json.dumps(RECORDS),
    "indented": json.dumps(RECORDS, indent=2, ensure_ascii=False),
    "strings.json": json.dumps(TEXTS),
    "run.json": lines(json.dumps(record, indent=1) for record in RECORDS),
    "a.csv": table(),
    "csv": table(),
    "a.tsv": table(delimiter="\t"),
    "semicolons.csv": table((" ID", "TEXT "), ";"),
    "excel.csv": "sep=;\n" + table(delimiter=";"),
    "obvious.csv": table(("v1", "v2")),
    "title.csv": "Export of 2026, all rows\n\n" + table(),
    "padded-title.csv": "Export,\n,\n" + table(),
    "blank.csv": table().replace("\n", "\n\n,\n"),
    "ragged.csv": table(("id", "text", "note")).replace('short"\n', 'short",x,y,z\n'),
    "breaks.csv": table(texts=[text.replace(" ", "\n", 1) for text in TEXTS]),
    "one-column.csv": lines(["text", *TEXTS]),
    "a.txt": lines(TEXTS),
}
SET_FILES = {
    "svmlight": SVMLIGHT,
    "untidy.txt": "# 9:9\n1 7:1 1:1 5:1 7:1 3:0 # 9:9\n\n1,2\tqid:3\t2:1\t5:-1e3\n3:1 4:1 9:1\n-1 1:1 5:1 7:1\n",
    "a.dat": lines(" ".join(map(str, row)) + " " for row in ROWS),
    "lists.jsonl": lines(ROWS),
    "items.jsonl": lines(json.dumps({"items": row}) for row in ROWS),
    "a.mtx": written(lambda file: scipy.io.mmwrite(file, MATRIX)).decode(),
}
BINARY_FILES = {
    "texts.parquet": parquet(id=range(4), body=TEXTS, extra=[[1], None, [], [2]]),
    "texts-in-a-dictionary": parquet(anything=pa.array(TEXTS).dictionary_encode(), number=range(4)),
    "sets.parquet": parquet(tokens=ROWS),
    "csr.npz": written(lambda file: sp.save_npz(file, MATRIX)),
    "csc": written(lambda file: sp.save_npz(file, MATRIX.tocsc(), compressed=False)),
    "coo.npz": written(lambda file: sp.save_npz(file, MATRIX.tocoo())),
}
SAVINGS = {
    "plain": str.encode,
    "no final newline": lambda text: text.rstrip("\n").encode(),
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
}
COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", True),
}


def hashed(cli, *arguments, **options):
    cli("hash", *arguments, "-o", "out.parquet", "-k", 16, **options)
    return gpuoph.load("out.parquet").values.tolist()


def expected(name):
    hasher = gpuoph.OnePermutationHasher(16)
    return (
        hasher.hash_text(TEXTS) if name in TEXT_FILES or name.startswith("texts") else hasher.hash(ROWS)
    ).values.tolist()


def check_hash_and_dedup(cli, name, data, suffix=""):
    Path(name + suffix).write_bytes(data)
    assert hashed(cli, name + suffix) == expected(name)
    cli("dedup", name + suffix, "-o", f"kept-{name}{suffix}")
    assert hashed(cli, f"kept-{name}{suffix}") == expected(name)[:3]


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("name", TEXT_FILES | SET_FILES)
def test_text_formats_however_saved(cli, name, saving):
    check_hash_and_dedup(cli, name, SAVINGS[saving]((TEXT_FILES | SET_FILES)[name]))


@pytest.mark.parametrize("name", TEXT_FILES | SET_FILES | BINARY_FILES)
def test_small_blocks_and_standard_input(cli, name, monkeypatch):
    for module, size in (
        (decoding, "BLOCK"),
        (decoding, "_PLAIN_BLOCK"),
        (json_reader, "BLOCK"),
        (json_cursor, "BLOCK"),
        (csv_reader, "BLOCK"),
    ):
        monkeypatch.setattr(module, size, 51)
    monkeypatch.setattr(matrices, "_PIECE", 3)
    monkeypatch.setattr(columnar, "BLOCK", 32)
    data = BINARY_FILES.get(name) or (TEXT_FILES | SET_FILES)[name].encode()
    check_hash_and_dedup(cli, name, data)
    if name not in (
        "strings.jsonl",
        "title.csv",
        "obvious.csv",
        "one-column.csv",
    ):  # without their names these could be plain text
        assert hashed(cli, "-", stdin=data) == expected(name)


@pytest.mark.parametrize("codec", COMPRESSORS)
@pytest.mark.parametrize("name", ["a.jsonl", "a.csv", "svmlight", "a.mtx", "texts.parquet", "csr.npz"])
def test_compression(cli, name, codec):
    data = COMPRESSORS[codec](BINARY_FILES.get(name) or (TEXT_FILES | SET_FILES)[name].encode())
    check_hash_and_dedup(cli, name, data, f".{codec}")
    assert Path(f"kept-{name}.{codec}").read_bytes()[:2] == data[:2]
    assert hashed(cli, "-", stdin=data) == expected(name)
    Path(name).write_bytes(data[:-12])
    cli("hash", name, "-o", "cut.parquet", fails="truncated or damaged")


def test_several_files_and_folders(cli):
    Path("folder/deeper").mkdir(parents=True)
    for name, text in {
        "folder/2.csv": table(),
        "folder/deeper/1.jsonl": JSONL,
        "folder/_SUCCESS": "",
        "folder/.hidden": "x",
        "empty": "",
    }.items():
        Path(name).write_text(text)
    assert hashed(cli, "empty", "folder", "folder/2.csv") == 3 * expected("a.csv")
    cli("dedup", "folder", "-o", "kept", fails="cannot be written as one file")
    Path("sets").write_text(SVMLIGHT)
    cli("hash", "folder", "sets", "-o", "x", fails="holds texts but sets")


def test_dedup_joins_tables_under_one_header_and_changes_no_byte(cli):
    Path("a.csv").write_bytes(b'id;text\r\n1;"caf\xe9\r\nau lait"\r\n2;tea')
    Path("b.csv").write_bytes(b"id;text\r\n3;TEA\r\n4;milk\r\n")
    cli("dedup", "a.csv", "b.csv", "-o", "kept.csv")
    assert Path("kept.csv").read_bytes() == b'id;text\r\n1;"caf\xe9\r\nau lait"\r\n2;tea\n4;milk\r\n'


def test_dedup_keeps_every_parquet_field(cli):
    frame = pd.DataFrame(
        {"text": TEXTS, "when": pd.date_range("2026", periods=4, tz="UTC"), "kind": pd.Categorical(list("abca"))}
    )
    frame.to_parquet("a.parquet")
    cli("dedup", "a.parquet", "-o", "kept.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet("kept.parquet"), frame[:3])


def test_fields_whose_type_varies_or_that_are_absent(cli):
    Path("a.jsonl").write_text(
        lines(['{"id": 1, "text": 42}', '{"id": "b", "text": null}', '{"text": "x"}', '{"id": 4}'])
    )
    assert "1 records lack 'text'" in cli("hash", "a.jsonl", "-o", "out.parquet").err
    assert np.array_equal(
        gpuoph.load("out.parquet").values, gpuoph.OnePermutationHasher().hash_text(["42", "", "x", ""]).values
    )
    assert pq.read_table("out.parquet")["id"].to_pylist() == ["1", "b", "", "4"]


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl", "a.json", "a.txt"])
def test_a_very_long_record(cli, name):
    texts = ["short", "many words é " * 400_000, "end"]
    contents = {
        "a.csv": table(texts=texts),
        "a.jsonl": lines(map(json.dumps, texts)),
        "a.json": json.dumps(texts),
        "a.txt": lines(texts),
    }
    Path(name).write_text(contents[name])
    assert hashed(cli, name) == gpuoph.OnePermutationHasher(16).hash_text(texts).values.tolist()


def test_the_base_of_ids_is_never_guessed(cli):
    Path("a").write_text("1 0:1 5:1\n1 5:1\n")
    Path("b").write_text("1 5:1\n")
    Path("c").write_text("1 6:1\n")
    assert hashed(cli, "a")[1:] == hashed(cli, "b") == hashed(cli, "c", "--one-based")
    cli("hash", "a", "--one-based", "-o", "x", fails="a, line 1: the id in '0:1' is 0")


@pytest.mark.parametrize(
    ("name", "data", "cause", "settled_by"),
    [
        (
            "a.csv",
            "english,german\nwho is it,wer ist es\n",
            "--column with one of 'english', 'german'",
            ["--column", "GERMAN"],
        ),
        ("a.csv", "1,it is me, is it not? It is.\n2,b,c\n", "--no-header", ["--no-header", "--column", 2]),
        ("a.csv", "see you\nat ten\n", "'see you' does not look like", ["--no-header", "--column", 1]),
        ("a.tsv", 'id\ttext\n1\t"never closed\n2\tb\n', "line 2: a quote is never closed", ["--no-quotes"]),
        ("a.txt", "привет мир\n".encode("cp1251"), "--encoding", ["--encoding", "cp1251"]),
        (
            "a.txt",
            "1 2\n3 4\nfive\n",
            "line 3: the id in 'five' is not a whole number (read as sets",
            ["--format", "text"],
        ),
        ("a.jsonl", '{"text": "a"}\n\n{"text": \n', "a.jsonl, line 3: invalid JSON", None),
        ("a.jsonl", '{"text": "a"}\n{"text": "b"} x\n', "line 2: invalid JSON", None),
        ("a.jsonl", '{"text": "a"}\n{"text": ["b"]}\n', "line 2: found a list among texts", None),
        ("a.jsonl", '{"text": "a", "b": ' + "[" * 300 + "]" * 300 + "}\n", "limit of 200 levels", None),
        ("a.json", "[" * 100_000, "limit of 200 levels", None),
        ("a.json", '[{"text": "a"},\n{"text": "b"}', "line 2: invalid JSON", None),
        ("a.mtx", "%%MatrixMarket matrix coordinate real general\n2 2 1\n3 1 1\n", "invalid Matrix Market", None),
        ("a.npz", written(lambda file: np.savez(file, x=[1])), "not a sparse matrix", None),
        ("a.npz", BINARY_FILES["csr.npz"][:-30], "truncated or damaged", None),
        ("a.parquet", BINARY_FILES["sets.parquet"][:-30], "truncated or damaged", None),
        ("a.png", bytes(range(256)), "binary data", None),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_an_unclear_or_broken_file_names_its_cause(cli, name, data, cause, settled_by):
    Path(name).write_bytes(data if isinstance(data, bytes) else data.encode())
    cli("hash", name, "-o", "out.parquet", fails=cause)
    if settled_by:
        assert hashed(cli, name, *settled_by)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 3:", "the value in '3:' is missing"),
        ("1 -3:1", "the id in '-3:1' is negative"),
        ("1 x:1", "the id in 'x:1' is not a whole"),
    ],
)
@pytest.mark.parametrize("good_lines", [0, 300_000])
def test_broken_svmlight(cli, line, cause, good_lines):
    Path("bad").write_text("1 2:1 3:1 4:1\n" * good_lines + line + "\n")
    cli("hash", "bad", "-o", "out.parquet", "-k", 4, fails=f"bad, line {good_lines + 1}: {cause}")


def test_one_endless_line_is_refused(cli):
    Path("bomb.txt.gz").write_bytes(gzip.compress(b"a" * 2**24) * 64)
    cli("hash", "bomb.txt.gz", "-o", "out.parquet", fails="line 1: the line is over the limit of 256 MiB")
