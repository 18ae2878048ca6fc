import pickle

import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression, SGDClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from gpuoph import KPermutationHasher, OnePermutationHasher
from gpuoph.sklearn import OPHTransformer
from tests.helpers import ROOT

X, Y = load_svmlight_file(ROOT / "examples" / "baskets.svm", zero_based=True)


@parametrize_with_checks([OPHTransformer(k=16, b=2), OPHTransformer(k=8, b=3, empty="random", kind="k-permutation")])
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
