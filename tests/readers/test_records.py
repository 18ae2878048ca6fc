"""Records as people hold them: the right columns are hashed, whatever the library or the format."""

import collections
import json
import warnings
from pathlib import Path

import datasets
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gpuoph
from gpuoph import DataWarning
from tests.helpers import sentence as s

HASHER = gpuoph.OnePermutationHasher(16)
N = 12


def turns(*texts, role="role", content="content", first="user"):
    return [{role: who, content: text} for who, text in zip([first, *["assistant", "user"] * 9], texts, strict=False)]


def each(make):
    return [make(row) for row in range(N)]


PROMPT = " ".join(map(s, range(900, 910)))
# For each case: the records, and the pieces of each one's text.
GUESSES = {
    "text": (lambda i: {"id": f"r{i}", "text": s(i), "url": f"http://x/{i}", "score": i / 2}, lambda i: [s(i)]),
    "OpenAI": (lambda i: {"system": s(99), "messages": turns(s(i), s(i + 20))}, lambda i: [s(i), s(i + 20)]),
    "ShareGPT": (
        lambda i: {"conversations": turns(s(i), "yes", role="from", content="value"), "tools": s(99) + s(i % 3)},
        lambda i: [s(i), "yes"],
    ),
    "a prompt that is the first turn": (
        lambda i: {"prompt": s(i), "messages": turns(s(i), s(i + 20))},
        lambda i: [s(i), s(i + 20)],
    ),
    "parts and tool calls": (
        lambda i: {
            "messages": [
                {"role": "user", "content": [{"type": "text", "text": "go"}], "tool_calls": None},
                {"role": "assistant", "content": None, "tool_calls": [{"id": "c", "function": {"arguments": s(i)}}]},
            ]
        },
        lambda i: ["go", s(i)],
    ),
    "a short system turn": (lambda i: {"chat": turns("Be brief", s(i), first="system")}, lambda i: ["Be brief", s(i)]),
    "a long, shared one": (lambda i: {"chat": turns(PROMPT, s(i), first="system")}, lambda i: [s(i)]),
    "struct": (lambda i: {"license": s(99), "page": {"title": "x", "text": s(i)}}, lambda i: [s(i)]),
    "Alpaca": (
        lambda i: {"output": s(i + 40), "input": s(i + 20) * (i % 2), "instruction": s(i)},
        lambda i: [s(i), s(i + 20) * (i % 2), s(i + 40)],
    ),
    "one long instruction": (lambda i: {"instruction": PROMPT, "input": s(i), "output": "a"}, lambda i: [s(i), "a"]),
    "a number for an answer": (lambda i: {"question": s(i), "answer": i}, lambda i: [s(i), str(i)]),
    "SQuAD": (
        lambda i: {"context": PROMPT + s(i // 4), "question": s(i + 20), "answers": {"text": ["x", "y"]}},
        lambda i: [s(i + 20), "x", "y"],
    ),
    "preferences": (
        lambda i: {"chosen": turns(s(i), "a"), "rejected": turns(s(i), "b")},
        lambda i: [s(i), "a", s(i), "b"],
    ),
    "a label named text": (lambda i: {"text": ["spam", "ham"][i % 2], "mail": s(i)}, lambda i: [s(i)]),
    "a constant named content": (lambda i: {"content": s(99), "code": s(i) + s(i + 20)}, lambda i: [s(i) + s(i + 20)]),
    "an empty text": (lambda i: {"text": "", "abstract": s(i)}, lambda i: [s(i)]),
    "a longer constant": (lambda i: {"notice": PROMPT, "line": s(i)}, lambda i: [s(i)]),
}
HOLDERS = {
    "dicts": list,
    "iterator": iter,
    "pandas": pd.DataFrame,
    "pandas on Arrow": lambda rows: pa.Table.from_pylist(rows).to_pandas(types_mapper=pd.ArrowDtype),
    "pandas from Arrow": lambda rows: pa.Table.from_pylist(rows).to_pandas(),
    "Series": pd.Series,
    "Polars": lambda rows: pl.from_arrow(pa.Table.from_pylist(rows)),
    "lazy Polars": lambda rows: pl.from_arrow(pa.Table.from_pylist(rows)).lazy(),
    "table": lambda rows: pa.concat_tables([(whole := pa.Table.from_pylist(rows))[:5], whole[5:]]),
    "stream": lambda rows: pa.Table.from_pylist(rows).to_reader(max_chunksize=5),
    "structs": pa.array,
    "DuckDB": lambda rows: duckdb.from_arrow(pa.Table.from_pylist(rows)),
    "Dataset": lambda rows: datasets.Dataset(pa.Table.from_pylist(rows)),
}


def signatures(pieces):
    return HASHER.hash_text(["\n".join(filter(None, pieces(row))) for row in range(N)], unit="char").values


@pytest.mark.filterwarnings("ignore:guessed what to hash")
@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("case", GUESSES)
def test_the_guess_in_python(case, holder):
    record, pieces = GUESSES[case]
    assert np.array_equal(HASHER.hash_text(HOLDERS[holder](each(record)), unit="char"), signatures(pieces))
    assert gpuoph.deduplicate(HOLDERS[holder]([*each(record), record(3)])).duplicate_of.tolist() == [-1] * N + [3]


def save(rows, name):
    if name.endswith("parquet"):
        pq.write_table(pa.Table.from_pylist(rows), name)
    elif name.endswith("csv"):
        pd.DataFrame(rows).to_csv(name, index=False)
    else:
        Path(name).write_text("\n".join(map(json.dumps, rows)) if name.endswith("l") else json.dumps(rows, indent=1))


@pytest.mark.parametrize("name", ["a.jsonl", "a.json", "a.parquet", "a.csv"])
@pytest.mark.parametrize("case", GUESSES)
def test_the_same_guess_for_files(cli, case, name):
    record, pieces = GUESSES[case]
    if name == "a.csv" and any(isinstance(value, list | dict) for value in record(0).values()):
        name = "b.jsonl"
    save(each(record), name)
    cli("hash", name, "-o", "sig.parquet", "-k", 16, "--unit", "char")
    assert np.array_equal(gpuoph.load("sig.parquet"), signatures(pieces))


@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet"])
def test_two_rows_are_enough_to_tell_a_constant(cli, name):
    for record, hashed, other in (
        (lambda i: {"system": s(9), "messages": turns(s(i))}, "messages", "system"),
        (lambda i: {"license": s(9), "page": {"text": s(i)}}, "page.text", "license"),
    ):
        save([record(0), record(1)], name)
        summary = cli("dedup", name, "-o", f"kept-{name}").err
        assert "Kept 2 of 2" in summary
        assert (
            f"column '{hashed}', {'not hashed:' if other == 'license' else 'with the same words in'} '{other}'"
            in summary
        )


NESTED = lambda i: {"q": s(i), "a": "yes", "m": turns(s(i + 20), s(i + 40)), "p": {"t.x": s(i + 60)}}  # noqa: E731


@pytest.mark.parametrize(
    ("column", "pieces"),
    [
        (["a", "q"], lambda i: ["yes", s(i)]),
        (["m.content"], lambda i: [s(i + 20), s(i + 40)]),
        (["M"], lambda i: [s(i + 20), s(i + 40)]),
        (["p.t.x", "m.role"], lambda i: [s(i + 60), "user", "assistant"]),
    ],
)
def test_named_columns_and_paths(cli, column, pieces):
    for hold in HOLDERS.values():
        assert np.array_equal(HASHER.hash_text(hold(each(NESTED)), unit="char", column=column), signatures(pieces))
    for name in ("a.jsonl", "a.json", "a.parquet"):
        save(each(NESTED), name)
        cli("hash", name, "-o", "sig.parquet", "-k", 16, "--unit", "char", *(f"--column={one}" for one in column))
        assert np.array_equal(gpuoph.load("sig.parquet"), signatures(pieces))


@pytest.mark.parametrize("hold", [list, pa.array, pd.Series, lambda rows: pl.Series(pa.array(rows))])
def test_a_column_of_conversations(hold):
    rows = each(lambda i: turns(s(i), "ok"))
    assert np.array_equal(HASHER.hash_text(hold(rows), unit="char"), signatures(lambda i: [s(i), "ok"]))


def test_a_dataset_is_read_as_it_was_selected():
    data = datasets.Dataset.from_dict({"text": each(s), "n": range(N)})
    data = data.shuffle(seed=1).filter(lambda row: row["n"] % 3).select([4, 0, 2])
    expected = HASHER.hash_text([row["text"] for row in data])
    for view in (data, data["text"], data.with_format("numpy"), data.to_iterable_dataset()):
        assert np.array_equal(HASHER.hash_text(view), expected)
    changed = data.with_transform(lambda rows: {"text": [text + " x" for text in rows["text"]]})
    assert np.array_equal(HASHER.hash_text(changed), HASHER.hash_text([row["text"] + " x" for row in data]))
    with pytest.raises(TypeError, match=r"data\['train'\]"):
        gpuoph.deduplicate(datasets.DatasetDict(train=data))


def test_a_table_of_lists_holds_sets_and_one_of_numbers_is_a_matrix():
    rows = [{"id": row, "basket": [row, 7], "note": "x"} for row in range(N)]
    for hold in HOLDERS.values():
        assert np.array_equal(HASHER.hash(hold(rows), column="basket"), HASHER.hash([[row, 7] for row in range(N)]))
    assert np.array_equal(HASHER.hash(pa.Table.from_pylist(rows)), HASHER.hash([[row, 7] for row in range(N)]))
    for table in (pd.DataFrame, pl.DataFrame, pa.table):
        assert gpuoph.deduplicate(table({"a": [1, 0, 1], "b": [0, 1, 0]})).keep.tolist() == [True, True, False]
    with pytest.raises(TypeError, match="call hash_text"):
        HASHER.hash(pd.DataFrame({"text": ["a"]}))


def test_mappings_of_counts_stay_sets_of_keys():
    counters = [collections.Counter(s(row).split()) for row in (0, 1, 0)]
    with warnings.catch_warnings(action="error"):
        assert np.array_equal(HASHER.hash(counters), HASHER.hash([set(one) for one in counters]))
        assert gpuoph.deduplicate(counters).keep.tolist() == [True, True, False]
    with pytest.warns(DataWarning, match="look like records") as warned:
        assert np.array_equal(HASHER.hash([{"text": s(0)}]), HASHER.hash([["text"]]))
    assert warned[0].filename == __file__


def test_a_doubtful_guess_is_said_and_a_clear_one_is_not():
    with pytest.warns(DataWarning, match="columns 'text', 'summary'.*; pass column="):
        gpuoph.deduplicate(each(lambda i: {"text": s(i) * 9, "summary": s(i + 20)}))
    with warnings.catch_warnings(action="error"):
        gpuoph.deduplicate(each(GUESSES["Alpaca"][0]))
        gpuoph.deduplicate(each(lambda i: {"text": s(i), "summary": s(i + 20)}), column="text")


@pytest.mark.parametrize(
    ("record", "settings", "cause"),
    [
        (lambda i: {"species": "setosa", "width": i}, {}, "not obvious"),
        (lambda i: {"text": s(i)}, {"column": "body"}, "column 'body' is not a column; the columns are 'text'"),
        (s, {"column": "text"}, "has no columns"),
        (lambda i: {"text": s(i)}, {"column": {"text"}}, "a column's name or a list"),
    ],
)
def test_where_it_cannot_tell_it_stops(record, settings, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        gpuoph.deduplicate(each(record), **settings)


def test_each_side_has_its_own_columns(cli):
    train = [{"text": f"{s(0)} {s(1)}"}, {"text": s(2)}]
    test = [{"question": s(0), "answer": s(1)}, {"hint": s(2), "answer": s(3)}]
    save(train, "train.jsonl"), save(test, "test.jsonl")
    for flags, kept in (([], 1), (["--column", "text"], 1), (["--against-column", "hint"], 0)):
        cli("dedup", "train.jsonl", "--against", "test.jsonl", "-o", "kept.jsonl", *flags)
        assert json.loads(Path("kept.jsonl").read_text()) == train[kept]
    assert gpuoph.deduplicate(train, against=test, against_column="hint").keep.tolist() == [True, False]
    assert gpuoph.deduplicate(train, column="text", against=[s(2)]).keep.tolist() == [True, False]


@pytest.mark.filterwarnings("ignore:.*rows are empty")
def test_missing_values_match_nothing(cli):
    rows = [{"text": float("nan")}] * 2 + [{"text": None}, {"text": s(0)}]
    assert gpuoph.deduplicate(rows).keep.all()
    assert gpuoph.deduplicate(pd.DataFrame(rows)).keep.all()
    save(rows, "a.jsonl")
    Path("a.csv").write_text("id,text\n1,NA\n2,NA\n3,NULL\n4,some words\n")
    for name in ("a.jsonl", "a.csv"):
        assert "Kept 4 of 4" in cli("dedup", name, "-o", f"kept-{name}").err


def test_a_table_of_questions_with_no_rows(cli):
    Path("a.csv").write_text("question,answer\n")
    cli("dedup", "a.csv", "-o", "kept.csv")
    assert Path("kept.csv").read_text() == "question,answer\n"
