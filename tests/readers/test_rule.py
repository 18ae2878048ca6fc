"""One value means one set, whatever holds it: random sets in every spelling and container, against brute force."""

import itertools
import warnings

import numpy as np
import pyarrow.parquet as pq
import pytest

import gpuoph
from tests.helpers import read_csv
from tests.readers import containers
from tests.readers.containers import SPELLINGS, WIDTH

THRESHOLD = 0.4
pytestmark = [pytest.mark.usefixtures("cli"), pytest.mark.parametrize("seed", range(2))]


def random_sets(seed):
    """Dicts of ids and weights. Many are an earlier one with a few changes, and one is empty."""
    random, rows = np.random.default_rng(seed), []
    for number in range(24):
        row = dict(rows[random.integers(number)]) if number and random.random() < 0.6 else {}
        for item in random.choice(WIDTH, random.integers(1, 3) if row else random.integers(3, 12), replace=False):
            row[int(item)] = int(random.integers(1, 6))
        rows.append({item: row[item] for item in random.permutation(list(row)).tolist()})
    return [*rows[:5], {}, *rows[5:]]


def brute_force(rows, weighted):
    found = {}
    for (left, a), (right, b) in itertools.combinations(enumerate(rows), 2):
        pairs = [(a.get(item, 0), b.get(item, 0)) if weighted else (item in a, item in b) for item in {*a, *b}]
        if (similarity := sum(map(min, pairs)) / sum(map(max, pairs))) >= THRESHOLD:
            found[left, right] = pytest.approx(similarity)
    assert len(found) > 5
    return found


def pairs_in(data, weighted, **reading):
    left, right, similarity = gpuoph.similar_pairs(data, THRESHOLD, exhaustive=True, weighted=weighted, **reading)
    return dict(zip(zip(left.tolist(), right.tolist(), strict=True), similarity, strict=True))


def hasher_for(weighted):
    return (gpuoph.WeightedHasher if weighted else gpuoph.OnePermutationHasher)(32)


def signatures_of(data, weighted, **reading):
    if not hasattr(data, "to_delayed"):
        return hasher_for(weighted).hash(data, **reading).values
    gpuoph.dask.hash_collection(data, "signatures", hasher_for(weighted), client="synchronous", **reading)
    return gpuoph.load("signatures").values


def of_plain_ids(rows, weighted):
    indptr, ids = np.cumsum([0, *map(len, rows)]), [item for row in rows for item in row]
    if not weighted:
        return signatures_of(gpuoph.Sets(indptr, ids), False)
    return signatures_of(containers.sp.csr_array(([n for row in rows for n in row.values()], ids, indptr)), True)


@pytest.mark.parametrize(
    ("name", "weighted"), [(name, weighted) for name, one in SPELLINGS.items() for weighted in {False, one.has_weights}]
)
def test_a_spelling_means_the_same_in_every_container(seed, name, weighted):
    rows, spelling = random_sets(seed), SPELLINGS[name]
    if name == "fractions":
        scaled = [{item: count / 8 for item, count in row.items()} for row in rows]
    expected = of_plain_ids(scaled if name == "fractions" else rows, weighted) if spelling.keeps_ids else None
    with warnings.catch_warnings(action="error", category=gpuoph.DataWarning):
        for container, data, column in containers.columns_of(rows, spelling):
            if container != "Dask":
                found = pairs_in(data, weighted, column=column, read_as=spelling.read_as)
                assert found == brute_force(rows, weighted), container
        for container, data, column in containers.columns_of(rows, spelling):
            values = signatures_of(data, weighted, column=column, read_as=spelling.read_as)
            expected = values if expected is None else expected
            assert np.array_equal(values, expected), container


@pytest.mark.parametrize("weighted", [False, True])
def test_so_do_the_rows_of_matrices_tables_and_files_of_sets(seed, weighted):
    rows = [row for row in random_sets(seed) if row]  # since a CSV file's blank line is no row
    with warnings.catch_warnings(action="error", category=gpuoph.DataWarning):
        for container, data, read_as, has_weights in containers.matrices_of(rows):
            if has_weights or not weighted:
                assert pairs_in(data, weighted, read_as=read_as) == brute_force(rows, weighted), container
        for container, data, read_as, has_weights in containers.matrices_of(rows):
            if has_weights or not weighted:
                values = signatures_of(data, weighted, read_as=read_as)
                assert np.array_equal(values, of_plain_ids(rows, weighted)), container


@pytest.mark.parametrize("weighted", [False, True])
def test_so_do_grouped_lines(seed, weighted, cli):
    rows = random_sets(seed)
    for name, key in containers.lines_of(rows, np.random.default_rng(seed)):
        flags = "--group-by", key, *["--weighted"] * weighted
        assert "note" not in cli("pairs", name, *flags, "-t", THRESHOLD, "--exhaustive", "-o", "pairs.csv").err
        ends = (sorted([int(line["left_id"]), int(line["right_id"])]) for line in read_csv("pairs.csv"))
        similarities = (float(line["similarity"]) for line in read_csv("pairs.csv"))
        assert dict(zip(map(tuple, ends), similarities, strict=True)) == brute_force(rows, weighted), name
        cli("hash", name, *flags, "-k", 32, "-o", "sig.parquet")
        order = list(map(int, pq.read_table("sig.parquet")["id"].to_pylist()))
        assert np.array_equal(gpuoph.load("sig.parquet").values, of_plain_ids(rows, weighted)[order]), name
