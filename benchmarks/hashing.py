"""How fast is hashing: beside other libraries, beside k permutations, with weights, and from each container?

All runs on one thread of the CPU unless stated. gpu_report.py times a GPU.
"""

import argparse
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse
from common import COLUMNS, SHAPES, Shape, best_seconds, print_table, processor, pyplot, read_rows, require, run_tables

import gpuoph
from gpuoph._base.arrays import new_signatures
from gpuoph._core.sets import SetBatch
from gpuoph.estimators import r_mat

os.environ["RAYON_NUM_THREADS"] = "1"
RIVALS = "rensa", "FastSketchLSH", "datasketch"
DATASKETCH_SHARE = 50  # it is so much slower that it gets this fraction of the rows
KS, SCHEME_SHAPES = (32, 128, 512, 4096), [shape for shape in SHAPES if shape.name != "document"]
CHECKED_ROWS = 3
WEIGHTED_K, RIVAL_ROWS = 256, 300
WIDTH = 2048  # of a fingerprint


def nanoseconds_per_id(shape: Shape, n_ids: int) -> dict[str, float]:
    import datasketch
    import rensa
    from FastSketchLSH import FastSimilaritySketch

    sets, k = shape.sets(n_ids), shape.k
    offsets, wide = sets.indptr.astype(np.uint64), sets.ids.astype(np.uint64)
    wide_sets = gpuoph.Sets(sets.indptr, wide)
    matrix = scipy.sparse.csr_matrix((np.ones(len(wide)), sets.ids, sets.indptr), (len(sets), COLUMNS))
    one, two = (gpuoph.OnePermutationHasher(k, backend="cpu", n_threads=count) for count in (1, 2))
    expected = gpuoph.OnePermutationHasher(k, backend="numpy").hash(matrix[:100]).values
    for data in (sets, wide_sets, matrix):
        require(np.array_equal(two.hash(data).values[:100], expected), shape.name)
    some_rows = wide.reshape(len(sets), -1)[::DATASKETCH_SHARE].tolist()
    out = new_signatures(len(sets), k)
    seconds = best_seconds(
        {
            "gpuoph": lambda: one.hash(sets),
            "out=": lambda: one.hash(sets, out=out),
            "float64 matrix": lambda: one.hash(matrix),
            "64-bit ids": lambda: one.hash(wide_sets),
            "and densify": lambda: one.hash(sets).densify(backend="cpu", n_threads=1),
            "two threads": lambda: two.hash(sets),
            "rensa": lambda: rensa.RMinHash.digest_matrix_from_flat_token_hashes(wide, offsets, k, 0),
            "FastSketchLSH": lambda: FastSimilaritySketch(k, 0).batch_csr(wide, offsets, prehashed=True, num_threads=1),
            "datasketch": lambda: datasketch.MinHash.bulk(some_rows, num_perm=k, hashfunc=int),
        },
        repeats=8,
        patience=3,
    )
    seconds["datasketch"] *= len(sets) / len(some_rows)
    return {name: 1e9 * time / len(wide) for name, time in seconds.items()}


def plot(times: list[dict[str, float]], path: Path) -> None:
    figure, axes = pyplot().subplots(figsize=(7.5, 3), layout="constrained")
    for number, (name, colour) in enumerate(zip(("gpuoph", *RIVALS), ("#d95f02", "0.3", "0.55", "0.8"), strict=True)):
        rates = [1e3 / row[name] for row in times]
        bars = axes.bar(np.arange(len(SHAPES)) + 0.21 * (number - 1.5), rates, 0.2, label=name, color=colour)
        axes.bar_label(bars, [f"{rate:.0f}" if rate >= 10 else f"{rate:.1f}" for rate in rates], fontsize=8)
    axes.set_xticks(range(len(SHAPES)), [f"{shape.ids_per_row:,} ids a row, k = {shape.k}" for shape in SHAPES])
    axes.set(ylabel="million ids a second", title=f"One CPU thread: {processor()}")
    axes.margins(y=0.1)
    axes.legend(frameon=False)
    figure.savefig(path)


def rivals(arguments: argparse.Namespace) -> None:
    """The other libraries get 64-bit ids that are hashed already."""
    times = [nanoseconds_per_id(shape, int(arguments.scale * 16_000_000)) for shape in SHAPES]
    rows = [[name, *(row[name] for row in times)] for name in times[0]]
    gains = [min(row[name] for name in RIVALS) / row["gpuoph"] for row in times]
    header = "Nanoseconds an id", *(f"{shape.ids_per_row:,} ids, k = {shape.k}" for shape in SHAPES)
    print_table(header, [*rows, ["Times as fast as the fastest rival", *gains]])
    if arguments.plot:
        plot(times, arguments.plot)


