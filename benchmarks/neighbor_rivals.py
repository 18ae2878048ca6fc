"""Other tools' searches for each row's nearest. Each takes a matrix, and returns rows that it proposes.

`neighbors.py` runs this file in a process of its own for every trial, on one thread. A setting may hold a `Task`.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from matrices import load

N = 10
_JUDGED = 500  # rows, whose true neighbours a matrix product finds
_REPEATED_SECONDS = 2  # a shorter search runs again, and gets its best time
_ROUNDING = 1e-5  # of a similarity, in a tool that works in float32


class Task(NamedTuple):
    """What is sought. Without weights, every tool is given a matrix of ones."""

    n: int = N
    measure: str = "jaccard"  # or "cosine"
    weighted: bool = False  # only under cosine
    has_one_query: bool = False  # the first row, which is then not left out of its list

    @classmethod
    def of(cls, setting: Any) -> "Task":
        return cls(*setting.get("task", ()))


def unit_rows(matrix: Any, dtype: Any = np.float32) -> Any:
    """Return a copy whose rows have a length of 1, by default in the type in which the rivals are quickest."""
    from sklearn.preprocessing import normalize

    return normalize(matrix.astype(dtype), copy=False)


def packed(matrix: Any) -> Any:
    spans = range(0, matrix.shape[0], 10_000)
    return np.vstack([np.packbits(matrix[start : start + 10_000].astype(bool).toarray(), axis=1) for start in spans])


def ours(matrix: Any, queries: Any, setting: Any) -> Any:
    import gpuoph

    task, options = Task.of(setting), {name: value for name, value in setting.items() if name != "task"}
    options = {"n_threads": 1, "measure": task.measure, "weighted": task.weighted} | options
    return gpuoph.nearest_neighbors(matrix, task.n + (queries is not None), queries, **options)[0]


def transformer(matrix: Any, queries: Any, setting: Any) -> Any:
    """Search with a `NeighborsTransformer`, whose fit counts."""
    from gpuoph.sklearn import NeighborsTransformer

    task = Task.of(setting)
    fitted = NeighborsTransformer(metric=task.measure, n_jobs=1).fit(matrix)
    n = min(task.n + 1, matrix.shape[0])
    return fitted.kneighbors(matrix if queries is None else queries, n, return_distance=False)


def sparse_dot_topn(matrix: Any, queries: Any, setting: Any) -> Any:
    """By cosine, which is all that it has."""
    from sparse_dot_topn import sp_matmul_topn

    rows = unit_rows(matrix)
    return sp_matmul_topn(rows if queries is None else unit_rows(queries), rows.T.tocsr(), top_n=Task.of(setting).n + 1)


def similaripy(matrix: Any, queries: Any, setting: Any) -> Any:
    """Search by cosine as the dot product of unit rows, which spares it a division for each pair."""
    import similaripy

    return similaripy.dot_product(unit_rows(matrix), k=Task.of(setting).n + 1, num_threads=1, verbose=False)


def implicit(matrix: Any, queries: Any, setting: Any) -> Any:
    """Search by cosine with the function inside its `CosineRecommender`, which takes float64."""
    from implicit.nearest_neighbours import all_pairs_knn

    by_user = unit_rows(matrix, np.float64).T.tocsr()
    return all_pairs_knn(by_user, Task.of(setting).n + 1, num_threads=1, show_progress=False)


def dense_product(matrix: Any, queries: Any, setting: Any) -> Any:
    """Search by cosine with a partial sort. NumPy computes only half the product of an array and its own transpose."""
    rows, n = unit_rows(matrix).toarray(), min(Task.of(setting).n + 1, matrix.shape[0])
    cosines = rows @ rows.T
    best = np.argpartition(cosines, -n)[:, -n:]
    return np.take_along_axis(best, np.argsort(-np.take_along_axis(cosines, best, 1)), 1)


def sparse_product(matrix: Any, queries: Any, setting: Any) -> Any:
    """Search by cosine with SciPy's product and a sort, which need not keep equals in order."""
    rows = unit_rows(matrix)
    cosines = (rows @ rows.T).toarray() if queries is None else (rows @ unit_rows(queries).toarray().T).T
    return np.argsort(-cosines)[:, : Task.of(setting).n + 1]


def fpsim2(matrix: Any, queries: Any, setting: Any) -> Any:
    """Its own search loop on its own layout, so that making fingerprints does not count against it."""
    from FPSim2.FPSim2lib import GenericSearch

    def laid_out(rows: Any) -> Any:
        counts = np.diff(rows.indptr).astype(np.uint64)
        return np.c_[np.arange(len(counts), dtype=np.uint64), packed(rows).view(np.uint64), counts]

    table = laid_out(matrix)
    ordered = table[table[:, -1].argsort()]
    asked = table if queries is None else laid_out(queries)
    return np.array([GenericSearch(row, ordered, 0.0, N + 1, 0, 0, len(ordered))["mol_id"] for row in asked])


