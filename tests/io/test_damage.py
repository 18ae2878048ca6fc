"""A file that is cut or has a flipped bit gives an error or the right rows, never fewer."""

import bz2
import contextlib
import gzip
import itertools
import lzma
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import gpuoph
from tests.helpers import ROOT, jsonl, sentence, texts_in

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

TEXTS = [sentence(number) for number in range(9)]
HASHER = gpuoph.OnePermutationHasher(8)
CODECS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: zstd.compress(data, options={zstd.CompressionParameter.checksum_flag: 1}),
}


def streams(codec, kind="jsonl"):
    thirds = [TEXTS[first : first + 3] for first in (0, 3, 6)]
    plain = [jsonl(texts) if kind == "jsonl" else "".join(f"{text}\n" for text in texts).encode() for texts in thirds]
    return [CODECS[codec](b"text\n" * (kind == "csv" and data is plain[0]) + data) for data in plain]


def damaged(data, whole_at=(), most=150):
    """Cut, and with a bit flipped: near every edge, and at random."""
    random = np.random.default_rng(0)
    near_edges = [edge + step for edge in (0, *whole_at, len(data)) for step in range(-9, 12)]
    for place in sorted({*near_edges, *random.integers(len(data), size=most).tolist()} & set(range(len(data)))):
        yield data[:place] + bytes([data[place] ^ 1 << random.integers(8)]) + data[place + 1 :]
        if place and place not in whole_at:
            yield data[:place]


@pytest.mark.parametrize(
    ("codec", "kind"), [*((codec, "jsonl") for codec in CODECS), ("gz", "csv"), ("bz2", "txt"), ("zst", "txt")]
)
def test_compressed_streams(tmp_path, codec, kind):
    parts, path, n_errors = streams(codec, kind), tmp_path / f"a.{kind}.{codec}", 0
    for data in damaged(b"".join(parts), list(itertools.accumulate(map(len, parts)))):
        path.write_bytes(data)
        try:
            assert np.array_equal(HASHER.hash_text(path).values, HASHER.hash_text(TEXTS).values)
        except gpuoph.FormatError:
            n_errors += 1
    assert n_errors > 200


@pytest.mark.parametrize("codec", CODECS)
def test_padding_between_streams(cli, codec):
    Path(f"a.jsonl.{codec}").write_bytes(bytes(8).join([*streams(codec), b""]))
    cli("dedup", f"a.jsonl.{codec}", "-o", "b.jsonl")
    assert texts_in("b.jsonl") == TEXTS


@pytest.mark.parametrize("kind", range(16))
def test_zstd_with_a_skippable_frame_and_a_long_window(cli, kind):
    compressor = zstd.ZstdCompressor(
        options={zstd.CompressionParameter.window_log: 31, zstd.CompressionParameter.compression_level: 1}
    )
    frame = compressor.compress(jsonl(TEXTS)) + compressor.flush()
    Path("a.jsonl.zst").write_bytes(bytes([0x50 + kind]) + b"\x2a\x4d\x18\3\0\0\0abc" + frame)
    cli("dedup", "a.jsonl.zst", "-o", "b.jsonl")
    assert texts_in("b.jsonl") == TEXTS


def test_arrow_streams_one_after_another(cli):
    with open("a.arrow", "wb") as file:
        for texts in (TEXTS[:4], TEXTS[4:]):
            with pa.ipc.new_stream(file, pa.schema({"text": pa.string()})) as writer:
                writer.write_table(pa.table({"text": texts}))
    assert "Kept 9 of 9" in cli("dedup", "a.arrow", "-o", "b.arrow").err


def rows_of(path):
    if "index" in path.name:
        index = gpuoph.LSHIndex.load(path)
        return len(index), index.query(gpuoph.OnePermutationHasher(16, seed=1).hash_text([""])).key.tolist()
    return np.asarray(HASHER.hash_text(path) if "shards" in path.name else gpuoph.load(path)).tolist()


@pytest.mark.parametrize(
    "name", ["index-1", "index-2", "index-with-string-keys-2", "parts-1", "packed-1.parquet", "shards-1"]
)
def test_our_stored_formats(tmp_path, name):
    stored = ROOT / "tests" / "stored" / name
    (shutil.copytree if stored.is_dir() else shutil.copy)(stored, path := tmp_path / name)
    right = rows_of(path)
    for file in [one for one in path.rglob("*") if one.is_file()] or [path]:
        whole = file.read_bytes()
        cuts = [whole[: whole.index(b"\n") + 1], b""] if file.suffix == ".jsonl" else [b""]
        for data in (*damaged(whole, most=30), *cuts):
            file.write_bytes(data)
            with contextlib.suppress(gpuoph.FormatError), warnings.catch_warnings(record=True) as notes:
                warnings.simplefilter("always")
                found = rows_of(path)
                assert (
                    found == right
                    or any("since gpuoph wrote" in str(note.message) for note in notes)
                    or (file.suffix == ".jsonl" and len(found) == len(right))
                )
        file.write_bytes(whole)
