"""An index as a service uses it, beside datasketch, and what it costs to extend a saved one.

The short rows have the sizes of retail.dat's baskets, and items drawn by their frequency in it. The documents have 300
different shingles, and every tenth is a near copy. While the busy queries run, another thread adds a row, removes one
and saves, a hundred times a second if it can. datasketch cannot save a change, so there it only adds and removes.
"""

import argparse
import multiprocessing
import pickle
import shutil
import tempfile
import threading
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from common import GPUOPH, print_table, read_rows, require, run_process, run_tables, timed, write_documents

import gpuoph

_SECONDS, _PAUSE = 3.0, 0.01


def rows_of(kind: str, count: int, retail: Path) -> gpuoph.Sets:
    random = np.random.default_rng(0)
    if kind == "documents":
        ids = random.integers(2**31, size=(count, 300), dtype=np.int32)
        ids[9::10, 10:] = ids[8:-1:10, 10:]
        return gpuoph.Sets(np.arange(count + 1) * 300, ids.ravel())
    baskets = read_rows(retail)
    sizes = random.choice(list(map(len, baskets)), count)
    return gpuoph.Sets(np.append(0, sizes.cumsum()), random.choice(np.concatenate(baskets), sizes.sum()))


def seconds(job: Callable[[], object]) -> float:
    return timed(job)[0]


def latencies(ask: Callable[[Any], object], queries: list[Any], change: Callable[[int], None] | None) -> list[float]:
    """The median, the 99th percentile and the longest, in microseconds."""
    times, end = [], time.perf_counter() + _SECONDS

    def keep_changing() -> None:
        for number in range(int(_SECONDS / _PAUSE)):
            if change and time.perf_counter() < end:
                change(number)
                time.sleep(_PAUSE)

    (writer := threading.Thread(target=keep_changing)).start()
    while (start := time.perf_counter()) < end:
        ask(queries[len(times) % len(queries)])
        times.append(time.perf_counter() - start)
    writer.join()
    return (1e6 * np.percentile(times, [50, 99, 100])).tolist()


def with_latencies(found: dict[str, float], ask: Callable[[Any], object], queries: list[Any], change: Any) -> Any:
    for state, writer in ("quiet", None), ("busy", change):
        names = (f"A query, {state}: {name}, µs" for name in ("median", "99th percentile", "longest"))
        found |= dict(zip(names, latencies(ask, queries, writer), strict=True))
    return found


