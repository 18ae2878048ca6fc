"""What people build on neighbours, beside what they would otherwise use. All of it runs on one thread.

It needs the `rivals` extra. FOLDER is what `matrices.py` made.
"""

import argparse
import functools
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from common import best_seconds, print_table, pyplot, read_rows, require, run_tables, timed
from matrices import load
from neighbor_rivals import recall_of

import gpuoph
from gpuoph import estimators
from gpuoph._base import threads
from gpuoph.sklearn import NeighborsTransformer

Rows = Iterator[list[object]]


def names(folder: Path) -> Rows:
    from sklearn.feature_extraction.text import TfidfVectorizer
    from sparse_dot_topn import sp_matmul_topn

    texts = json.loads((folder / "names.json").read_text())[:200_000]
    rows = TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 3), dtype=np.float32).fit_transform(texts)
    ours, found = timed(lambda: gpuoph.nearest_neighbors(rows, measure="cosine", weighted=True, n_threads=1))
    theirs, product = timed(lambda: sp_matmul_topn(rows, rows.T.tocsr(), top_n=11, sort=True))
    is_full = np.diff(product.indptr) == 11
    require(np.allclose(found[1][is_full, 9], product.data[product.indptr[1:][is_full] - 1], atol=1e-5), "cosines")
    yield ["Ten nearest of 200,000 names by TF-IDF cosine", ours, "sparse_dot_topn", theirs, 1]


def containment(folder: Path) -> Rows:
    from datasketch import MinHash, MinHashLSHEnsemble

    rows = load(folder, "words")
    sets = {row: ids for row, ids in enumerate(np.split(rows.indices, rows.indptr[1:-1])) if len(ids)}

    def ensemble() -> set[tuple[int, int]]:
        hashes = MinHash.bulk(([one.tobytes() for one in ids] for ids in sets.values()), num_perm=128)
        entries = list(zip(sets, hashes, map(len, sets.values()), strict=True))
        index = MinHashLSHEnsemble(threshold=0.8, num_perm=128)
        index.index(entries)
        return {(row, other) for row, *query in entries for other in index.query(*query) if other != row}

    ours, (left, right, _) = timed(lambda: gpuoph.similar_pairs(rows, 0.8, measure="containment", n_threads=1))
    theirs, proposed = timed(ensemble)
    n_right = len(proposed.intersection(zip(left.tolist(), right.tolist(), strict=True)))
    rival = f"LSH Ensemble, which lists {len(proposed):,} unchecked"
    yield [f"The {len(left):,} pairs of posts at a containment of 0.8", ours, rival, theirs, n_right / len(left)]


def butina_of(rows: Any, threshold: float) -> Any:
    """For each row, the centre of its cluster. RDKit takes the later row among equals."""
    left, right, _ = gpuoph.similar_pairs(rows, threshold, exhaustive=True, n_threads=1)
    priority = np.bincount(np.r_[left, right], minlength=rows.shape[0]) * rows.shape[0] + np.arange(rows.shape[0])
    result = gpuoph.deduplicate(rows, threshold, priority=priority, exhaustive=True, n_threads=1)
    return np.where(result.keep, np.arange(rows.shape[0]), result.duplicate_of)


def butina(folder: Path) -> Rows:
    from rdkit import DataStructs
    from rdkit.ML.Cluster import Butina

    rows = load(folder, "molecules", 10_000)
    vectors = [DataStructs.ExplicitBitVect(rows.shape[1]) for _ in range(rows.shape[0])]
    for vector, row in zip(vectors, rows, strict=True):
        vector.SetBitsFromList(row.indices.tolist())

    def by_rdkit() -> Any:
        lines = (DataStructs.BulkTanimotoSimilarity(vectors[i], vectors[:i]) for i in range(1, len(vectors)))
        return Butina.ClusterData(1 - np.concatenate(list(lines)), len(vectors), 0.5, isDistData=True)

    (ours, centres), (theirs, clusters) = timed(lambda: butina_of(rows, 0.5)), timed(by_rdkit)
    require(all((centres[list(cluster)] == cluster[0]).all() for cluster in clusters), "RDKit's clusters differ")
    yield [f"Butina's {len(clusters):,} clusters of 10,000 molecules", ours, "RDKit", theirs, 1]


