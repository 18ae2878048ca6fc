"""Left to guess, de-duplication never costs a row that differs, and every way of giving a table agrees."""

import csv
import datetime
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gpuoph
from tests.helpers import read_csv, sentence

A, B, C, D = map(sentence, range(4))
LONG = " ".join(map(sentence, range(10, 40)))


def write(name, rows):
    Path(name).parent.mkdir(exist_ok=True)
    if name.endswith(".parquet"):
        pq.write_table(pa.Table.from_pylist(rows), name)
    elif name.endswith(".csv"):
        with Path(name).open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
    else:
        Path(name).write_text("".join(json.dumps(row) + "\n" for row in rows))
    return Path(name)


def records_in(name):
    return [json.loads(line) for line in Path(name).read_text().splitlines()]


def forms(rows):
    values = [value for row in rows for value in row.values()]
    yield from (rows, pa.Table.from_pylist(rows), pd.DataFrame(rows), write("t.parquet", rows))
    if "b'" not in repr(rows):
        yield write("t.jsonl", rows)
    if not any(isinstance(value, list | dict | bytes) for value in values):
        yield write("t.csv", rows)


def kept(rows, backend="auto", **options):
    with warnings.catch_warnings(action="ignore", category=gpuoph.DataWarning):
        first, *others = (gpuoph.deduplicate(data, backend=backend, **options).keep.tolist() for data in forms(rows))
    assert all(other == first for other in others)
    return first


def chat(picture, question):
    parts = [{"type": "image", "image": picture, "text": None}, {"type": "text", "image": None, "text": question}]
    return {"messages": [{"role": "user", "content": parts}]}


DIFFERENT = {
    "a name and its coauthors": [{"person_name": name, "coauthors": A} for name in ("Ann Lee", "Bo Chen")],
    "a name of one word": [{"person_name": name, "coauthors": "Al Bell, Cy Dunn"} for name in ("Ann", "Bo")],
    "a translation's source": [{"source": source, "target": A} for source in (B, C)],
    "a short source": [{"source": source, "target": "banque"} for source in ("bank", "bench")],
    "a question on a passage": [{"context": LONG, "question": question} for question in ("Who is it?", "Why so?")],
    "an answer of one word": [{"question": LONG, "answer": answer} for answer in ("Paris", "Rome")],
    "a summary": [{"text": LONG, "summary": summary} for summary in (A, B)],
    "choices": [{"question": LONG, "choices": ["yes", other]} for other in ("no", "maybe")],
    "tests": [{"prompt": LONG, "code": LONG, "test_list": [test]} for test in ("assert f(1) == 2", "assert f(3) == 4")],
    "a picture's name": [{"image": name, "text": A} for name in ("1.jpg", "2.jpg")],
    "a picture's address": [{"url": f"http://localhost/{name}", "caption": A} for name in ("1.png", "2.png")],
    "a picture's bytes": [{"image": {"bytes": own, "path": None}, "text": A} for own in (b"\xff1", b"\xff2")],
    "bytes under any name": [{"blob": own, "text": A} for own in (b"\xff1", b"\xff2")],
    "sound": [{"audio": {"array": [0.5, last], "sampling_rate": 8}, "text": A} for last in (0.25, 0.75)],
    "a picture in a turn": [chat(name, LONG) for name in ("1.jpg", "2.jpg")],
    "questions on a picture": [chat("data:image/png;base64," + LONG.replace(" ", "/"), one) for one in (A, B)],
}


@pytest.mark.parametrize("rows", DIFFERENT.values(), ids=DIFFERENT)
def test_rows_that_differ_in_any_content_stay_and_their_copies_go(cli, host_backend, rows):
    bookkeeping = [
        {"id": f"r{n}", "date": f"3 May 202{n} 10:00 GMT", "author": f"Al {'XYZW'[n]}", "score": n} for n in range(4)
    ]
    rows = [row | more for row, more in zip(rows * 2, bookkeeping, strict=True)]
    assert kept(rows, host_backend) == [True, True, False, False]


