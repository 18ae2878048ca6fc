import pickle

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_svmlight_file
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.linear_model import LogisticRegression, SGDClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from gpuoph import KPermutationHasher, OnePermutationHasher
from gpuoph.sklearn import NeighborsTransformer, OPHTransformer, OPHVectorizer
from tests.helpers import ROOT

X, Y = load_svmlight_file(ROOT / "examples" / "baskets.svm", zero_based=True)


@pytest.mark.filterwarnings("ignore::gpuoph.DataWarning")  # the checks' dense rows are all one set
@parametrize_with_checks(
    [
        OPHTransformer(k=16, b=2),
        OPHTransformer(k=8, b=3, empty="random", kind="k-permutation"),
        OPHTransformer(k=8, b=2, kind="weighted", dtype=np.float32),
        OPHVectorizer(),
        NeighborsTransformer(),
        NeighborsTransformer(mode="connectivity", metric="dice", recall=0.9),
        NeighborsTransformer(metric="cosine"),
        NeighborsTransformer(shrink=2),
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_features_are_those_of_the_hashers(backend):
    for kind, hasher in (
        ("one-permutation", OnePermutationHasher(64, 3)),
        ("k-permutation", KPermutationHasher(64, 3)),
    ):
        transformer = OPHTransformer(64, 4, "random", 3, kind, backend=backend)
        assert (transformer.fit_transform(X) != hasher.hash(X).expand(4, "random")).nnz == 0
        assert len(transformer.get_feature_names_out()) == 64 * 16


@pytest.mark.parametrize("model", [LinearSVC(), LogisticRegression()])
def test_a_pipeline_learns_and_pickles(model):
    pipeline = pickle.loads(pickle.dumps(make_pipeline(OPHTransformer(), model).fit(X[:150], Y[:150])))
    assert pipeline.score(X[150:], Y[150:]) > 0.95


def test_grid_search_in_two_processes():
    search = GridSearchCV(
        make_pipeline(OPHTransformer(b=4), LinearSVC()), {"ophtransformer__k": [1, 128]}, cv=2, n_jobs=2
    )
    assert search.fit(X, Y).best_params_ == {"ophtransformer__k": 128}


def test_partial_fit_needs_no_fit():
    transformer, model = OPHTransformer(), SGDClassifier(random_state=0)
    for rows in np.split(np.arange(150), 5):
        model.partial_fit(transformer.transform(X[rows]), Y[rows], classes=[-1, 1])
    assert model.score(transformer.transform(X[150:]), Y[150:]) > 0.9


def test_the_type_of_the_features():
    wide, narrow = (OPHTransformer(64, 4, dtype=dtype).transform(X) for dtype in (np.float64, np.float32))
    assert (wide.dtype, narrow.dtype) == (np.float64, np.float32)
    assert np.array_equal(narrow.toarray(), wide.toarray().astype(np.float32))
    with pytest.raises(ValueError, match="dtype must be float32 or float64"):
        OPHTransformer(dtype=int).fit(X)


TEXTS = ["The cat sat on the mat.", "the dog sat on the log", "", None, "Cat!", "on the mat the cat sat"]


@pytest.mark.parametrize("sizes", [(1, 1), (1, 2), (1, 3)])
def test_the_vectorizer_sees_the_n_grams_that_scikit_learn_does(sizes):
    """With so many bins that no two n-grams meet, both give the cosines of the sets."""
    ours = OPHVectorizer(2**14, 16, sizes, dtype=np.float64).fit_transform(iter(TEXTS))
    theirs = HashingVectorizer(ngram_range=sizes, binary=True, alternate_sign=False)
    theirs = theirs.transform([text or "" for text in TEXTS])
    assert ours.getnnz(axis=1).tolist() == theirs.getnnz(axis=1).tolist()
    gram = scipy.sparse.csr_matrix((ours.data, np.unique(ours.indices, return_inverse=True)[1], ours.indptr)).toarray()
    assert gram @ gram.T == pytest.approx((theirs @ theirs.T).toarray())


@pytest.mark.parametrize("unit", ["word", "char"])
def test_pairs_of_words_take_only_the_bins_that_words_leave(unit):
    text = [" ".join(f"{chr(0x430 + number % 32)}{number}" for number in range(40))]
    singles, both = (set(OPHVectorizer(64, 16, (1, most), unit).transform(text).indices) for most in (1, 2))
    assert len(singles) < len(both)
    assert (singles < both) == (unit == "word")


def test_the_vectorizer_gives_one_result_for_every_container():
    import pandas
    import polars
    import pyarrow

    vectorizer = pickle.loads(pickle.dumps(OPHVectorizer(64, 4, (1, 2))))
    tokens = [(text or "").lower().strip(".!").split() for text in TEXTS]
    wanted = vectorizer.transform(TEXTS)
    assert wanted.dtype == np.float32
    assert wanted.getnnz(axis=1).astype(bool).tolist() == [True, True, False, False, True, True]
    for rows in (TEXTS, tokens, [row or None for row in tokens]):
        for container in (tuple, iter, pandas.Series, polars.Series, pyarrow.array):
            assert (vectorizer.transform(container(rows)) != wanted).nnz == 0
    assert (vectorizer.transform([text and text.encode() for text in TEXTS]) != vectorizer.transform(TEXTS)).nnz == 0
    assert (OPHVectorizer().transform(map(set, tokens)) != OPHVectorizer().transform(tokens)).nnz == 0
    assert vectorizer.transform([]).shape == (0, 64 * 16)


@pytest.mark.parametrize(
    ("settings", "documents", "cause"),
    [
        ({}, "one text", "string object received"),
        ({}, np.array([["a b"], ["c d"]]), "one column"),
        ({}, [b"fine", b"\xff"], "document 1 is not UTF-8"),
        ({}, ["a text", ["some", "tokens"]], "document 0 is of type str"),
        ({}, ["a text", 7], "document 1 is of type int"),
        ({}, [{"text": "a record"}], "document 0 is of type dict"),
        ({}, [ROOT / "README.md"], r"document 0 is of type \w+Path"),
        ({"ngram_range": (1, 2)}, [{"a", "b"}], "no order"),
        ({"ngram_range": (2, 1)}, ["a"], "end of ngram_range"),
        ({"ngram_range": 2}, ["a"], "a pair"),
        ({"unit": "char_wb"}, ["a"], "unit"),
    ],
)
def test_what_the_vectorizer_refuses(settings, documents, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        OPHVectorizer(**settings).fit_transform(documents)


def test_the_vectorizer_works_in_pieces(monkeypatch):
    wanted = OPHVectorizer().transform(TEXTS)
    monkeypatch.setattr("gpuoph.sklearn._texts._BINS_AT_ONCE", 1024)
    found = OPHVectorizer().transform(TEXTS)
    assert ((found != wanted).nnz, found.dtype, found.indices.dtype) == (0, np.float32, np.int32)
    with pytest.raises(TypeError, match="counting from document 2: .*0.5"):
        OPHVectorizer().transform([["a"], ["b"], ["c"], [0.5]])


def test_a_pipeline_learns_from_texts():
    texts = [" ".join(f"item{column}" for column in row.indices) for row in X]
    model = make_pipeline(OPHVectorizer(), LinearSVC()).fit(texts[:150], Y[:150])
    assert pickle.loads(pickle.dumps(model)).score(texts[150:], Y[150:]) > 0.95
