"""Neighbours on a cluster are those of one process."""

from pathlib import Path

import dask.array
import dask.bag
import dask.dataframe
import numpy as np
import pandas as pd
import pytest

import gpuoph
from gpuoph._jobs.cluster import searcher
from gpuoph.dask import nearest_neighbors
from tests.helpers import documents, write_jsonl
from tests.search.test_dot_and_shrink import among_themselves, lists_from, ratings
from tests.search.test_recall import clustered, make_passes_pay

TEXTS = [*documents(600), ""]
MATRIX = clustered(1500).toarray()
pytestmark = pytest.mark.filterwarnings("ignore::gpuoph.DataWarning")


@pytest.fixture
def files(cli):
    Path("in").mkdir()
    for number in range(3):
        write_jsonl(f"in/{number}.jsonl", TEXTS[201 * number : 201 * number + 201], f"{number}-")
    write_jsonl("asked.jsonl", TEXTS[::9], "q")


@pytest.mark.usefixtures("files")
def test_files(cli, client):
    for queries in (None, "asked.jsonl"):
        found = nearest_neighbors("in", 3, queries, shingle=2, partition_bytes=30_000, client=client)
        assert np.array_equal(found, gpuoph.nearest_neighbors(TEXTS, 3, queries and TEXTS[::9], shingle=2))
        flags = ["--measure", "dice", "-t", "0.1", *["--queries", queries] * bool(queries)]
        ours = cli("neighbors", "in", *flags, "--scheduler", client.scheduler.address).out
        assert ours == cli("neighbors", "in", *flags).out
        assert ours.count("\n") > 50


@pytest.mark.parametrize("asked", [{}, {"recall": 0.8}, {"recall": 0.8, "weighted": True, "measure": "cosine"}])
@pytest.mark.parametrize("has_queries", [False, True])
def test_an_array(monkeypatch, client, asked, has_queries):
    make_passes_pay(monkeypatch, 100, 50)
    queries = MATRIX[::4] if has_queries else None
    ours = [None if one is None else dask.array.from_array(one, (330, 150)) for one in (MATRIX, queries)]
    found = nearest_neighbors(ours[0], 4, ours[1], client=client, **asked)
    assert np.array_equal(found, gpuoph.nearest_neighbors(MATRIX, 4, queries, **asked))


@pytest.mark.parametrize(("measure", "shrink", "threshold"), [("dot", 0, 3), ("cosine", 2.5, 0.1)])
def test_dot_shrink_and_negative_weights(client, host_backend, measure, shrink, threshold):
    rows = ratings(90)
    asked = {"measure": measure, "shrink": shrink, "threshold": threshold, "weighted": True, "backend": host_backend}
    found = nearest_neighbors(dask.array.from_array(rows, (30, 12)), 9, partition_bytes=500, client=client, **asked)
    assert np.array_equal(found, lists_from(among_themselves(rows, measure, shrink), 9, threshold))


def test_tables_and_bags_with_empty_partitions(client):
    table = dask.dataframe.from_pandas(pd.DataFrame({"n": range(len(TEXTS)), "text": TEXTS}), npartitions=5)
    found = nearest_neighbors(
        table[table.n >= 130], 2, dask.bag.from_sequence(TEXTS[:50], npartitions=3), client=client
    )
    assert np.array_equal(found, gpuoph.nearest_neighbors(TEXTS[130:], 2, TEXTS[:50]))
    assert nearest_neighbors(table[table.n < 0], 2, client=client)[0].shape == (0, 2)


@pytest.mark.parametrize("recall", [None, 0.8])
def test_no_task_is_given_all_the_rows(monkeypatch, client, recall):
    make_passes_pay(monkeypatch, 100, 50)
    monkeypatch.setattr("gpuoph._search.neighbors.passes._SAMPLE_BLOCK_ROWS", 100)
    counts, rows_in = [], searcher._rows_in
    monkeypatch.setattr(searcher, "_rows_in", lambda blocks: counts.append(len(rows := rows_in(blocks))) or rows)
    nearest_neighbors(dask.array.from_array(MATRIX, (250, -1)), recall=recall, partition_bytes=1, client=client)
    assert 0 < max(counts) <= 500


def test_what_is_neither_files_nor_a_collection(client):
    with pytest.raises(TypeError, match="expected files, or a Dask"):
        nearest_neighbors(MATRIX, client=client)
    with pytest.raises(TypeError, match="both be files"):
        nearest_neighbors(dask.bag.from_sequence(TEXTS), queries="asked.jsonl", client=client)
    with pytest.raises(TypeError, match="of one kind"):
        nearest_neighbors(dask.bag.from_sequence(TEXTS), queries=dask.array.from_array(MATRIX), client=client)
