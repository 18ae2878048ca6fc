"""How accurate and how fast is weighted hashing beside datasketch's, on one thread?"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from common import best_seconds, print_table, processor, read_rows, require
from datasketch import WeightedMinHashGenerator
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer

import gpuoph
from gpuoph.estimators import r_mat

K = 256
RIVAL_ROWS = 300


def errors(matrix: Any, n_seeds: int) -> list[float]:
    """For pairs of a row and that row plus part of another. Squared errors are over R (1 - R) / k."""
    a = matrix[:RIVAL_ROWS:2]
    b = 0.8 * a + matrix[1:RIVAL_ROWS:2].multiply(np.linspace(0.01, 1, a.shape[0])[:, None]).tocsr()
    used = np.unique(b.indices)
    a, b = a[:, used], b[:, used]
    truth = np.ravel(a.minimum(b).sum(axis=1) / a.maximum(b).sum(axis=1))
    ours, theirs = [], []
    for seed in range(n_seeds):
        hasher, rival = gpuoph.WeightedHasher(K, seed), WeightedMinHashGenerator(len(used), K, seed)
        ours.append(r_mat(hasher.hash(a), hasher.hash(b)))
        theirs.append([one.jaccard(other) for one, other in zip(*map(rival.minhash_many, (a, b)), strict=True)])
    off = [np.array(estimates) - truth for estimates in (ours, theirs)]
    return [*(float(one.mean()) for one in off), *(float(np.mean(one**2 * K / truth / (1 - truth))) for one in off)]


def speed(title: str, matrix: Any, rival: Any) -> list[object]:
    hasher = gpuoph.WeightedHasher(K, backend="cpu", n_threads=1)
    require(
        np.array_equal(hasher.hash(matrix[:50]), gpuoph.WeightedHasher(K, backend="numpy").hash(matrix[:50])), title
    )
    some = matrix[:: matrix.shape[0] // RIVAL_ROWS]
    seconds = best_seconds({"ours": lambda: hasher.hash(matrix), "theirs": lambda: rival.minhash_many(some)}, repeats=2)
    ours, theirs = 1e6 * seconds["ours"] / matrix.shape[0], 1e6 * seconds["theirs"] / some.shape[0]
    return [title, matrix.nnz / matrix.shape[0], ours, theirs, theirs / ours]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", type=Path, help="JSON Lines with a field `text`")
    parser.add_argument("--seeds", type=int, default=8)
    arguments = parser.parse_args()
    texts = [text for text in read_rows(arguments.texts) if len(text.split()) > 5]
    tf_idf = TfidfVectorizer().fit_transform(texts)
    matrices = {"Counts": CountVectorizer(dtype=np.float64).fit_transform(texts), "TF-IDF": tf_idf}
    matrices |= {"TF-IDF x 1e-6": tf_idf * 1e-6, "TF-IDF x 1e6": tf_idf * 1e6}
    print(processor())
    rival = WeightedMinHashGenerator(tf_idf.shape[1], K)
    header = "Weights", "Entries a row", "gpuoph, microseconds a row", "datasketch", "Times as fast"
    print_table(header, (speed(title, matrix, rival) for title, matrix in matrices.items()))
    header = "Weights", "Bias", "datasketch's", "Squared error over R (1 - R) / k", "datasketch's"
    print_table(header, ([title, *errors(matrix, arguments.seeds)] for title, matrix in matrices.items()))


if __name__ == "__main__":
    main()