@pytest.mark.parametrize("blank", [{}, {"body": None}])
def test_a_field_that_first_appears_late(cli, host_backend, blank):
    rows = [{"title": LONG} | blank] * 300 + [{"title": LONG, "body": body} for body in (A, B, A)]
    for data in (rows, write("late.jsonl", rows)):
        with warnings.catch_warnings(record=True, action="always") as said:
            assert np.flatnonzero(gpuoph.deduplicate(data, backend=host_backend).keep).tolist() == [0, 300, 301]
        assert blank or any("only later records have 'body'" in str(one.message) for one in said)


def test_two_files_with_the_same_columns_are_read_alike(cli):
    shared = {"premise": A, "hypothesis": B, "source": C}
    others = [{"premise": sentence(n), "hypothesis": sentence(n + 500), "source": "web"} for n in range(50, 350)]
    write("ours.jsonl", [shared, shared | {"source": D}])
    write("theirs.jsonl", [*others, shared])
    cli("dedup", "ours.jsonl", "--against", "theirs.jsonl", "-o", "kept.jsonl")
    assert records_in("kept.jsonl") == [shared | {"source": D}]


def test_so_are_files_that_differ_only_in_bookkeeping_and_order(cli):
    shared = {"premise": A, "hypothesis": B}
    write("ours.jsonl", [shared, {"premise": LONG, "hypothesis": C}])
    write("theirs.csv", [{"id": 1, "hypothesis": B, "premise": A}, {"id": 2, "hypothesis": LONG, "premise": D}])
    assert gpuoph.deduplicate_files("ours.jsonl", "kept.jsonl", against="theirs.csv").dropped == 1


@pytest.mark.parametrize(("command", "store"), [("index", "seen"), ("hash", "seen.parquet")])
def test_what_is_stored_remembers_its_columns(cli, command, store):
    write("old.jsonl", [{"text": A, "abstract": B}])
    write("new.jsonl", [{"text": C, "abstract": B}, {"text": A, "abstract": D}])
    cli(command, "old.jsonl", "--column", "abstract", "-o", store)
    said = cli("dedup", "new.jsonl", "--against", store, "-o", "kept.jsonl").err
    assert records_in("kept.jsonl") == [{"text": A, "abstract": D}]
    assert "under text rule 1" in said
    if command == "index":
        cli("search", store, "new.jsonl", "-o", "found.csv")
        assert [row["query"] for row in read_csv("found.csv")] == ["0"]


def test_each_side_has_its_own_flags(cli):
    Path("code").mkdir()
    for name, text in {"a.py": f"{A}\n{B}", "b.py": C}.items():
        Path("code", name).write_text(text)
    write("tests.jsonl", [{"task": "t1", "prompt": A}])
    flags = "--format", "document", "--against", "tests.jsonl", "--id-column", "task", "--report", "found.csv"
    cli("decontaminate", "code/", *flags, "-o", "clean/")
    assert [path.name for path in Path("clean").glob("*.py")] == ["b.py"]
    assert [row["item_id"] for row in read_csv("found.csv")] == ["t1"]
    write("data.jsonl", [{"key": "k1", "text": A}, {"key": "k2", "text": B}])
    Path("other.dat").write_text(f"9|{B}\n")
    flags = "--against-format", "csv", "--against-delimiter", "|", "--against-no-header", "--against-column", 2
    cli("dedup", "data.jsonl", "--id-column", "key", "--against", "other.dat", *flags, "-o", "kept.jsonl")
    assert records_in("kept.jsonl") == [{"key": "k1", "text": A}]


@pytest.mark.parametrize("flags", [[], ["--format", "jsonl"]])
def test_the_second_data_set_may_be_a_pipe(cli, flags):
    write("data.jsonl", [{"text": A}, {"text": B}])
    cli("dedup", "data.jsonl", *flags, "--against", "-", "-o", "kept.jsonl", stdin=json.dumps({"text": A}).encode())
    assert records_in("kept.jsonl") == [{"text": B}]


def test_the_summary_and_notes_say_what_was_not_compared(cli):
    write("a.jsonl", [{"text": A, "label": n % 2, "image": f"{n}.jpg", "year": 1} for n in range(3)])
    said = cli("dedup", "a.jsonl", "--column", "text", "-o", "kept.jsonl").err
    assert "column 'text', not hashed: 'label', 'image', 'year'" in said
    assert "1 dropped row has another 'label' than the kept one; --within label" in said
    assert "--within image" in said
    assert "note" not in cli("dedup", "a.jsonl", "--within", "label", "-o", "kept.jsonl").err