def faiss(matrix: Any, queries: Any, setting: Any) -> Any:
    """By Hamming distance, so it proposes five times as many. Ranking those by Jaccard is not charged to it."""
    import faiss

    bits = packed(matrix)
    index = faiss.index_binary_factory(matrix.shape[1], setting["index"].format(int(len(bits) ** 0.5)))
    index.train(bits[: 40 * int(len(bits) ** 0.5)])
    index.add(bits)
    if "nprobe" in setting:
        index.nprobe = setting["nprobe"]
    if "ef" in setting:
        index.hnsw.efSearch = setting["ef"]
    return index.search(bits if queries is None else packed(queries), 5 * N)[1]


def nmslib(matrix: Any, queries: Any, setting: Any) -> Any:
    import nmslib

    rows = [" ".join(map(str, ids.tolist())) for ids in np.split(matrix.indices, matrix.indptr[1:-1])]
    index = nmslib.init(method="hnsw", space="jaccard_sparse", data_type=nmslib.DataType.OBJECT_AS_STRING)
    index.addDataPointBatch(rows)
    index.createIndex({"M": 16, "efConstruction": setting["ef"], "indexThreadQty": 1})
    index.setQueryTimeParams({"efSearch": setting["ef"]})
    return [found for found, _ in index.knnQueryBatch(rows, N + 1, num_threads=1)]


def pynndescent(matrix: Any, queries: Any, setting: Any) -> Any:
    from pynndescent import NNDescent

    return NNDescent(matrix, "jaccard", n_neighbors=setting["n"], n_jobs=1, random_state=0).neighbor_graph[0]


def recall_of(matrix: Any, lists: Any, task: Task = Task()) -> float:  # noqa: B008 - a tuple
    """Return the recall on a sample. A proposed row counts if it is as similar as the last true neighbour."""
    sizes, n_found, n_wanted = np.diff(matrix.indptr), 0, 0
    matrix = unit_rows(matrix, np.float64) if task.measure == "cosine" else matrix
    columns, lists = matrix.T.tocsr(), scipy.sparse.csr_matrix(lists) if scipy.sparse.issparse(lists) else lists
    for row in [0] if task.has_one_query else range(0, matrix.shape[0], -(-matrix.shape[0] // _JUDGED)):
        shared = matrix[row] @ columns
        similarity = np.zeros(matrix.shape[0])
        similarity[shared.indices] = shared.data
        if task.measure == "jaccard":
            similarity[shared.indices] /= sizes[row] + sizes[shared.indices] - shared.data.astype(float)
        similarity[row] = 0
        best = np.partition(similarity, -(n := min(task.n, len(similarity))))[-n:]
        least = best[best > 0].min(initial=2) * (1 - _ROUNDING * (task.measure == "cosine"))
        proposed = np.asarray(lists[row].indices if hasattr(lists, "indices") else lists[row]).astype(np.int64)
        n_right = np.count_nonzero(similarity[np.unique(proposed[proposed >= 0])] >= least)
        n_found += min(n_right, np.count_nonzero(best))
        n_wanted += np.count_nonzero(best)
    return n_found / n_wanted


def prepared(matrix: Any, task: Task) -> Any:
    """Return the matrix with or without weights. One that has none gets its columns' inverse frequencies."""
    if not task.weighted:
        return matrix.sign().astype(np.float32)
    if (matrix.data == 1).all():
        matrix = matrix.astype(np.float64)
        matrix.data = 1 + np.log(matrix.shape[0] / np.bincount(matrix.indices)[matrix.indices])
    return matrix


def main() -> None:
    """With `n_sampled`, the time is worked out from that many queries and from twenty, which gives the fixed cost."""
    folder, name, n_rows, tool, setting, n_sampled = json.loads(sys.argv[1])
    task, search = Task.of(setting), globals()[tool]
    matrix = prepared(load(Path(folder), name, n_rows), task)
    warm_up = setting | {"task": task._replace(n=N)}
    search(matrix[: 200 if "task" in setting else 3000], None, warm_up)  # compiles, and imports
    print(flush=True)

    def timed(queries: Any) -> tuple[float, Any]:
        start = time.perf_counter()
        found = search(matrix, queries, setting)
        return time.perf_counter() - start, found

    if 0 < 2 * n_sampled < matrix.shape[0]:
        few, many = (timed(matrix[:: matrix.shape[0] // count][:count])[0] for count in (20, n_sampled))
        print(json.dumps(few + (many - few) / (n_sampled - 20) * matrix.shape[0]), "null", sep="\n")
        return
    times: list[float] = []
    while len(times) < 9 and sum(times) < _REPEATED_SECONDS:
        seconds, found = timed(matrix[:1] if task.has_one_query else None)
        times.append(seconds)
        if len(times) == 1:
            print(flush=True)  # from here on, a limit on the time does not apply
    print(min(times), flush=True)
    print(recall_of(matrix, found, task))


if __name__ == "__main__":
    main()
