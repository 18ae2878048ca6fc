import bz2
import gzip
import json
import lzma
import os
import subprocess
import sys
from pathlib import Path

import datasets
import pandas as pd
import pyarrow as pa
import pytest

import gpuoph
from tests.helpers import documents, files_in, sentence, write_files

TEXTS = documents(400)
KEEP = gpuoph.deduplicate(TEXTS).keep
CODECS = {"a.jsonl.gz": gzip, "b/1.jsonl.bz2": bz2, "b/2.jsonl.xz": lzma, "c.jsonl": None}
KILLED_AT_THIRD_SHARD = """
import os, signal
from gpuoph._cli import main
replace = os.replace
os.replace = lambda old, new: os.kill(os.getpid(), signal.SIGKILL) if str(new).endswith(".xz") else replace(old, new)
main()
"""


def lines(rows):
    return "".join(json.dumps({"text": TEXTS[row]}) + "\n" for row in rows).encode()


@pytest.fixture
def shards(cli):
    for number, (name, codec) in enumerate(CODECS.items()):
        data = lines(range(100 * number, 100 * number + 100))
        write_files("in", {name: codec.compress(data) if codec else data})


def assert_right(folder):
    found = files_in(folder)
    for number, (name, codec) in enumerate(CODECS.items()):
        expected = lines(row for row in range(100 * number, 100 * number + 100) if KEEP[row])
        assert (codec.decompress(found[name]) if codec else found[name]) == expected
    assert json.loads(Path(folder, "_SUCCESS").read_text())["files"] == list(CODECS)


def test_each_input_gets_an_output_of_its_own_kind(cli, shards):
    os.mkdir("exists")
    for source, output in (("in", "out/"), ("in", "exists"), ("in/**/*.jsonl*", "deep/er/")):
        cli("dedup", source, "-o", output)
        assert_right(output)
    assert gpuoph.deduplicate(Path("out")).keep.tolist() == [True] * KEEP.sum()


def test_a_rerun_after_a_kill_keeps_what_is_whole_and_right(cli, shards):
    subprocess.run([sys.executable, "-c", KILLED_AT_THIRD_SHARD, "dedup", "in", "-o", "out/", "--threads", "1"])
    cli("hash", "out", "-o", "sig.parquet", fails="has not finished")
    first = os.stat("out/a.jsonl.gz")
    assert "2 of 4 outputs" in cli("dedup", "in", "-o", "out/").err
    assert os.path.samestat(first, os.stat("out/a.jsonl.gz"))
    assert not list(Path().rglob("*.part"))
    assert_right("out")
    Path("out/c.jsonl").write_bytes(b"cut")
    assert "3 of 4 outputs" in cli("dedup", "in", "-o", "out/").err
    assert_right("out")
    assert "already right" not in cli("dedup", "in", "-o", "out/", "-t", 0.3).err


def test_a_shard_is_rewritten_when_an_earlier_input_changes(cli):
    write_files("in", {"a.jsonl": lines([0]), "b.jsonl": lines([0])})
    cli("dedup", "in", "-o", "out/")
    assert files_in("out")["b.jsonl"] == b""
    write_files("in", {"a.jsonl": json.dumps({"text": sentence(1)}).encode()})
    cli("dedup", "in", "-o", "out/")
    assert files_in("out")["b.jsonl"] == lines([0])


def test_what_we_did_not_write_is_left_alone(cli, shards):
    write_files("out", {"notes.txt": b"mine", "c.jsonl": b"mine too"})
    cli("dedup", "in", "-o", "out", fails="did not write this")
    assert files_in("out") == {"notes.txt": b"mine", "c.jsonl": b"mine too"}
    os.remove("out/c.jsonl")
    cli("dedup", "in", "-o", "out")
    assert files_in("out")["notes.txt"] == b"mine"
    cli("dedup", "in", "-o", "in/out/", fails="inside the input")
    cli("dedup", "in/c.jsonl", "-o", "in/", fails="both an input and an output")


@pytest.mark.parametrize("codec", [None, "zstd", "lz4"])
@pytest.mark.parametrize("layout", ["file", "stream"])
def test_arrow_files(cli, layout, codec):
    table = pa.table({"text": TEXTS, "kind": pa.array(list("ab") * 200).dictionary_encode()})
    with getattr(pa.ipc, f"new_{layout}")(
        "a", table.schema, options=pa.ipc.IpcWriteOptions(compression=codec)
    ) as writer:
        writer.write_table(table, 70)
    cli("dedup", "a", "-o", "b")
    assert getattr(pa.ipc, f"open_{layout}")("b").read_all().to_pylist() == table.filter(KEEP).to_pylist()
    Path("a").write_bytes(Path("a").read_bytes()[:-500])
    cli("dedup", "a", "-o", "c", fails="truncated or damaged")


def test_saved_data_sets(cli):
    data = datasets.Dataset.from_dict({"text": TEXTS, "label": [0, 1] * 200}).class_encode_column("label")
    data.save_to_disk("one", num_shards=3)
    datasets.DatasetDict(train=data.select(range(300)), test=data.select(range(300, 400))).save_to_disk("two")
    cli("dedup", "one", "-o", "kept")
    kept = datasets.load_from_disk("kept")
    assert (kept.to_list(), kept.features) == (data.select(KEEP.nonzero()[0]).to_list(), data.features)
    cli("dedup", "two", "--mark", "-o", "marked")
    splits = datasets.load_from_disk("marked")
    assert [row["duplicate_of"] is None for split in splits.values() for row in split] == KEEP.tolist()


def test_files_and_paths_are_data(cli, shards):
    for data in (Path("in"), gpuoph.Files("in/**/*.json*"), [Path("in", name) for name in CODECS]):
        assert gpuoph.deduplicate(data).keep.tolist() == KEEP.tolist()
    pd.DataFrame({"a": TEXTS, "b": TEXTS[::-1]}).to_csv("two.csv", header=False, index=False)
    files, hasher = gpuoph.Files("two.csv", header=False, column=2), gpuoph.OnePermutationHasher()
    assert (hasher.hash_text(files).values == hasher.hash_text(TEXTS[::-1]).values).all()
    assert gpuoph.nearest_neighbors(files, 1)[0].tolist() == gpuoph.nearest_neighbors(TEXTS[::-1], 1)[0].tolist()
    assert not gpuoph.deduplicate(TEXTS, against=files).keep.any()
    with pytest.raises(FileNotFoundError, match="none matches"):
        gpuoph.deduplicate(gpuoph.Files("in/*.parquet"))