def maps(folder: Path, picture: Path | None) -> Rows:
    import anndata
    import scanpy
    import umap
    from umap.umap_ import nearest_neighbors

    # scanpy asks pynndescent's graph for a method that only SciPy's older matrices have.
    scipy.sparse.csr_array.getnnz = lambda graph, axis: np.diff(graph.indptr)
    rows, transformer = load(folder, "molecules", 20_000), NeighborsTransformer(14, n_jobs=1)

    def by_umap(own: Any) -> Any:
        return nearest_neighbors(own, 15, "jaccard", {}, False, np.random.RandomState(0), n_jobs=1)[0]

    def by_scanpy(own: Any, **settings: Any) -> Any:
        scanpy.pp.neighbors(cells := anndata.AnnData(own), 15, use_rep="X", **settings)
        return scipy.sparse.csr_matrix(cells.obsp["distances"])

    by_umap(rows[:5000]), by_scanpy(rows[:9000], metric="jaccard")  # they compile here
    (ours, graph), (theirs, lists) = timed(lambda: transformer.fit_transform(rows)), timed(lambda: by_umap(rows))
    yield ["The graph of 20,000 molecules for UMAP", ours, "UMAP's own search", theirs, recall_of(rows, lists)]
    ours, found = timed(lambda: by_scanpy(rows, transformer=transformer))
    theirs, lists = timed(lambda: by_scanpy(rows, metric="jaccard"))
    require(recall_of(rows, found) == 1, "scanpy's graph from our search")
    yield ["`scanpy.pp.neighbors` of them", ours, "scanpy's own search", theirs, recall_of(rows, lists)]
    if picture:
        known = graph.indices.reshape(-1, 15), graph.data.reshape(-1, 15)
        points = umap.UMAP(15, metric="jaccard", precomputed_knn=known, random_state=0).fit_transform(rows)
        figure, axes = pyplot().subplots(figsize=(6, 4.2), layout="constrained")
        dots = axes.scatter(*points.T, c=np.diff(rows.indptr), s=1, linewidths=0, vmin=28, vmax=55)
        figure.colorbar(dots, label="bits in the fingerprint", shrink=0.7)
        axes.set(xlim=np.percentile(points[:, 0], [0.3, 99.7]), ylim=np.percentile(points[:, 1], [0.3, 99.7]))
        axes.set_axis_off()
        figure.savefig(picture)


def single_queries(folder: Path) -> Rows:
    for name in ("molecules", "names"):
        rows = load(folder, name, 10**6)
        fitting, fitted = timed(functools.partial(NeighborsTransformer(10, n_jobs=1).fit, rows))
        singles = list(queries := rows[::500])
        jobs = {"batch": functools.partial(fitted.kneighbors, queries)}
        jobs["alone"] = lambda fitted=fitted, singles=singles: list(map(fitted.kneighbors, singles))
        yield [f"A million {name}", fitting, *(1e6 * one / len(singles) for one in best_seconds(jobs, 2).values())]


def by_pairwise(rows: Any, queries: Any, estimator: Any) -> Any:
    every = estimators.pairwise(queries, rows, estimator, backend="cpu")
    return np.take_along_axis(every, np.argpartition(-every, 10, axis=1)[:, :10], 1)


def by_signatures(texts: list[str]) -> Rows:
    """The ten nearest by `estimate=True`, beside all the estimates and NumPy's selection."""
    for shingle, b in ((5, None), (1, None), (1, 1), (1, 4)):
        rows: Any = gpuoph.OnePermutationHasher().hash_text(texts, shingle)
        rows, estimator = (rows.low_bits(b), estimators.r_bbit) if b else (rows, estimators.r_mat)
        fused = functools.partial(gpuoph.nearest_neighbors, rows, 10, rows[:500], estimate=True, backend="cpu")
        plain = functools.partial(by_pairwise, rows, rows[:500], estimator)
        require(np.array_equal(fused()[1], -np.sort(-plain()).clip(max=0)), "the same similarities")
        seconds = best_seconds({"fused": fused, "plain": plain}, 2, patience=1)
        yield [shingle, b or 32, 1e9 * seconds["fused"] / 500 / len(rows), seconds["plain"] / seconds["fused"]]


def uses(arguments: argparse.Namespace) -> None:
    jobs = names, containment, butina, functools.partial(maps, picture=arguments.plot)
    rows = (row for job in jobs for row in job(arguments.folder))
    print_table(["Work", "gpuoph, s", "Other tool", "Its s", "Its recall"], rows)


def queries(arguments: argparse.Namespace) -> None:
    print_table(["Rows", "fit, s", "A query in a batch, µs", "Alone, µs"], single_queries(arguments.folder))


def estimated(arguments: argparse.Namespace) -> None:
    header = "Words in a shingle", "Bits in a bin", "Nanoseconds a pair", "Times as fast as pairwise and argpartition"
    with threads.Limit(1):
        print_table(header, by_signatures([text for text in read_rows(arguments.texts) if text.strip()]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument(
        "texts", type=Path, metavar="NEWSGROUPS", help="JSON Lines with a field `text`, for `estimated`"
    )
    parser.add_argument("--plot", type=Path, help="the map of molecules that `uses` draws")
    warnings.simplefilter("ignore")
    run_tables(parser, {"uses": uses, "queries": queries, "estimated": estimated})


if __name__ == "__main__":
    main()
