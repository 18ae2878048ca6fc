import collections
import itertools
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file

import gpuoph
from gpuoph import WeightedHasher, estimators
from gpuoph.sklearn import OPHTransformer
from tests import oracle
from tests.helpers import on_gpu, read_csv, standard_errors_off

ROWS = [{}, {7: 1.0}, {1: 0.3, 2**63: 2.5, 5: 1e-9}, {3: 5e-324, 4: 3e-320}, {3: 1.7e308, 4: 1e308, 5: 1.0}]
ROWS += [{id_: 1 + id_ % 7 / 3 for id_ in range(70)}]


def similarity(a, b):
    return np.minimum(a, b).sum() / np.maximum(a, b).sum()


def near_copies(n_rows=90):
    random = np.random.default_rng(0)
    dense = np.repeat(random.exponential(size=(n_rows // 3, 60)) * (random.random((n_rows // 3, 60)) < 0.5), 3, axis=0)
    return dense * random.uniform(0.6, 1.4, dense.shape)


@pytest.mark.parametrize(("k", "seed"), [(1, 0), (37, 2**64 - 1)])
def test_the_manual_says_enough_to_reimplement_it(backend, k, seed):
    assert WeightedHasher(k, seed, backend).hash(ROWS).values.tolist() == [
        oracle.weighted(row, k, seed) for row in ROWS
    ]


@pytest.mark.parametrize("k", [1, 3, 256, 2000])
def test_any_mix_of_lengths_and_scales_agrees_with_numpy(k):
    random = np.random.default_rng(k)
    rows = [
        dict(zip(random.integers(2**62, size=length).tolist(), 2.0 ** random.uniform(-span, span, length), strict=True))
        for length in (1, 9, 70, 300, 3000)
        for span in (0, 2, 30, 1000)
    ]
    ours, theirs = (gpuoph.WeightedHasher(k, backend=name).hash(rows) for name in ("cpu", "numpy"))
    assert np.array_equal(ours, theirs)


def test_the_values_are_for_good():
    assert WeightedHasher()._hashing.plan.quantiles.tolist() == oracle.QUANTILES
    assert WeightedHasher(4).hash([{1: 0.5, "word": 3}]).values.tolist() == [
        [738153645, 2580485813, 2374142292, 4146194298]
    ]


def test_every_way_to_hold_weights(backend):
    counts = np.random.default_rng(0).poisson(0.7, (40, 30)) * (np.arange(40) % 9 > 0)[:, None]
    hasher, matrix = WeightedHasher(32, backend=backend), sp.csr_array(counts)
    lists = [np.repeat(np.arange(30), row).tolist()[::-1] for row in counts]
    offsets = np.cumsum([0, *map(len, lists)])
    repeated = sp.csr_array((np.ones(offsets[-1]), np.concatenate(lists).astype(int), offsets), counts.shape)
    with_zeros = sp.csr_array((counts.ravel() * 1.0, np.tile(np.arange(30), 40), np.arange(41) * 30))
    forms = [
        counts,
        counts.astype("f2"),
        pd.DataFrame(counts),
        lists,
        list(map(collections.Counter, lists)),
        with_zeros,
    ]
    forms += [matrix.tocsc(), matrix.tolil(), matrix.tobsr((2, 2)), repeated, repeated.tocoo()]
    if backend == "cuda":
        forms += [on_gpu(one) for one in (matrix.astype("f4"), with_zeros, repeated)]
    expected = WeightedHasher(32, backend="numpy").hash(matrix)
    for form in forms:
        assert np.array_equal(hasher.hash(form), expected)


@pytest.mark.parametrize("scale", [1, 1e-6, 1e6, 1e-300])
@pytest.mark.parametrize("stride", [1, 2**10, 2**32, 2**64 // 300])
def test_no_bias_and_no_excess_error_on_runs_and_strides(scale, stride):
    random, k = np.random.default_rng(stride % 1000), 64
    a = random.poisson(2, 200) * 1.0 if stride % 4 else random.lognormal(0, 2, 200)
    b = np.where(random.random(200) < 0.5, a, np.roll(a, 1) * 0.9)
    rows = [{number * stride: weight * scale for number, weight in enumerate(row.tolist())} for row in (a, b)]
    signatures = (WeightedHasher(k, seed, "cpu").hash(rows).values for seed in range(400))
    estimates, truth = [np.mean(ours == theirs) for ours, theirs in signatures], similarity(a, b)
    assert standard_errors_off(estimates, truth) < 4
    assert np.var(estimates) < 1.3 * truth * (1 - truth) / k


@pytest.mark.parametrize("weight", [1.0, 0.999, 0.51, 0.3, 0.01])
def test_one_id_in_two_amounts(weight):
    sig = WeightedHasher(2**17, backend="cpu").hash([{0: 3.7}, {0: 3.7 * weight}])
    assert abs(estimators.r_mat(sig[0], sig[1])[0] - weight) <= 4 * (weight * (1 - weight) / 2**17) ** 0.5


@pytest.mark.parametrize("bad", [-1.0, np.inf, np.nan])
def test_a_bad_weight_names_its_row(backend, bad):
    dense = np.ones((3000, 2))
    dense[2990, 1] = bad
    hasher, forms = (
        WeightedHasher(2, backend=backend),
        [dense, sp.csr_array(dense), [dict(enumerate(row)) for row in dense]],
    )
    forms += [on_gpu(forms[1]), on_gpu(forms[1].astype("f4"))] if backend == "cuda" else []
    for form in forms[1:] if np.isnan(bad) else forms:  # in a dense matrix, NaN is a gap
        for call in (hasher.hash, lambda data: gpuoph.deduplicate(data, weighted=True, k=2, backend=backend)):
            with pytest.raises(ValueError, match=f"row 2990 has the weight {bad}"):
                call(form)


def test_what_has_no_weighted_meaning():
    sig = WeightedHasher().hash([[1]])
    for call in (sig.cardinality, lambda: sig.union(sig), lambda: estimators.containment(sig, sig)):
        with pytest.raises(ValueError, match="weighted signatures"):
            call()
    with pytest.raises(TypeError, match="row 1 has a weight that is a str"):
        WeightedHasher().hash([{1: 1}, {1: "2"}])
    with pytest.raises(TypeError, match="real numbers"):
        WeightedHasher().hash(np.array([[1j]]))
    with pytest.raises(ValueError, match="made with weighted=True"):
        gpuoph.deduplicate([[1]], against=sig)
    with pytest.raises(ValueError, match="row 1 has too large a weight"):
        gpuoph.deduplicate([{1: 1}, {1: 1e308, 2: 1e308}], weighted=True)


@pytest.mark.parametrize("exhaustive", [False, True])
def test_pairs_and_duplicates_are_exact(backend, exhaustive):
    dense, options = near_copies(), {"weighted": True, "exhaustive": exhaustive, "backend": backend, "k": 64}
    every = {(a, b): similarity(dense[a], dense[b]) for a, b in itertools.combinations(range(len(dense)), 2)}
    expected = {pair: value for pair, value in every.items() if value >= 0.76}
    left, right, found = gpuoph.similar_pairs(sp.csc_array(dense), 0.76, **options)
    assert dict(zip(zip(left, right, strict=True), found, strict=True)) == pytest.approx(expected, rel=1e-12)
    assert 10 < len(expected) < len(dense)
    kept = []
    for row in range(len(dense)):
        kept += [row] * all((other, row) not in expected for other in kept)
    assert np.flatnonzero(gpuoph.deduplicate(dense, 0.76, **options).keep).tolist() == kept


def test_texts_weigh_their_shingles_by_count(backend):
    found = gpuoph.similar_pairs(["a a a b", "A b"], 0.1, weighted=True, shingle=1, backend=backend)
    assert found[2].tolist() == [0.5]


def test_the_warning_about_dense_rows_points_here():
    with pytest.warns(gpuoph.DataWarning, match="weighted=True"):
        gpuoph.deduplicate(np.random.default_rng(0).random((20, 8)))


def test_saving_the_index_and_features(tmp_path):
    dense = near_copies()
    sig, truth = pickle.loads(pickle.dumps(WeightedHasher(4096))).hash(dense), similarity(dense[0], dense[1])
    sig.save(tmp_path / "sig.parquet")
    assert gpuoph.load(tmp_path / "sig.parquet").scheme.kind == "weighted"
    index = gpuoph.LSHIndex(0.5)
    index.add(gpuoph.load(tmp_path / "sig.parquet"))
    assert sorted(index.query(sig[0]).key) == [0, 1, 2]
    assert not gpuoph.deduplicate(dense[:5], 0.5, against=index, weighted=True).keep.any()
    assert estimators.r_bbit(sig[0].low_bits(1), sig[1].low_bits(1))[0] == pytest.approx(truth, abs=0.04)
    features = OPHTransformer(4096, kind="weighted").fit_transform(dense)
    assert (features[0] @ features[1].T)[0, 0] == pytest.approx(truth, abs=0.03)


def test_the_commands(cli):
    dense = near_copies().round(6)
    dump_svmlight_file(dense, np.arange(90), "a.svm", query_id=np.arange(90), comment="1:2")
    Path("a.svm").write_bytes(Path("a.svm").read_bytes().replace(b"\n5 qid:5 ", b" 99:0 # 3:4\n5 qid:5 "))
    sp.save_npz("a.npz", sp.coo_array(dense))
    for name in ("a.svm", "a.npz"):
        cli("hash", name, "-o", "sig.parquet", "--weighted")
        assert np.array_equal(gpuoph.load("sig.parquet"), WeightedHasher().hash(dense))
    cli("pairs", "a.svm", "--weighted", "-t", 0.76, "-o", "pairs.csv")
    expected = gpuoph.similar_pairs(dense, 0.76, weighted=True)[2]
    assert [float(row["similarity"]) for row in read_csv("pairs.csv")] == expected.tolist()
    cli("index", "a.svm", "--weighted", "-o", "index")
    assert "\n89,89,1.0" in cli("search", "index", "a.svm").out
    Path("bad.svm").write_text("1 1:2\n1 1:-2\n")
    cli("dedup", "bad.svm", "--weighted", "-o", "kept.svm", fails="row 1 has the weight -2.0")
