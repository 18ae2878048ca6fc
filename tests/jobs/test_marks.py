import json
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import sentence, write_jsonl

TEXTS = [sentence(0), sentence(1), sentence(0).upper(), f"{sentence(1)} more"]
KINDS = {
    "jsonl": (
        lambda frame, name: frame.to_json(name, orient="records", lines=True),
        lambda name: pd.read_json(name, lines=True),
    ),
    "json": (lambda frame, name: frame.to_json(name, orient="records", indent=1), pd.read_json),
    "csv": (lambda frame, name: frame.to_csv(name, index=False), pd.read_csv),
    "parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
    "arrow": (pd.DataFrame.to_feather, pd.read_feather),
}


@pytest.mark.parametrize("suffix", KINDS)
def test_every_record_is_marked_and_no_field_is_overwritten(cli, suffix):
    write, read = KINDS[suffix]
    write(pd.DataFrame({"text": TEXTS, "cluster": list("abcd")}), f"a.{suffix}")
    assert "named 'gpuoph_cluster'" in cli("dedup", f"a.{suffix}", "--mark", "-o", f"b.{suffix}").err
    marked = read(f"b.{suffix}")
    assert marked["text"].tolist() == TEXTS
    assert marked["cluster"].tolist() == list("abcd")
    assert marked["gpuoph_cluster"].tolist() == [0, 1, 0, 1]
    assert marked["duplicate_of"].fillna(-1).tolist() == [-1, -1, 0, 1]
    assert marked["similarity"].fillna(-1).tolist() == pytest.approx([-1, -1, 1, 8 / 9])


def test_rows_are_numbered_across_shards_and_sides_are_told_apart(cli):
    for name, texts in (("a", TEXTS[:2]), ("b", TEXTS[2:]), ("test", TEXTS[:1])):
        write_jsonl(f"{name}.jsonl", texts)
    cli("dedup", "a.jsonl", "b.jsonl", "--mark", "--against", "test.jsonl", "-o", "out/")
    rows = map(json.loads, Path("out/b.jsonl").read_text().splitlines())
    assert [(row["duplicate_of"], row["duplicate_in"], row["cluster"]) for row in rows] == [
        (0, "against", None),
        (1, "input", 1),
    ]


def test_records_without_fields_are_refused(cli):
    Path("a.txt").write_text("\n".join(TEXTS))
    cli("dedup", "a.txt", "--mark", "-o", "b.txt", fails="no fields to hold marks")
