"""Documents, web archives, partitions, wrappers, dialects and unreadable records."""

import gzip
import io
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from warcio.archiveiterator import ArchiveIterator
from warcio.warcwriter import WARCWriter

import gpuoph
from tests.helpers import files_in, write_files
from tests.helpers import sentence as s

HASHER = gpuoph.OnePermutationHasher(16)


def hashed(cli, *arguments):
    cli("hash", *arguments, "-o", "sig.parquet", "-k", 16)
    return gpuoph.load("sig.parquet").values.tolist()


def test_a_folder_of_documents(cli):
    letters = {
        name: "\n".join([*map(s, range(first, first + 5)), "Kind regards\n"]) for name, first in (("a", 0), ("b", 9))
    }
    stored = {
        "a.txt": letters["a"].encode(),
        "deep/b.txt.gz": gzip.compress(letters["b"].encode("utf-16")),
        "deep/c.txt": letters["a"].replace("\n", "\r\n").encode(),
        "empty.txt": b"",
    }
    write_files("in", stored)
    assert "--format document" in cli("dedup", "in", "-o", "lines.txt").err
    assert "Kept 3 of 4" in cli("dedup", "in", "--format", "document", "-o", "out", "--report", "report.csv").err
    assert files_in("out") == {name: data for name, data in stored.items() if name != "deep/c.txt"}
    assert Path("report.csv").read_text().endswith("in/deep/c.txt,in/a.txt,in/deep/c.txt,1,in/a.txt,1\n")

    write_files("in", {"0.txt": stored["a.txt"], "picture.png": bytes(range(256))})
    cli("dedup", "in", "--format", "document", "-o", "out", fails="picture.png")
    cli("dedup", "in", "--format", "document", "-o", "out", "--on-error", "drop")
    assert sorted(files_in("out")) == ["0.txt", "deep/b.txt.gz", "empty.txt"]


def wet(texts, compress):
    writer = WARCWriter(buffer := io.BytesIO(), gzip=compress)
    writer.write_record(writer.create_warcinfo_record("a.wet", {"software": "test"}))
    for number, text in enumerate(texts):
        payload = io.BytesIO(text.encode())
        writer.write_record(writer.create_warc_record(f"http://x/{number}", "conversion", payload, len(text.encode())))
    return buffer.getvalue()


@pytest.mark.parametrize("name", ["a.warc.wet", "a.warc.wet.gz"])
def test_a_wet_file(cli, name):
    texts = [f"{s(0)}\nHome\n", f"{s(1)} é\r\n\r\nWARC/1.0\nHome\n", f"{s(0)}\nHome\n", ""]
    Path(name).write_bytes(data := wet(texts, name.endswith("gz")))
    assert hashed(cli, name) == HASHER.hash_text(texts).values.tolist()
    cli("dedup", name, "-o", f"kept-{name}")
    with open(f"kept-{name}", "rb") as file:
        found = [(one.rec_type, one.content_stream().read()) for one in ArchiveIterator(file, check_digests="raise")]
    assert [kind for kind, _ in found] == ["warcinfo"] + ["conversion"] * 3
    assert [text.decode() for _, text in found[1:]] == [texts[0], texts[1], ""]
    for cut in (len(data) // 2, len(data) - 150):
        Path(name).write_bytes(data[:cut])
        cli("hash", name, "-o", "cut.parquet", fails=name)


def test_partition_columns_survive(cli):
    for folder, text in (
        ("lang=en/year=2020/code=007", s(0)),
        ("lang=d%C3%A9/year=__HIVE_DEFAULT_PARTITION__/code=1", s(1)),
    ):
        Path("in", folder).mkdir(parents=True)
        pq.write_table(pa.table({"text": [text, text]}), f"in/{folder}/0.parquet")
    cli("dedup", "in", "-o", "kept.parquet")
    assert pq.read_table("kept.parquet").to_pylist() == [
        {"text": s(1), "lang": "dé", "year": None, "code": "1"},
        {"text": s(0), "lang": "en", "year": 2020, "code": "007"},
    ]


def test_shards_with_compatible_schemas(cli):
    shards = [
        pa.table({"n": pa.nulls(1), "text": pa.nulls(1), "tag": pa.nulls(1)}),
        pa.table({"text": [s(0)], "n": pa.array([1], pa.int32()), "tag": pa.array(["a"]).dictionary_encode()}),
        pa.table({"n": [2**40], "tag": ["b"], "text": pa.array([s(1)], pa.large_string()), "more": [[1.5]]}),
    ]
    for number, shard in enumerate(shards):
        pq.write_table(shard, f"{number}.parquet")
    cli("dedup", "0.parquet", "1.parquet", "2.parquet", "-o", "kept.parquet")
    blank = dict.fromkeys(("n", "text", "tag", "more"))
    assert pq.read_table("kept.parquet").to_pylist() == [blank | shard.to_pylist()[0] for shard in shards]

    pq.write_table(pa.table({"text": [s(2)], "n": ["x"]}), "3.parquet")
    cli("dedup", "2.parquet", "3.parquet", "-o", "no.parquet", fails="cannot be written as one file")
    pq.write_table(pa.table({"text": [s(2)], "n": [2**60 + 1]}), "3.parquet")
    pq.write_table(pa.table({"text": [s(3)], "n": [0.5]}), "4.parquet")
    cli("dedup", "3.parquet", "4.parquet", "-o", "no.parquet", fails="column 'n' cannot be joined")


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("flags", [[], ["--column", "text"]])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda rows: {"version": 2, "data": rows},
        lambda rows: {"message": "ok", "result": {"tags": [1], "posts": rows, "n": 3}, "z": {"é": "]"}},
        lambda rows: {"licenses": [{"name": "x"}], "rows": rows},
    ],
)
def test_wrapped_records(cli, wrap, indent, flags):
    rows = [{"text": s(0)}, {"text": s(0)}, {"text": s(1)}]
    Path("a.json").write_text(json.dumps(wrap(rows), indent=indent))
    assert "Kept 2 of 3" in cli("dedup", "a.json", "-o", "kept.json", *flags).err
    assert Path("kept.json").read_text() == json.dumps(wrap(rows[1:]), indent=indent) + "\n"


