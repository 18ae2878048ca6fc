from pathlib import Path

import pytest

import gpuoph
from tests.helpers import read_csv, sentence, write_jsonl

OLD, NEW = [sentence(0), sentence(1)], [sentence(2), sentence(1), sentence(2), ""]


@pytest.mark.parametrize("command", ["index", "hash"])
def test_a_new_shard_is_checked_without_the_old_text(cli, command):
    write_jsonl("old.jsonl", OLD, "old")
    write_jsonl("new.jsonl", NEW)
    cli(command, "old.jsonl", "-o", "stored", "--shingle", 3, "-k", 128)
    Path("old.jsonl").unlink()
    assert (
        "1 of them by estimates"
        in cli("dedup", "new.jsonl", "--against", "stored", "-o", "kept", "--report", "r.csv").err
    )
    found = [(row["id"], row["duplicate_of_id"], row["similarity_is"]) for row in read_csv("r.csv")]
    assert found == [("d1", "old1", "estimate"), ("d2", "d0", "exact")]
    assert "1,1,1.0,estimate,d1,old1" in cli("pairs", "new.jsonl", "--against", "stored").out
    cli("dedup", "new.jsonl", "--against", "stored", "-o", "kept", "--shingle", 4, fails="shingle 3")
    assert gpuoph.deduplicate(NEW, against=Path("stored")).duplicate_of.tolist() == [-1, 1, 0, -1]


def test_an_index_or_signatures_in_memory():
    signatures, index = gpuoph.OnePermutationHasher().hash_text(OLD), gpuoph.LSHIndex(0.95)
    index.add(signatures, keys=[70, 80])
    for other, number in ((signatures, 1), (signatures.densify(), 1), (index, 80)):
        result = gpuoph.deduplicate(NEW, against=other)
        assert (result.duplicate_of.tolist(), result.in_against.tolist()) == ([-1, number, 0, -1], [0, 1, 0, 0])
    assert not gpuoph.deduplicate([f"{OLD[0]} and five more words follow"], 0.4, against=index).keep[0]
    with pytest.raises(ValueError, match="not made from sets"):
        gpuoph.deduplicate([[1]], against=index)
