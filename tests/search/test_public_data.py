"""On real files, where they are present."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_svmlight_file

import gpuoph
from benchmarks import brute_force
from benchmarks.common import read_rows
from tests.helpers import on_gpu


@pytest.mark.parametrize("name", ["agaricus.txt.train", "heart_scale", "rank.train", "sample_libsvm_data.txt"])
def test_svmlight_files_hash_as_scikit_learn_loads_them(cli, public_data, backend, name):
    path = public_data / "svmlight" / name
    cli("hash", path, "-o", "sig.parquet", "--backend", backend)
    X, y = load_svmlight_file(path, zero_based=True)
    assert np.array_equal(
        gpuoph.load("sig.parquet").values, gpuoph.OnePermutationHasher(backend="numpy").hash(X).values
    )
    assert np.array_equal(pd.read_parquet("sig.parquet")["label"], y)


@pytest.mark.parametrize("name", ["newsgroups.jsonl.gz", "zh_reviews.jsonl.gz", "spam.csv", "retail.dat"])
def test_precision_and_recall(cli, public_data, name):
    rows = read_rows(public_data / name)[:6000]
    exact = brute_force.similar_pairs([brute_force.shingles(row) if isinstance(row, str) else row for row in rows], 0.5)
    cli("pairs", public_data / name, "-o", "pairs.csv")
    from_file = pd.read_csv("pairs.csv").query("right < 6000")
    for threshold, (left, right) in (
        (0.8, (from_file["left"], from_file["right"])),
        (0.5, gpuoph.similar_pairs(rows, 0.5)[:2]),
    ):
        truth, found = {pair for pair, value in exact.items() if value >= threshold}, set(zip(left, right, strict=True))
        assert found <= truth
        assert len(found) >= 0.995 * len(truth) > 50


@pytest.mark.cuda
def test_real_matrices_on_the_device(public_data, cli):
    from sklearn.feature_extraction.text import CountVectorizer

    with gzip.open(public_data / "newsgroups.jsonl.gz", "rt", encoding="utf-8") as file:
        words = CountVectorizer(dtype=np.float32).fit_transform(json.loads(line)["text"] for line in file)
    expected = gpuoph.OnePermutationHasher(backend="numpy").hash(words)
    for matrix in (words, on_gpu(words)):
        assert np.array_equal(gpuoph.OnePermutationHasher(backend="cuda").hash(matrix), expected)
    for backend in ("cuda", "numpy"):
        cli("hash", public_data / "svmlight" / "rank.train", "-o", backend, "--backend", backend)
    assert Path("cuda").read_bytes() == Path("numpy").read_bytes()
