"""Each row's nearest, and similar pairs, beside the last release and other tools. Building an index counts.

It needs the `rivals` extra. FOLDER is what `matrices.py` made.
"""

import argparse
import functools
import json
import math
import os
import select
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from common import best_seconds, print_table, processor, pyplot, require, run_process
from matrices import load
from neighbor_rivals import Task, prepared, unit_rows
from release import LAST_RELEASE, ROOT, checked_out, timed_in

import gpuoph
from gpuoph.sklearn import NeighborsTransformer

_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")
RIVALS: dict[str, tuple[str, list[dict[str, Any]]]] = {
    "pynndescent": ("pynndescent", [{"n": 15}, {"n": 30}, {"n": 60}]),
    "nmslib": ("nmslib", [{"ef": 20}, {"ef": 50}, {"ef": 100}]),
    "FAISS, HNSW": ("faiss", [{"index": "BHNSW16", "ef": ef} for ef in (16, 64, 128)]),
    "FAISS, IVF": ("faiss", [{"index": "BIVF{}", "nprobe": count} for count in (2, 8, 24)]),
}
RECOMMENDERS = "similaripy", "implicit", "sparse_dot_topn"
PLAIN = ("molecules", 400_000), ("grams", 100_000), ("words", 20_000), ("baskets", 90_000), ("names", 200_000)
TEXTS = ("posts", 20_000), ("unions", 12_000), ("clauses", 100_000)
RATINGS = ("items", 17_000), ("places", 40_000), ("films", 25_000)
CELLS = "cells", 5000
Rows = Iterator[list[object]]


class Trial(NamedTuple):
    seconds: float  # infinite if it was stopped
    recall: float | None


class Bench(NamedTuple):
    folder: Path
    release: Path
    scale: float
    names: list[str] | None = None  # of the only matrices to use

    def chosen(self, cases: Iterable[tuple[str, int]]) -> list[tuple[str, int]]:
        return [data for data in cases if self.names is None or data[0] in self.names]

    def matrix(self, name: str, n_rows: int) -> Any:
        return load(self.folder, name, int(self.scale * n_rows))

    def trial(
        self, data: tuple[str, int], tool: str, setting: Any, n_sampled: int = 0, limit: float | None = None
    ) -> Trial:
        tree, tool = (self.release, "ours") if tool == "release" else (ROOT, tool)
        job = json.dumps([str(self.folder), data[0], int(self.scale * data[1]), tool, setting, n_sampled])
        command = [sys.executable, str(Path(__file__).with_name("neighbor_rivals.py")), job]
        environment = os.environ | _ONE_THREAD | {"PYTHONPATH": str(tree)}
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, bufsize=0) as process:
            process.stdout.readline()
            if not select.select([process.stdout], [], [], limit)[0]:
                process.kill()
                return Trial(math.inf, None)
            return Trial(*map(json.loads, process.stdout.read().split()))


def rivals_for(name: str) -> dict[str, Any]:
    """FAISS takes only dense bits."""
    return {title: rival for title, rival in RIVALS.items() if name == "molecules" or rival[0] != "faiss"}


def exact(bench: Bench) -> Rows:
    for data in bench.chosen(PLAIN):
        ours = bench.trial(data, "ours", {})
        require(ours.recall == 1, f"the exact search has a recall of {ours.recall}")
        others = [bench.trial(data, "sparse_dot_topn", {}, 2000)]
        if data[0] == "molecules":
            others += [bench.trial(data, "fpsim2", {}, 1500), bench.trial(data, "faiss", {"index": "BFlat"}, 3000)]
        times = [one.seconds / ours.seconds for one in others]
        yield [f"{bench.matrix(*data).shape[0]:,} {data[0]}", ours.seconds, *times, *[""] * (3 - len(times))]


def _pairs_beside_release(bench: Bench, matrix: Any, job: str) -> list[object]:
    (old, n_old), (new, n_new) = (
        timed_in(tree, matrix, job.format("data"), job.format("data[:3000]")) for tree in (bench.release, ROOT)
    )
    # Since release 1.3, weighted pairs within a millionth of the threshold count too.
    require(0 <= n_new - n_old <= 1e-4 * n_old * ("weighted" in job), f"{n_new} pairs, where the release finds {n_old}")
    return [f"{n_new:,}", new, old / new]


def pairs(bench: Bench) -> Rows:
    for name, threshold in ("molecules", 0.5), ("grams", 0.7), ("grams", 0.8), ("baskets", 0.5):
        matrix, job = bench.matrix(name, 100_000), f"gpuoph.similar_pairs({{}}, {threshold}, n_threads=1)"
        yield [f"{matrix.shape[0]:,} {name} at {threshold}", *_pairs_beside_release(bench, matrix, job)]


