import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gpuoph
from tests import oracle
from tests.helpers import documents, read_csv, sentence

TEXTS = documents(300)
SETS = [set(oracle.shingle_ids(text)) for text in TEXTS]
SCORES = [
    None if row % 7 == 0 else int(score) for row, score in enumerate(np.random.default_rng(0).integers(5, size=300))
]


def greedy(order, threshold=0.6):
    kept, originals = [], [-1] * len(SETS)
    for row in order:
        close = (other for other in kept if len(SETS[row] & SETS[other]) / len(SETS[row] | SETS[other]) >= threshold)
        originals[row] = next(close, -1)
        kept += [row] * (originals[row] < 0)
    return originals


def by_score(sign):
    return greedy(sorted(range(300), key=lambda row: (SCORES[row] is None, sign * (SCORES[row] or 0))))


def test_the_longest_survives(host_backend):
    found = gpuoph.deduplicate(TEXTS, 0.6, priority="longest", backend=host_backend).duplicate_of.tolist()
    assert found == greedy(sorted(range(300), key=lambda row: -len(TEXTS[row]))) != greedy(range(300))
    assert gpuoph.deduplicate(["é!é", "é, é"], priority="longest").keep.tolist() == [False, True]


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table, lambda columns: pa.table(columns).to_pylist()])
def test_a_column_decides(table):
    dates = [None if score is None else datetime.date(2030, 1, 1 + score) for score in SCORES]
    data = table({"text": TEXTS, "score": SCORES, "day": dates})
    for priority, sign in (("score", -1), ("min:score", 1), ("day", -1)):
        assert gpuoph.deduplicate(data, 0.6, priority=priority).duplicate_of.tolist() == by_score(sign)


def test_an_array_decides():
    for priority in (SCORES, np.array(SCORES, float), pl.Series(SCORES), pd.Series(SCORES, dtype="Int64")):
        assert gpuoph.deduplicate(TEXTS, 0.6, priority=priority).duplicate_of.tolist() == by_score(-1)
    for large in (np.array([2**62, 2**62 + 1]), [2**62, 2**62 + 1], np.array([1, 2], "datetime64[ns]")):
        assert gpuoph.deduplicate(["a", "a"], priority=large).keep.tolist() == [False, True]


@pytest.mark.parametrize("suffix", ["jsonl", "csv", "parquet", "feather"])
def test_the_flag_keeps_input_order(cli, suffix):
    days = [None if score is None else f"2030-0{score + 1}-01" for score in SCORES]
    frame, name = pd.DataFrame({"text": TEXTS, "score": SCORES, "day": days}), f"a.{suffix}"
    if suffix == "jsonl":
        frame.to_json(name, orient="records", lines=True)
    else:
        getattr(frame, f"to_{suffix}")(name)
    for keep, sign in (("max:score", -1), ("min:day", 1)):
        cli("dedup", name, "-t", 0.6, "--keep", keep, "-o", f"kept.{suffix}", "--report", "report.csv")
        expected = [(row, original) for row, original in enumerate(by_score(sign)) if original >= 0]
        assert [(int(row["row"]), int(row["duplicate_of"])) for row in read_csv("report.csv")] == expected
        kept = [text for text, original in zip(TEXTS, by_score(sign), strict=True) if original < 0]
        hashed = gpuoph.OnePermutationHasher().hash_text
        assert np.array_equal(hashed(Path(f"kept.{suffix}"), column="text").values, hashed(kept).values)


def test_what_cannot_decide_is_an_error(cli):
    Path("a.jsonl").write_text("".join(json.dumps({"text": sentence(0), "n": n}) + "\n" for n in (1, "high")))
    Path("a.txt").write_text(sentence(0))
    cli("dedup", "a.jsonl", "-o", "b", "--keep", "max:n", fails="neither a number nor a date")
    cli("dedup", "a.jsonl", "-o", "b", "--keep", "max:other", fails="other")
    cli("dedup", "a.jsonl", "-o", "b", "--keep", "best", fails="--keep must be")
    cli("dedup", "a.txt", "-o", "b", "--keep", "max:n", fails="has no columns")
    with pytest.raises(ValueError, match="3 values for 2 rows"):
        gpuoph.deduplicate(["a", "b"], priority=[1, 2, 3])
    with pytest.raises(ValueError, match="mix numbers and dates"):
        gpuoph.deduplicate(["a", "b"], priority=[1, datetime.date(2030, 1, 1)])