@pytest.mark.parametrize("kind", [int, bool, float])
def test_a_vector_of_zeros_and_ones_is_the_places_of_its_ones(cli, kind):
    vectors = (np.random.default_rng(0).random((20, 1024)) < 0.1).astype(kind)
    rows = [{"fingerprint": vector} for vector in [*vectors.tolist(), vectors[3].tolist()]]
    assert kept(rows, column="fingerprint") == [True] * 20 + [False]
    assert "places of its ones" in cli("dedup", "t.jsonl", "--column", "fingerprint", "-o", "kept.jsonl").err


def test_mistakes_in_python_get_a_warning(cli):
    with pytest.warns(gpuoph.DataWarning, match="WeightedHasher"):
        gpuoph.OnePermutationHasher().hash(np.random.default_rng(0).random((9, 30)))
    with pytest.warns(gpuoph.DataWarning, match="Files"):
        gpuoph.deduplicate([str(write(name, [{"text": A}])) for name in ("a.jsonl", "b.jsonl")])
    address = "http://localhost/" + "/".join(A.split() + B.split())
    for texts in (["CC(=O)N", "CC(=O)n"], [address + "?a=1", address + "?a=2"]):
        with pytest.warns(gpuoph.DataWarning, match="in symbols"):
            gpuoph.deduplicate(texts)


@pytest.mark.parametrize(
    ("low", "high"),
    [("2024/03/02", "2024/3/10"), ("999.5", "1,200.5"), ("13/01/2024", "02/25/2024"), ("9 March 2024", "Apr 1, 2024")],
)
def test_numbers_and_dates_as_people_type_them(low, high):
    rows = [{"text": A, "rank": low}, {"text": A, "rank": high}]
    assert gpuoph.deduplicate(rows, priority="rank").keep.tolist() == [False, True]
    with pytest.raises(ValueError, match="either number could be the month"):
        gpuoph.deduplicate([{"text": A, "rank": "02/03/2024"}], priority="rank")


def test_ids_that_start_again_each_day(cli):
    for day, text in enumerate((A, B)):
        write(f"{day}.jsonl", [{"id": 1, "text": text}])
    cli("index", "0.jsonl", "-o", "seen")
    cli("index", "1.jsonl", "-o", "seen", fails="--id-prefix")
    cli("index", "1.jsonl", "-o", "seen", "--id-prefix", "day1/")
    cli("search", "seen", "0.jsonl", "1.jsonl", "-o", "found.csv")
    found = [(row["key"], row["query_file"], row["query_record"]) for row in read_csv("found.csv")]
    assert found == [("1", "0.jsonl", "1"), ("day1/1", "1.jsonl", "1")]


def table(count=400):
    random = np.random.default_rng(0)
    return [
        {
            "text": sentence(int(random.integers(40))) + str(random.choice(["", "", "!", " more"])),
            "lang": [None, "en", "de"][random.integers(3)],
            "dump": int(random.integers(2)),
        }
        for _ in range(count)
    ]


@pytest.mark.parametrize("exhaustive", [False, True])
def test_within_is_each_class_on_its_own(cli, backend, exhaustive):
    rows = table(120)
    expected, classes = np.zeros(len(rows), bool), np.array([f"{row['lang']} {row['dump']}" for row in rows])
    for name in set(classes):
        own = np.flatnonzero(classes == name)
        expected[own] = gpuoph.deduplicate([rows[row]["text"].rstrip("!") for row in own]).keep
    assert kept(rows, backend, within=["lang", "dump"], exhaustive=exhaustive) == expected.tolist()
    left, right, _ = gpuoph.similar_pairs(rows, within=["lang", "dump"])
    assert len(left)
    assert (classes[left] == classes[right]).all()


@pytest.mark.parametrize("collides", [False, True])
@pytest.mark.parametrize("column", [["text"], ["lang"], ["dump"], ["text", "lang"]])
def test_identical_is_equality_of_values_whatever_the_hashes(cli, host_backend, monkeypatch, column, collides):
    if collides:
        monkeypatch.setattr(
            "gpuoph._jobs.stages.sign.digests", lambda texts, _: (np.diff(texts.offsets) > 0).astype("u8")
        )
    values = [tuple(row[name] for name in column) for row in table()]
    expected = [None in value or values.index(value) == row for row, value in enumerate(values)]
    assert kept(table(), host_backend, column=column, identical=True) == expected