def test_what_is_a_wrapper_and_what_is_a_record(cli, monkeypatch):
    rows = [{"text": s(row)} for row in range(3)]
    Path("a.json").write_text(json.dumps({"train": rows, "test": rows[:1]}))
    cli("hash", "a.json", "-o", "x", fails="several lists of records, 'train', 'test'")
    assert len(hashed(cli, "a.json", "--column", "train.text")) == 3
    Path("a.json").write_text(json.dumps({"text": [s(0), s(1)], "label": [0, 1]}))
    cli("hash", "a.json", "-o", "x", fails="a list of values for each column")
    for record in ({"text": s(9), "comments": rows}, {"messages": [{"role": "user", "content": s(0)}] * 2}):
        Path("a.json").write_text(json.dumps(record))
        assert len(hashed(cli, "a.json")) == 1
    monkeypatch.setattr("gpuoph._readers.formats.json.wrappers._SURELY_RECORDS", 100)
    Path("a.json").write_text(json.dumps({"data": rows * 3000, "end": 1}))
    assert len(hashed(cli, "a.json")) == 9000


@pytest.mark.parametrize(
    ("text", "rows", "kept"),
    [
        ("1:0.5 3:1\n-1:2 4:1\n1:3 3:1\n", [[3], [4], [3]], "1:0.5 3:1\n-1:2 4:1\n"),
        ("1:0.5 0:1 3:1\n0:2 4:1\n", [[0, 3], [4]], None),
        ("3 10 4\n1,2 2:1\n0 5:1\n3 2:1\n", [[2], [5], [2]], "2 10 4\n1,2 2:1\n0 5:1\n"),
        ("3, 4 2:1\n1, 2, 3 5:1\n", [[2], [5]], None),
        ("2:0.5 3:1\n7:2 9:1\n", [[2, 3], [7, 9]], None),
    ],
)
def test_svmlight_dialects(cli, host_backend, text, rows, kept):
    Path("a").write_text(text)
    assert hashed(cli, "a", "--backend", host_backend) == HASHER.hash(rows).values.tolist()
    assert "note" not in cli("dedup", "a", "-o", "kept").err
    assert Path("kept").read_text() == (kept or text)


def test_a_weight_that_could_be_a_feature(cli):
    Path("a").write_text("1:0.5 3:1\n0:2 4:1\n")
    assert "--format svmlight-weights" in cli("hash", "a", "-o", "x").err
    assert hashed(cli, "a", "--format", "svmlight-weights") == HASHER.hash([[3], [4]]).values.tolist()


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("milk bread eggs\n\n7 tea\n", [["milk", "bread", "eggs"], [], [7, "tea"]]),
        ("whole milk, café\r\nsoda,,\r\n", [["whole milk", "café"], ["soda"]]),
    ],
)
def test_baskets_of_words(cli, text, rows):
    Path("a").write_bytes(text.encode())
    assert hashed(cli, "a", "--format", "sets") == HASHER.hash(rows).values.tolist()


BROKEN = {
    "a.jsonl": (
        b"",
        lambda i: json.dumps({"id": i, "text": f"{s(i)} é"}, ensure_ascii=False),
        [b'{"text": "cu', b'{"text": "\xff"}', b'{"text": [1]}'],
    ),
    "lists.jsonl": (b"", lambda i: json.dumps([i, i + 5000]), [b'"a text"', b"[1.5]", b"7"]),
    "a.svm": (b"", lambda i: f"1 {i}:1 {i + 5000}:2", [b"1 3:", b"x 1:1", b"1 -2:1"]),
    "a.dat": (b"", lambda i: f"{i} {i + 5000}", [b"1 x", b"--1", b"1.5"]),
    "a.csv": (b"id,text\n", lambda i: f"{i},{s(i)} é", [b'1,"a"b', b"2,\xff", b'3,"c" d']),
    "a.txt": (b"", lambda i: f"{s(i)} é", [b"\xff", b"a \xc3", b"\xfe b"]),
}


@pytest.mark.parametrize("name", BROKEN)
def test_unreadable_records(cli, name):
    header, line, bad = BROKEN[name]
    good = [line(row).encode() + b"\n" for row in range(1000)]
    broken = [text + b"\n" for text in bad]
    lines = [header, *good[:500], broken[0], *good[500:], good[0], *broken[1:], broken[0]]
    Path(name).write_bytes(b"".join(lines))
    cli("dedup", name, "-o", "kept", fails="--encoding" if name in ("a.txt", "a.csv", "a.jsonl") else "--on-error keep")
    for choice, expected in (("keep", [*lines[:1002], *lines[1003:]]), ("drop", [header, *good])):
        err = cli("dedup", name, "-o", f"kept-{name}", "--on-error", choice).err
        assert Path(f"kept-{name}").read_bytes() == b"".join(expected)
        assert "4 unreadable records" in err
        assert f"{name}, line {501 + bool(header)}:" in err
        assert len(hashed(cli, name, "--on-error", choice)) == (1005 if choice == "keep" else 1001)


def test_the_default_error_names_the_way_out(cli):
    Path("a.jsonl").write_text('{"text": "a"}\n{"text": "b\n')
    cli("hash", "a.jsonl", "-o", "x", fails="line 2: invalid JSON: Unterminated string starting at; --on-error keep or")
