"""How well do linear models learn from hashed features: by k, b and coding, beside the hashing trick, and with weights?

DATA is 20 Newsgroups as JSON Lines with `group` and `text`. `codings` also takes any svmlight file, such as webspam.
"""

import argparse
import functools
import itertools
import statistics
import tracemalloc
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import best_seconds, print_table, pyplot, read_records, run_tables
from sklearn.datasets import load_svmlight_file
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.text import CountVectorizer, HashingVectorizer, TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, cross_val_score, train_test_split
from sklearn.preprocessing import normalize
from sklearn.svm import LinearSVC
from sklearn.utils.parallel import Parallel, delayed

from gpuoph.sklearn import OPHTransformer, OPHVectorizer

CODINGS: dict[str, dict[str, Any]] = {
    "zero coding": {},
    "random coding": {"empty": "random"},
    "k permutations": {"kind": "k-permutation"},
}
MODELS = {
    "linear SVM": LinearSVC(C=1, random_state=0),
    "logistic regression": LogisticRegression(C=100, solver="liblinear", dual=True, tol=0.1, random_state=0),
}


def posts_and_labels(path: Path) -> tuple[list[str], list[bool]]:
    """Without exact copies: computers, science and sales against the rest."""
    groups = {record["text"]: record["group"] for record in reversed(read_records(path))}
    return list(groups), [group.startswith(("comp.", "sci.", "misc.forsale")) for group in groups.values()]


def load(path: Path) -> tuple[Any, Any]:
    """Binary features. Newsgroups become words and word pairs."""
    if ".jsonl" not in path.suffixes:
        X, y = load_svmlight_file(path)
        return (X != 0).astype(float), y
    posts, y = posts_and_labels(path)
    return CountVectorizer(binary=True, ngram_range=(1, 2), token_pattern=r"\w+", dtype=float).fit_transform(posts), y


def accuracies(X: Any, y: Any, transformer: Any) -> list[float]:
    features = normalize(X) if transformer is None else transformer.transform(X)
    X_train, X_test, y_train, y_test = train_test_split(features, y, test_size=0.2, random_state=0)
    warnings.simplefilter(
        "ignore", ConvergenceWarning
    )  # with few bits the classes overlap, and LIBLINEAR stops at its limit
    return [100 * model.fit(X_train, y_train).score(X_test, y_test) for model in MODELS.values()]


def results(X: Any, y: Any, ks: list[int], bs: list[int], n_seeds: int) -> Iterator[tuple[Any, list[float]]]:
    settings = list(itertools.product(CODINGS, ks, bs))
    jobs = (
        delayed(accuracies)(X, y, OPHTransformer(k, b, seed=seed, n_threads=1, **CODINGS[coding]))
        for coding, k, b in settings
        for seed in range(n_seeds)
    )
    finished = iter(Parallel(n_jobs=-1)(jobs))
    for setting in settings:
        yield setting, [statistics.mean(runs) for runs in zip(*itertools.islice(finished, n_seeds), strict=True)]


def plot(scores: dict[Any, list[float]], unhashed: list[float], ks: list[int], bs: list[int], path: Path) -> None:
    figure, panels = pyplot().subplots(2, len(bs), figsize=(10, 5), sharey=True, layout="constrained", squeeze=False)
    for (number, model), (column, b) in itertools.product(enumerate(MODELS), enumerate(bs)):
        axes = panels[number, column]
        for coding in CODINGS:
            axes.semilogx(ks, [scores[coding, k, b][number] for k in ks], ".-", label=coding, base=2)
        axes.axhline(unhashed[number], color="0.4", linestyle="--", linewidth=0.8, label="unhashed")
        axes.set(title=f"{model}, b = {b}", xlabel="k", ylabel="" if column else "test accuracy, %")
    panels[0, -1].legend(frameon=False, loc="lower right")
    figure.savefig(path)


def codings(arguments: argparse.Namespace) -> None:
    X, y = load(arguments.data)
    unhashed, scores = accuracies(X, y, None), dict(results(X, y, arguments.k, arguments.b, arguments.seeds))
    print(f"{X.shape[0]:,} rows, {X.shape[1]:,} columns, {X.nnz / X.shape[0]:.0f} non-zeros a row")
    for number, model in enumerate(MODELS):
        print(f"{model}: {unhashed[number]:.2f}% unhashed")
        grid = itertools.product(arguments.b, arguments.k)
        print_table(
            ["b", "k", *CODINGS], ([b, k, *(f"{scores[name, k, b][number]:.2f}" for name in CODINGS)] for b, k in grid)
        )
    if arguments.plot:
        plot(scores, unhashed, arguments.k, arguments.b, arguments.plot)


def in_five_folds(features: Any, labels: Any) -> float:
    """The accuracy of a linear SVM, where every post is tested once."""
    folds = KFold(5, shuffle=True, random_state=0)
    return 100 * float(cross_val_score(LinearSVC(random_state=0), features, labels, cv=folds).mean())


def vectorizer_rows(posts: list[str], labels: Any) -> Iterator[list[object]]:
    for sizes in (1, 1), (1, 2):
        tools = {
            "OPHVectorizer": OPHVectorizer(ngram_range=sizes, n_threads=1),
            "With k = 1,024": OPHVectorizer(1024, ngram_range=sizes, n_threads=1),
            "HashingVectorizer": HashingVectorizer(ngram_range=sizes, dtype=np.float32),
        }
        seconds = best_seconds({name: functools.partial(one.transform, posts) for name, one in tools.items()}, 1)
        for name, tool in tools.items():
            tracemalloc.start()
            features = tool.transform(posts)
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            size = (features.data.nbytes + features.indices.nbytes) / 1e6
            yield [sizes, name, f"{in_five_folds(features, labels):.2f}", seconds[name], size, peak]


def weight_rows(posts: list[str], labels: Any) -> Iterator[list[object]]:
    """Each kind gets the same rows with their weights, and with ones in their place."""
    weighted = TfidfVectorizer(ngram_range=(1, 2), token_pattern=r"\w+").fit_transform(posts)
    inputs = weighted.sign(), weighted
    yield ["Unhashed", *(f"{in_five_folds(normalize(rows), labels):.2f}" for rows in inputs)]
    for kind in "one-permutation", "k-permutation", "weighted":
        used = inputs if kind == "weighted" else inputs[:1]
        scores = [f"{in_five_folds(OPHTransformer(512, kind=kind).transform(rows), labels):.2f}" for rows in used]
        yield [f"{kind}, k = 512", *scores, *[""] * (2 - len(scores))]


def vectorizers(arguments: argparse.Namespace) -> None:
    header = "n-grams", "Tool", "Accuracy, %", "Seconds", "Features, MB", "Peak, MB"
    print_table(header, vectorizer_rows(*posts_and_labels(arguments.data)))


def weights(arguments: argparse.Namespace) -> None:
    print_table(["Features", "Of ones", "Of TF-IDF"], weight_rows(*posts_and_labels(arguments.data)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("-k", type=int, nargs="+", default=[64, 256, 512, 1024, 4096])
    parser.add_argument("-b", type=int, nargs="+", default=[2, 4, 8])
    parser.add_argument("--seeds", type=int, default=1, help="hash seeds to average over")
    parser.add_argument("--plot", type=Path, help="the image of `codings` to draw")
    run_tables(parser, {"codings": codings, "vectorizers": vectorizers, "weights": weights})


if __name__ == "__main__":
    main()
