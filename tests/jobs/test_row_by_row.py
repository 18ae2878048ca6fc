"""Whether one row duplicates another is judged from those two rows."""

import json
import uuid
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gpuoph
from tests.helpers import read_csv, sentence
from tests.jobs.test_what_is_compared import LONG, A, B, records_in, write

pytestmark = [pytest.mark.usefixtures("cli"), pytest.mark.filterwarnings("ignore:guessed what", "ignore:only later")]


def chat(question, system=None):
    turns = [{"role": "system", "content": system}] * bool(system)
    return {"messages": [*turns, {"role": "user", "content": question}]}


CHATS = [chat(sentence(100 + n)) for n in range(250)] + [chat(sentence(1000 + n), LONG) for n in range(60)]


@pytest.mark.parametrize("column", [None, "messages", "messages.content"])
@pytest.mark.parametrize("step", [1, -1])
def test_a_long_system_prompt_makes_no_duplicates(host_backend, column, step):
    late_system = {"messages": chat(A, LONG)["messages"][::-1]}
    rows = [*CHATS[::step], CHATS[-1], chat(sentence(1000), B), late_system, late_system]
    for data in (rows, pa.Table.from_pylist(rows), write("a.jsonl", rows)):
        keep = gpuoph.deduplicate(data, column=column, backend=host_backend).keep
        assert np.flatnonzero(~keep).tolist() == [310, 313]


def test_nor_against_an_index_that_holds_it(cli):
    write("old.jsonl", CHATS[:280])
    write("new.jsonl", CHATS[279:])
    cli("index", "old.jsonl", "-o", "seen")
    cli("dedup", "new.jsonl", "--against", "seen", "-o", "kept.jsonl")
    assert records_in("kept.jsonl") == CHATS[280:]


def mixed_rows(random):
    """Most are plain, so that a sample may or may not show the others."""
    rows = [{"question": sentence(n), "answer": sentence(n + 900)} for n in range(400)]
    for _ in range(60):
        question, answer = (sentence(random.integers(4)) + random.choice(["", " too"]) for _ in range(2))
        kinds = [
            {"question": LONG, "answer": answer},
            {"question": question, "answer": LONG + random.choice(["", " too"])},
            {"question": LONG[:400] + random.choice(["", " too"]), "answer": LONG[-400:]},
            {"question": question, "answer": answer, "context": LONG},
            {"question": question, "answer": answer, "system": LONG},
        ]
        rows.append(kinds[random.integers(len(kinds))])
    return rows


@pytest.mark.parametrize("threshold", [0.5, 0.8])
@pytest.mark.parametrize("seed", range(2))
def test_shuffling_rows_or_files_changes_no_pair(seed, threshold):
    random, found = np.random.default_rng(seed), []
    rows = mixed_rows(random)
    for number, order in enumerate(
        [np.arange(460), np.arange(460)[::-1], *(random.permutation(460) for _ in range(2))]
    ):
        own = [rows[row] for row in order]
        parts = [write(f"{number}/{part}.jsonl", own[230 * part : 230 * part + 230]) for part in range(2)]
        for data in (own, write("a.jsonl", own), parts):
            left, right, _ = gpuoph.similar_pairs(data, threshold, exhaustive=True)
            found.append({frozenset(pair) for pair in zip(order[left].tolist(), order[right].tolist(), strict=True)})
    assert len(found[0]) > 30
    assert all(pairs == found[0] for pairs in found)


KEYS = {
    "id": (pa.uuid(), lambda own: str(uuid.UUID(bytes=own))),
    "sha256": (pa.binary(), bytes.hex),
    "oid": (pa.binary(16), bytes.hex),
}


@pytest.mark.parametrize("name", KEYS)
def test_a_binary_key_is_no_picture(cli, name):
    keys, (kind, spelled) = [uuid.UUID(int=2**127 + n).bytes for n in range(50)], KEYS[name]
    pq.write_table(pa.table({name: pa.array(keys, kind), "text": [A] * 50}), "a.parquet")
    for flags in ([], ["--id-column", name]):
        assert "Kept 1 of 50" in cli("dedup", "a.parquet", "-o", "kept.parquet", "--report", "r.csv", *flags).err
    assert [line["id"] for line in read_csv("r.csv")] == list(map(spelled, keys[1:]))


@pytest.mark.parametrize("cluster", [[], pytest.param(["--workers", 1], marks=pytest.mark.slow)])
def test_copies_that_a_title_keeps_apart_are_counted(cli, cluster):
    write("a.jsonl", [{"title": f"Part {n % 4} of it", "text": LONG} for n in range(9)] + [{"title": B, "text": A}])
    said = cli("dedup", "a.jsonl", "-o", "kept.jsonl", *cluster).err
    assert "Kept 5 of 10" in said
    assert "3 rows have the same 'text' as another, and stayed for differing in 'title'" in said
    assert "--column text" in said


@pytest.mark.parametrize("depth", [0, 1, 2])
def test_text_inside_a_json_string_is_searched(depth):
    code = 'def f(x):\n\treturn "é\\n"\n' + "\n".join(A.split())
    arguments = {"code": code}
    for _ in range(depth):
        arguments = {"call": json.dumps(arguments)}
    rows = [{"messages": [{"role": "assistant", "tool_calls": [{"function": {"arguments": arguments}}]}]}]
    for data in (rows, write("a.jsonl", rows)):
        assert gpuoph.find_contained([code], data)[2].tolist() == [1.0]


@pytest.mark.parametrize("separator", ["\t", ",", " "])
def test_row_names_as_r_writes_them(cli, separator):
    rows = [["label", "text"], ["1", "a", A], ["2", "a", B], ["3", "b", A]]
    lines = [separator.join(f'"{cell}"' for cell in row) + "\n" for row in rows]
    Path("a.txt").write_text("".join(lines))
    for flags in ([], ["--column", "text"]):
        cli("dedup", "a.txt", "-o", "kept.txt", "--report", "r.csv", *flags)
        assert Path("kept.txt").read_text() == "".join(lines[:3])
        assert [(line["id"], line["duplicate_of_id"]) for line in read_csv("r.csv")] == [("3", "1")]
    cli("dedup", "a.txt", "-o", "marked.txt", "--mark")
    assert pd.read_csv("marked.txt", sep=separator)["cluster"].to_dict() == {1: 0, 2: 1, 3: 0}


@pytest.mark.parametrize("columns", [["firm"], ["firm", "town"]])
def test_an_unnamed_index_does_not_hide_the_header(columns):
    frame = pd.DataFrame({"firm": ["Acme Ltd", "Bolt plc", "Acme Ltd"], "town": ["Old Ham", "New Ham", "Old Ham"]})
    frame[columns].to_csv("a.csv")
    with warnings.catch_warnings(action="error"):
        assert gpuoph.deduplicate(Path("a.csv")).keep.tolist() == [True, True, False]