def curves(bench: Bench, path: Path | None) -> Rows:
    sizes = {"molecules": 100_000, "names": 300_000}
    figure, panels = pyplot().subplots(1, 2, figsize=(9, 3.4), sharex=True, sharey=True, layout="constrained")
    for axes, data in zip(panels, sizes.items(), strict=True):
        ours = "ours", [{"recall": 0.7}, {"recall": 0.9}, {"recall": 0.95}, {}]
        for title, (tool, settings) in ({"gpuoph": ours} | rivals_for(data[0])).items():
            trials = [bench.trial(data, tool, setting, limit=60) for setting in settings]
            axes.semilogx(*zip(*(one for one in trials if one.recall), strict=True), ".-", label=title)
            for setting, one in zip(settings, trials, strict=True):
                yield [data[0], title, setting, *one]
        axes.set(title=f"{int(bench.scale * data[1]):,} {data[0]}", xlabel="seconds on one thread")
    panels[0].set(ylabel="recall of the ten nearest")
    panels[0].legend(frameon=False, loc="lower left")
    if path:
        figure.savefig(path)


def growth(bench: Bench) -> Rows:
    """Memory is what the process takes beyond loading the matrix."""
    for name, n_rows in ("molecules", 1_500_000), ("names", 1_000_000):
        matrix = bench.matrix(name, n_rows)
        small, large, two = (
            bench.trial((name, count), "ours", {"recall": 0.95, "n_threads": n_threads})
            for count, n_threads in ((n_rows // 10, 1), (n_rows, 1), (n_rows, 2))
        )
        loading = f"import gpuoph, scipy.sparse; X = scipy.sparse.load_npz('{bench.folder / name}.npz')"
        search = f"{loading}; X.resize({matrix.shape}); gpuoph.nearest_neighbors(X, recall=0.95)"
        before, after = (run_process(sys.executable, "-c", code).megabytes for code in (loading, search))
        given = (matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes) / 1e6
        ratios = large.seconds / small.seconds, large.seconds / two.seconds
        held = given + 160 * matrix.shape[0] / 1e6
        yield [f"{matrix.shape[0]:,} {name}", *large, *ratios, (given + after - before) / held]


def measures(bench: Bench) -> Rows:
    """Pairs are timed at the threshold that gives as many as Jaccard does at 0.6."""
    matrix, seconds = bench.matrix("molecules", 50_000), {}
    n_pairs = len(gpuoph.similar_pairs(matrix, 0.6, exhaustive=True)[0])
    for measure in ("jaccard", "cosine", "dice", "containment", ("tversky", 0.7, 0.3)):
        threshold = sorted(gpuoph.similar_pairs(matrix, 0.6, measure=measure, exhaustive=True)[2])[-n_pairs]
        jobs = {
            "nearest": functools.partial(gpuoph.nearest_neighbors, matrix, measure=measure, n_threads=1),
            "pairs": functools.partial(gpuoph.similar_pairs, matrix, threshold, measure=measure, n_threads=1),
        }
        seconds[measure] = best_seconds(jobs, repeats=1, patience=1)
        yield [measure, *(seconds[measure][job] / seconds["jaccard"][job] for job in jobs)]


def checked(bench: Bench, data: tuple[str, int], tool: str, task: Task) -> float:
    """Return the seconds of an exact search, whose lists brute force has confirmed on a sample."""
    seconds, recall = bench.trial(data, tool, {"task": task})
    least = 0.999 if tool in RECOMMENDERS else 1  # long sums in float32 can swap the last rows
    require(recall >= least, f"{tool} has a recall of {recall} on the {data[0]}")
    return seconds


def title_of(bench: Bench, data: tuple[str, int], task: Task) -> str:
    return f"{bench.matrix(*data).shape[0]:,} {data[0]}, {'weighted' if task.weighted else 'plain'} {task.measure}"


def beside_release(cases: Iterable[tuple[str, int]], task: Task, bench: Bench) -> Rows:
    for data in bench.chosen(cases):
        ours, release = (checked(bench, data, tool, task) for tool in ("ours", "release"))
        yield [title_of(bench, data, task), ours, release / ours]


def hundred(bench: Bench) -> Rows:
    for data in bench.chosen(RATINGS):
        for task in Task(100, "cosine", True), Task(100, "cosine"):
            ours, *others = (checked(bench, data, tool, task) for tool in ("ours", *RECOMMENDERS))
            yield [title_of(bench, data, task), ours, *(seconds / ours for seconds in others)]


def long_rows(bench: Bench) -> Rows:
    for task in Task(15, "cosine", True), Task(15, "cosine"):
        ours, dense = (checked(bench, CELLS, tool, task) for tool in ("ours", "dense_product"))
        yield [title_of(bench, CELLS, task), ours, dense / ours]


def long_lists(bench: Bench) -> Rows:
    """Each tool starts from the matrix, so the transformer's fit counts, and so does normalising SciPy's rows."""
    for n_rows, n, has_one_query in (2000, 2000, False), (100_001, 100_000, True), (400_000, 100_000, True):
        data, n = ("molecules", n_rows), int(bench.scale * n) - (not has_one_query)
        for task in Task(n, "cosine", False, has_one_query), Task(n, "cosine", True, has_one_query):
            ours, fitted, product = (
                checked(bench, data, tool, task) for tool in ("ours", "transformer", "sparse_product")
            )
            work = f"{n:,} of {'one' if has_one_query else 'each'}"
            yield [title_of(bench, data, task), work, ours, product / ours, fitted, product / fitted]


def fitted_lists(bench: Bench) -> Rows:
    """Only the queries count: the transformer is fitted, and SciPy's rows have a length of 1 already."""
    for n_rows, n_queries, n in (2000, 2000, 2000), (100_000, 1, 100_000), (400_000, 1, 100_000):
        for task in Task(int(bench.scale * n), "cosine"), Task(int(bench.scale * n), "cosine", True):
            matrix = prepared(bench.matrix(*(data := ("molecules", n_rows))), task)
            ours, product = _query_seconds(matrix, min(n_queries, matrix.shape[0]), task.n)
            yield [
                title_of(bench, data, task),
                f"{task.n:,} of {'one' if n_queries == 1 else 'each'}",
                ours,
                product / ours,
            ]


def _query_seconds(matrix: Any, n_queries: int, n: int) -> tuple[float, float]:
    """Return the seconds of long lists from a fitted transformer, and from SciPy's product and a sort."""
    fitted, queries = NeighborsTransformer(metric="cosine", n_jobs=1).fit(matrix), matrix[:n_queries]
    rows = unit_rows(matrix)
    asked, columns = rows[:n_queries], rows.T.tocsr()

    def by_product() -> Any:
        distances = 1 - (asked @ columns).toarray()
        order = np.argsort(distances)[:, :n]
        return np.take_along_axis(distances, order, 1), order

    jobs = {"ours": functools.partial(fitted.kneighbors, queries, n), "product": by_product}
    require(np.allclose(jobs["ours"]()[0], by_product()[0], atol=1e-5), "the distances differ from SciPy's")
    seconds = best_seconds(jobs, repeats=2, patience=1)
    return seconds["ours"], seconds["product"]


def ties(bench: Bench) -> Rows:
    """Every row is one row of 30 weights, each raised by a random share. The less they differ, the more rows tie."""
    random, job = np.random.default_rng(0), "gpuoph.nearest_neighbors(data, measure={!r}, weighted=True, n_threads=1)"
    weights, shares = random.lognormal(size=30), random.random((int(bench.scale * 20_000), 30))
    for measure in ("cosine", "jaccard"):
        seconds = {}
        for spread in (10, 1e-2, 1e-4, 1e-9):
            matrix = scipy.sparse.csr_matrix(weights * (1 + spread * shares))
            seconds[spread], release = (
                timed_in(tree, matrix, job.format(measure), "None")[0] for tree in (ROOT, bench.release)
            )
            yield [measure, spread, seconds[spread], seconds[spread] / seconds[10], release / seconds[spread]]


def weighted_pairs(bench: Bench) -> Rows:
    for data, measure, threshold in (
        (TEXTS[0], "cosine", 0.5),
        (TEXTS[0], "cosine", 0.9),
        (TEXTS[0], "jaccard", 0.8),
        (TEXTS[2], "cosine", 0.7),
        (TEXTS[2], "dice", 0.7),
        (RATINGS[0], "cosine", 0.5),
    ):
        job = f"gpuoph.similar_pairs({{}}, {threshold}, measure={measure!r}, weighted=True, n_threads=1)"
        title = f"{title_of(bench, data, Task(measure=measure, weighted=True))} at {threshold}"
        yield [title, *_pairs_beside_release(bench, bench.matrix(*data), job)]


def weighted_recall(bench: Bench) -> Rows:
    for data in bench.chosen([TEXTS[0], TEXTS[2], ("molecules", 100_000), ("names", 200_000)]):
        setting = {"task": (task := Task(10, "cosine", True)), "recall": 0.95}
        ours, release = (bench.trial(data, tool, setting) for tool in ("ours", "release"))
        yield [title_of(bench, data, task), ours.seconds, ours.recall, release.seconds / ours.seconds, release.recall]


def served(bench: Bench) -> Rows:
    """Memory is what a fitted search holds after its first query. The rows that are added are the last hundredth."""
    cases = [(data, Task(10, "cosine", True), np.float64) for data in (*TEXTS, *RATINGS, CELLS)]
    cases += [(TEXTS[0], Task(10, "cosine", True), np.float32), (("molecules", 400_000), Task(), np.float32)]
    for data, task, dtype in cases:
        matrix = bench.matrix(*data).astype(dtype)
        make = functools.partial(NeighborsTransformer, task.n, metric=task.measure, n_jobs=1)
        queries = [matrix[[row]] for row in np.linspace(0, matrix.shape[0] - 1, 100).astype(int)]
        make().fit(matrix[:20]).kneighbors(queries[0])  # for the imports
        tracemalloc.start()
        whole = make().fit(matrix)
        whole.kneighbors(queries[0])
        held = tracemalloc.get_traced_memory()[0] / (matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes)
        tracemalloc.stop()

        n_first = matrix.shape[0] * 99 // 100
        first, added = matrix[:n_first], [matrix[[row]] for row in range(n_first, matrix.shape[0])]
        start = time.perf_counter()
        grown = make().fit(first)
        fit_ends = time.perf_counter()
        for row in added:
            grown.partial_fit(row)
        adding = (time.perf_counter() - fit_ends) / len(added)

        jobs = {one: functools.partial(_one_by_one, one, queries) for one in (whole, grown)}
        require(np.array_equal(jobs[whole](), jobs[grown]()), "partial_fit gives other lists than fit")
        micros = [1e6 * seconds / len(queries) for seconds in best_seconds(jobs, repeats=2, patience=1).values()]
        yield [
            f"{title_of(bench, data, task)}, {matrix.dtype}",
            held,
            fit_ends - start,
            micros[0],
            1e6 * adding,
            micros[1],
        ]


def _one_by_one(fitted: Any, queries: list[Any]) -> list[Any]:
    return [fitted.kneighbors(query) for query in queries]


def main() -> None:
    beside = "Ten nearest|s|The release, times as long"
    tables = {
        "exact": ("Rows|s|sparse_dot_topn, times as long|FPSim2|FAISS", exact),
        "pairs": ("Rows|Pairs|s|The release, times as long", pairs),
        "curves": ("Rows|Tool|Setting|s|Recall", lambda bench: curves(bench, arguments.plot)),
        "growth": (
            "Rows|s|Recall|Times as long as a tenth|Two threads, times as fast|Memory over input and result",
            growth,
        ),
        "measures": ("Measure|Nearest, times as long as Jaccard|Pairs", measures),
        "plain": (beside, functools.partial(beside_release, PLAIN, Task())),
        "weighted": (beside, functools.partial(beside_release, TEXTS, Task(10, "cosine", True))),
        "hundred": ("A hundred nearest|s|similaripy, times as long|implicit|sparse_dot_topn", hundred),
        "long-rows": ("Fifteen nearest|s|A dense product, times as long", long_rows),
        "long-lists": (
            "Rows|Neighbours|s|SciPy, times as long|With the transformer's fit, s|SciPy, times as long",
            long_lists,
        ),
        "fitted-lists": ("Rows|Neighbours|kneighbors, s|SciPy, times as long", fitted_lists),
        "ties": ("Ten nearest|Spread|s|Times as long as the first|The release, times as long", ties),
        "weighted-pairs": ("Rows|Pairs|s|The release, times as long", weighted_pairs),
        "weighted-recall": ("With recall=0.95|s|True recall|The release, times as long|Its recall", weighted_recall),
        "served": ("Rows|Memory over the matrix|fit, s|A query, µs|Adding a row, µs|A query after that, µs", served),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables), help="the tables to make")
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the usual sizes")
    parser.add_argument(
        "--matrices", nargs="+", help="only these, in exact, plain, weighted, hundred and weighted-recall"
    )
    parser.add_argument("--plot", type=Path, help="the image of recall against time")
    arguments = parser.parse_args()
    print(processor())
    with checked_out(LAST_RELEASE) as release:
        for name in arguments.only:
            header, rows = tables[name]
            bench = Bench(arguments.folder.resolve(), release, arguments.scale, arguments.matrices)
            print_table(header.split("|"), rows(bench))


if __name__ == "__main__":
    main()