def ours(sets: gpuoph.Sets, folder: Path) -> dict[str, float]:
    signatures, count = gpuoph.OnePermutationHasher().hash(sets), len(sets)
    queries = [signatures[row] for row in range(0, count, -(-count // 5000))]
    (index := gpuoph.LSHIndex()).add(signatures[:3000])
    for _ in range(2):  # to warm up
        index.query(queries[0]), index.top_k(queries[0], 10, exhaustive=True), index.add(queries[0])
    # The best of three, since a virtual machine's first use of memory can take longer than the work.
    found = {"Building, s": min(seconds(lambda: gpuoph.LSHIndex().add(signatures)) for _ in range(3))}
    tracemalloc.start()
    (index := gpuoph.LSHIndex()).add(signatures)
    found["Bytes a row"] = index.nbytes / count
    found["Peak while building, over that"] = tracemalloc.get_traced_memory()[1] / index.nbytes
    tracemalloc.stop()
    found["Saving, s"] = seconds(lambda: index.save(folder))
    found["Opening, s"] = seconds(lambda: gpuoph.LSHIndex.load(folder))
    found["5,000 queries at once, s"] = seconds(lambda: index.query(signatures[:5000]))
    best = [seconds(lambda one=one: index.top_k(one, 10, exhaustive=True)) for one in queries[:21]]
    found["The best ten of all, median, ms"] = 1e3 * float(np.median(best))
    found["Removing a row and saving, s"] = seconds(lambda: (index.remove(count - 1), index.save(folder)))

    def change(number: int) -> None:
        index.add(queries[number % len(queries)], count + number)
        index.remove(number)
        index.save(folder)

    return with_latencies(found, index.query, queries, change)


def datasketch(sets: gpuoph.Sets, folder: Path) -> dict[str, float]:
    """With as many bands as ours. Hashing is not timed, so it gets our signatures."""
    from datasketch import LeanMinHash, MinHashLSH

    values, count = gpuoph.OnePermutationHasher().hash(sets).densify().values, len(sets)
    rows = [LeanMinHash(seed=1, hashvalues=row, scheme="affine32") for row in values]
    index = MinHashLSH(num_perm=256, params=(gpuoph.LSHIndex().bands, gpuoph.LSHIndex().rows))
    found = {"Building, s": seconds(lambda: [index.insert(key, row) for key, row in enumerate(rows)])}
    found["Saving, s"] = seconds(lambda: folder.write_bytes(pickle.dumps(index)))
    found["Bytes a row"] = folder.stat().st_size / count
    found["Opening, s"] = seconds(lambda: pickle.loads(folder.read_bytes()))

    def change(number: int) -> None:
        index.insert(count + number, rows[number])
        index.remove(number)

    return with_latencies(found, index.query, rows[:: -(-count // 5000)], change)


def scipy_product(sets: gpuoph.Sets, folder: Path) -> dict[str, float]:
    """The quicker way round, which needs the transposed matrix made beforehand."""
    matrix = scipy.sparse.csr_matrix((np.ones(len(sets.ids), np.float32), sets.ids % 2**24, sets.indptr))
    columns, rows = matrix.T.tocsr(), [matrix[row] for row in range(0, len(sets), -(-len(sets) // 5000))][:21]
    return {"The best ten of all, median, ms": 1e3 * float(np.median([seconds(lambda r=r: r @ columns) for r in rows]))}


def measure(tool: Callable[[gpuoph.Sets, Path], dict[str, float]], kind: str, count: int, retail: Path) -> Any:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        return tool(rows_of(kind, count, retail), Path(folder, "index"))


def service(arguments: argparse.Namespace) -> None:
    """Each tool runs in a process of its own."""
    count, fewer = arguments.rows, min(arguments.rows, arguments.datasketch_rows)
    for kind in ("short rows", "documents"):
        tools = {"gpuoph": (ours, count), f"datasketch, {fewer:,} rows": (datasketch, fewer)}
        if kind == "short rows":
            tools["SciPy's product"] = scipy_product, count
        results = []
        for tool, n_rows in tools.values():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                results.append(process.submit(measure, tool, kind, n_rows, arguments.retail).result())
        lines = ([name, *(one.get(name, "") for one in results)] for name in results[0])
        print_table([f"{count:,} {kind}", *tools], lines)


def add_in_python(source: Path, folder: Path) -> float:
    start = time.perf_counter()
    index = gpuoph.LSHIndex.load(folder, verify=False) if folder.exists() else gpuoph.LSHIndex()
    index.add(gpuoph.OnePermutationHasher().hash_text(source))
    index.save(folder)
    return time.perf_counter() - start


def add_by_command(source: Path, folder: Path) -> float:
    return run_process(*GPUOPH, "index", source, "-o", folder, "--no-ids", "-q").seconds


def extending(arguments: argparse.Namespace) -> None:
    count, rows = arguments.rows, []
    with tempfile.TemporaryDirectory() as name:
        old, new, folder = (Path(name, part) for part in ("old.jsonl", "new.jsonl", "index"))
        write_documents(old, count, 100)
        write_documents(new, count // 100, 100, seed=1)
        for title, add in (("In Python", add_in_python), ("gpuoph index, whole process", add_by_command)):
            building, adding = add(old, folder), min(add(new, folder) for _ in range(3))
            require(len(gpuoph.LSHIndex.load(folder)) == count + 3 * (count // 100), "every row is there")
            rows.append([title, f"{count:,}", building, adding, adding / building])
            shutil.rmtree(folder)
    print_table(["From texts of 100 words", "Rows", "Building, s", "Adding 1%, s", "Share"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("retail", type=Path, metavar="RETAIL", help="retail.dat")
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--datasketch-rows", type=int, default=100_000, help="a million take it about 10 GB")
    run_tables(parser, {"service": service, "extending": extending})


if __name__ == "__main__":
    main()
