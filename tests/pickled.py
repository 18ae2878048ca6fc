"""One of each object that users pickle. `python -m tests.pickled FOLDER` pins those of a release."""

import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.sparse
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

import gpuoph
from gpuoph.dask import Cleaned, Summary, nearest_neighbors
from gpuoph.sklearn import NeighborsTransformer, OPHClassifier, OPHTransformer, OPHVectorizer

ROWS = [[], [0], [1, 2, 3], list(range(0, 60, 7)), [1, 2, 3]]
TEXTS = ["The quick brown fox jumps over the lazy dog", "今天天气很好 Ｓtraße", ":)", "", "the QUICK brown fox"]
MATRIX = scipy.sparse.csr_matrix(np.arange(80).reshape(8, 10) % 3 == 0, dtype=float)
LABELS = np.arange(8) % 3 == 0


def _index(signatures, keys, **settings):
    index = gpuoph.LSHIndex(**settings)
    index.add(signatures[:4], keys and keys[:4])
    index.add(signatures[4:], keys and keys[4:])
    index.remove(keys[1] if keys else 1)
    return index


def objects():
    one = gpuoph.OnePermutationHasher
    signatures = one(16, seed=1).hash_text(TEXTS)
    return {
        "hasher": one(16, seed=1),
        "hasher-with-settings": one(12, 2, 60, None, 3, "variable", "numpy", "array", 1),
        "hasher-of-the-whole-universe": one(8, n_features=2**32),
        "hasher-with-array": one(4, permutation=np.arange(61)[::-1]),
        "k-permutation-hasher": gpuoph.KPermutationHasher(8, seed=3),
        "sets": gpuoph.Sets([0, 2, 2, 3], np.array([7, 1, 7], np.int32)),
        "signatures": signatures,
        "packed": signatures.densify().low_bits(3),
        "scheme": signatures.scheme,
        "index": _index(signatures, None, threshold=0.6),
        "index-with-string-keys": _index(signatures, list("aécde"), bands=4, rows=2, bits=8),
        "empty-index": gpuoph.LSHIndex(),
        "matches": _index(signatures, list("aécde")).query(signatures),
        "deduplication": gpuoph.deduplicate(ROWS, against=[[0]]),
        "weighted-hasher": gpuoph.WeightedHasher(8, seed=3),
        "weighted-signatures": gpuoph.WeightedHasher(8, seed=3).hash([{"a": 0.5, "b": 3}, {}]),
        "signatures-of-rule-2": one(16, seed=1).hash_text(TEXTS, unit="code", text_rule=2),
        "names-since-1.1": [
            *(gpuoph.find_contained, gpuoph.nearest_neighbors, gpuoph.estimators.r_sized),
            *(gpuoph.Files("a/*.csv", column="text"), gpuoph.DataWarning("cause"), Cleaned(3, 2, 1)),
        ],
        "names-since-1.2": [gpuoph.deduplicate_files, gpuoph.decontaminate_files, gpuoph.Cleaned(3, 2, 1)],
        "names-since-1.3": [nearest_neighbors, gpuoph.Files("a.csv", read_as="items")],
        "index-of-short-rows": _index(one(256, seed=1).hash(ROWS), None),
        "neighbors": NeighborsTransformer(2, metric=("tversky", 0.9, 0.1)).fit(MATRIX),
        "neighbors-by-cosine": NeighborsTransformer(2, metric="cosine").fit(MATRIX.multiply(np.arange(10))),
        "neighbors-that-grew": NeighborsTransformer(2, metric="cosine", shrink=3)
        .partial_fit(MATRIX[:5])
        .partial_fit(MATRIX[5:].multiply(np.arange(10) - 4)),
        "classifier": OPHClassifier(8, 2).fit(MATRIX, np.where(LABELS, "yes", "no")),
        "classifier-of-three-classes": OPHClassifier(8, 4, loss="log_loss").fit(MATRIX, np.arange(8) % 3),
        "pipeline-of-texts": make_pipeline(OPHVectorizer(8, 4, (1, 2)), LinearSVC(random_state=0)).fit(
            TEXTS, LABELS[:5]
        ),
        "pipeline": make_pipeline(OPHTransformer(k=8, b=2), LinearSVC(random_state=0)).fit(MATRIX, LABELS),
        "others": [
            *(gpuoph.deduplicate, gpuoph.similar_pairs, gpuoph.load, gpuoph.estimators.r_mat),
            *(gpuoph.FormatError("cause"), gpuoph.BackendError("cause"), Summary(3, 2, 1)),
        ],
    }


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    for name, value in objects().items():
        Path(sys.argv[1], f"{name}.pickle").write_bytes(pickle.dumps(value))