def check(hasher: Any, host: gpuoph.Sets) -> None:
    is_one = isinstance(hasher, gpuoph.OnePermutationHasher)
    kind = (
        functools.partial(gpuoph.OnePermutationHasher, n_features=hasher.scheme.universe)
        if is_one
        else gpuoph.KPermutationHasher
    )
    expected = kind(hasher.k, backend="numpy").hash(
        SetBatch(host.indptr, host.ids).rows(max(0, len(host) - CHECKED_ROWS), len(host))
    )
    require(np.array_equal(hasher.hash(host)[-CHECKED_ROWS:].values, expected.values), repr(hasher))


def beside_computed(other: Any, shapes: list[Shape], n_ids: int) -> Iterator[list[float]]:
    """For each shape, the nanoseconds an id of one computed permutation and of the other hasher."""
    hashers = gpuoph.OnePermutationHasher(other.k, lookup="computed", backend="cpu", n_threads=1), other
    for shape in shapes:
        # There are fewer ids where the signatures would be far larger than they are.
        sets = shape.sets(min(n_ids, 8 * n_ids * shape.ids_per_row // other.k))
        for hasher in hashers:
            check(hasher, sets)
        jobs = dict(enumerate(functools.partial(hasher.hash, sets) for hasher in hashers))
        yield [1e9 * seconds / len(sets.ids) for seconds in best_seconds(jobs, patience=0.5).values()]


def schemes(arguments: argparse.Namespace) -> None:
    shapes, n_ids = SCHEME_SHAPES, int(arguments.scale * 4_000_000)
    many = (gpuoph.KPermutationHasher(k, backend="cpu", n_threads=1) for k in KS)
    rows = ([f"k = {one.k}", *(slow / quick for quick, slow in beside_computed(one, shapes, n_ids))] for one in many)
    print_table(["Times as fast as k permutations", *(f"{shape.ids_per_row:,} ids" for shape in shapes)], rows)


def lookup(arguments: argparse.Namespace) -> None:
    array = gpuoph.OnePermutationHasher(512, n_features=COLUMNS, lookup="array", backend="cpu", n_threads=1)
    times = zip(SCHEME_SHAPES, beside_computed(array, SCHEME_SHAPES, int(arguments.scale * 4_000_000)), strict=True)
    header = "Ids a row, at k = 512", "Computed, ns an id", "From an array"
    print_table(header, ([shape.ids_per_row, *own] for shape, own in times))


def weighted_errors(matrix: Any, n_seeds: int) -> list[float]:
    """For pairs of a row and that row plus part of another. Squared errors are over R (1 - R) / k."""
    from datasketch import WeightedMinHashGenerator

    a = matrix[:RIVAL_ROWS:2]
    b = 0.8 * a + matrix[1:RIVAL_ROWS:2].multiply(np.linspace(0.01, 1, a.shape[0])[:, None]).tocsr()
    used = np.unique(b.indices)
    a, b = a[:, used], b[:, used]
    truth = np.ravel(a.minimum(b).sum(axis=1) / a.maximum(b).sum(axis=1))
    ours, theirs = [], []
    for seed in range(n_seeds):
        hasher, rival = gpuoph.WeightedHasher(WEIGHTED_K, seed), WeightedMinHashGenerator(len(used), WEIGHTED_K, seed)
        ours.append(r_mat(hasher.hash(a), hasher.hash(b)))
        theirs.append([one.jaccard(other) for one, other in zip(*map(rival.minhash_many, (a, b)), strict=True)])
    off = [np.array(estimates) - truth for estimates in (ours, theirs)]
    return [float(np.mean(one**2 * WEIGHTED_K / truth / (1 - truth))) for one in off]


def weighted_speed(matrix: Any, rival: Any) -> list[float]:
    """Our microseconds a row, and datasketch's."""
    hasher = gpuoph.WeightedHasher(WEIGHTED_K, backend="cpu", n_threads=1)
    require(
        np.array_equal(hasher.hash(matrix[:50]), gpuoph.WeightedHasher(WEIGHTED_K, backend="numpy").hash(matrix[:50])),
        "weighted bits",
    )
    some = matrix[:: matrix.shape[0] // RIVAL_ROWS]
    seconds = best_seconds({"ours": lambda: hasher.hash(matrix), "theirs": lambda: rival.minhash_many(some)}, repeats=2)
    return [1e6 * seconds["ours"] / matrix.shape[0], 1e6 * seconds["theirs"] / some.shape[0]]


def weighted(arguments: argparse.Namespace) -> None:
    from datasketch import WeightedMinHashGenerator
    from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer

    texts = [text for text in read_rows(arguments.texts) if len(text.split()) > 5]
    counts = CountVectorizer(dtype=np.float64).fit_transform(texts)
    matrices = {"Counts": counts, "TF-IDF": TfidfTransformer().fit_transform(counts)}
    rival = WeightedMinHashGenerator(counts.shape[1], WEIGHTED_K)
    header = "Weights", "gpuoph, microseconds a row", "datasketch", "gpuoph's error", "datasketch's"
    rows = ([name, *weighted_speed(X, rival), *weighted_errors(X, arguments.seeds)] for name, X in matrices.items())
    print_table(header, rows)


def fingerprints(n_rows: int) -> Any:
    """Of 10 to 90 bits, some of which are far commoner than others."""
    random = np.random.default_rng(0)
    lengths = random.integers(10, 90, n_rows)
    ids = (random.random(lengths.sum()) ** 2 * WIDTH).astype(np.int32)
    matrix = scipy.sparse.csr_array((np.ones(len(ids)), ids, np.r_[0, lengths.cumsum()]), shape=(n_rows, WIDTH))
    matrix.sum_duplicates()
    return matrix


def held_as(matrix: Any) -> dict[str, tuple[Any, Any]]:
    """The same rows in each container, with its `read_as`."""
    indptr, ids, values = (
        pa.array(matrix.indptr, pa.int32()),
        pa.array(matrix.indices, pa.int32()),
        pa.array(matrix.data),
    )
    blocks = (matrix[start : start + 10_000].toarray() > 0 for start in range(0, matrix.shape[0], 10_000))
    packed, lists = np.vstack([np.packbits(block, axis=1) for block in blocks]), pa.ListArray.from_arrays(indptr, ids)
    binary = pa.Array.from_buffers(pa.binary(WIDTH // 8), len(packed), [None, pa.py_buffer(packed)])
    spark = {
        "type": pa.repeat(pa.scalar(0, pa.int8()), len(lists)),
        "size": pa.repeat(WIDTH, len(lists)),
        "indices": lists,
        "values": pa.ListArray.from_arrays(indptr, values),
    }
    return {
        "Packed bits, uint8": (packed, "bits"),
        "Packed bits, uint64": (packed.view(np.uint64), "bits"),
        "Packed bits, a table's binary column": (pa.table({"x": binary}), "bits"),
        "Arrow lists": (lists, None),
        "Arrow lists, in a table": (pa.table({"x": lists}), None),
        "Arrow maps, in a table": (pa.table({"x": pa.MapArray.from_arrays(indptr, ids, values)}), None),
        "Spark's vectors, in a table": (pa.table({"x": pa.StructArray.from_arrays(spark.values(), list(spark))}), None),
    }


def containers(arguments: argparse.Namespace) -> None:
    hasher = gpuoph.OnePermutationHasher(backend="cpu", n_threads=1)
    matrix = fingerprints(int(arguments.scale * 200_000))
    expected, jobs = hasher.hash(matrix).values, {"CSR": functools.partial(hasher.hash, matrix)}
    for name, (data, read_as) in held_as(matrix).items():
        jobs[name] = functools.partial(hasher.hash, data, read_as=read_as)
        require(np.array_equal(jobs[name]().values, expected), name)
    seconds = best_seconds(jobs)
    rows = ([name, own, own / seconds["CSR"]] for name, own in seconds.items())
    print_table([f"{matrix.shape[0]:,} fingerprints, held as", "Seconds", "Times as long"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", type=Path, metavar="NEWSGROUPS", help="JSON Lines with a field `text`, for `weighted`")
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the usual number of generated rows")
    parser.add_argument("--seeds", type=int, default=8, help="for the errors in `weighted`")
    parser.add_argument("--plot", type=Path, help="the image of `rivals` to draw")
    run_tables(parser, {table.__name__: table for table in (rivals, schemes, lookup, weighted, containers)})


if __name__ == "__main__":
    main()