def test_identical_tells_apart_what_only_looks_equal():
    texts = ["ab", "ab\0", "abcd", "abcd\0\0\0\0", "AB", "ab ", "ab", None, None]
    assert np.flatnonzero(~gpuoph.deduplicate(texts, identical=True).keep).tolist() == [6]
    noon = datetime.datetime(2030, 1, 1, 12)
    for rows in ([("a\nb", "c"), ("a", "b\nc")], [(b"\xff", noon), (b"\xfe", noon)], [([1, 2], 1), ([2, 1], 1)]):
        records = [{"x": x, "y": y} for x, y in rows * 2]
        for data in (records, pa.Table.from_pylist(records)):
            assert gpuoph.deduplicate(data, column=["x", "y"], identical=True).duplicate_of.tolist() == [-1, -1, 0, 1]
    with pytest.raises(ValueError, match="needs texts or columns"):
        gpuoph.deduplicate([[1], [1]], identical=True)
    with pytest.raises(ValueError, match="has no columns"):
        gpuoph.deduplicate([A, A], within="lang")


@pytest.mark.parametrize("cluster", [[], pytest.param(["--workers", 2], marks=pytest.mark.slow)])
@pytest.mark.parametrize(("suffix", "identical"), [("jsonl", False), ("parquet", True), ("csv", False)])
def test_kept_dropped_sizes_and_origins(cli, cluster, suffix, identical):
    if cluster and suffix == "csv":
        suffix, identical = "jsonl", True
    rows = [{"id": number} | row for number, row in enumerate(table())]
    names = [str(write(f"in/{part}.{suffix}", rows[100 * part : 100 * part + 100])) for part in range(4)]
    with warnings.catch_warnings(action="ignore"):
        expected = gpuoph.deduplicate(rows, within="lang", identical=identical)
    flags = "--within", "lang", "--cluster-size", "--dropped", "gone/", "--report", "report.csv"
    cli("dedup", "in", "-o", "out/", *flags, *["--identical"] * identical, *cluster)
    read = {"csv": pd.read_csv, "parquet": pd.read_parquet, "jsonl": lambda path: pd.DataFrame(records_in(path))}[
        suffix
    ]
    ours, gone = (pd.concat(map(read, sorted(Path(folder).glob(f"*.{suffix}")))) for folder in ("out", "gone"))
    assert ours["id"].tolist() == np.flatnonzero(expected.keep).tolist()
    assert gone["id"].tolist() == np.flatnonzero(~expected.keep).tolist()
    assert list(gone) == list(rows[0])
    assert ours["cluster_size"].tolist() == expected.cluster_size[expected.keep].tolist()
    assert expected.cluster_size.sum() == len(rows)
    for line in read_csv("report.csv"):
        for row, prefix in ((line["row"], ""), (line["duplicate_of"], "duplicate_of_")):
            assert 100 * names.index(line[f"{prefix}file"]) + int(line[f"{prefix}record"]) - 1 == int(row)


def test_the_commands_as_functions_and_neighbors_as_a_command(cli):
    write("a.jsonl", [{"id": f"r{n}", "text": text} for n, text in enumerate([A, B, A, f"{A} {C}"])])
    assert gpuoph.deduplicate_files("a.jsonl", "kept.jsonl", dropped="gone.jsonl") == gpuoph.Cleaned(4, 3, 1)
    assert [row["id"] for row in records_in("gone.jsonl")] == ["r2"]
    write("b.jsonl", [{"question": C}])
    assert gpuoph.decontaminate_files("a.jsonl", "clean.jsonl", against="b.jsonl").dropped == 1
    cli("neighbors", "a.jsonl", "-n", 1, "-o", "near.csv")
    assert [(row["query_id"], row["key"]) for row in read_csv("near.csv")] == [("r0", "r2"), ("r2", "r0"), ("r3", "r0")]
    cli("neighbors", "a.jsonl", "--queries", "b.jsonl", "-o", "near.csv")
    assert [(row["query"], row["key"]) for row in read_csv("near.csv")] == [("0", "r3")]
