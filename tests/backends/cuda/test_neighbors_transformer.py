"""A NeighborsTransformer that is fitted on the device searches there, and answers as one on the host does."""

import pickle

import numpy as np
import pytest

from tests.backends.cuda.test_neighbors import kernels_in, weighted_rows
from tests.helpers import on_gpu

pytestmark = [pytest.mark.emulated, pytest.mark.filterwarnings("ignore::gpuoph.DataWarning")]


@pytest.fixture
def transformer():
    from gpuoph.sklearn import NeighborsTransformer

    return NeighborsTransformer


def assert_same_graph(found, expected):
    assert np.array_equal(found.indices, expected.indices)
    assert np.array_equal(found.data, expected.data)


@pytest.mark.parametrize("settings", [{}, {"metric": "cosine"}, {"metric": "cosine", "shrink": 2}], ids=str)
def test_fitting_adding_and_pickling(device, monkeypatch, transformer, settings):
    monkeypatch.setattr("gpuoph.sklearn._segments._LEAST_COST", 1)
    matrix = weighted_rows(50, is_signed=bool(settings))
    matrix.data[: matrix.indptr[2]] = 0
    queries, on_host = matrix[::8], transformer(4, **settings).fit(matrix)
    fitted = transformer(4, **settings).fit(on_gpu(matrix[:44])).partial_fit(on_gpu(matrix[44:46]))
    fitted.partial_fit(matrix[46:])
    for asked in (queries, on_gpu(queries), None):
        device.clear()
        found = fitted.kneighbors_graph(asked, mode="distance")
        assert ("nearest_weighted" if settings else "nearest") in kernels_in(device)
        assert_same_graph(found, on_host.kneighbors_graph(None if asked is None else queries, mode="distance"))
    stored = pickle.dumps(fitted)
    assert b"cupy" not in stored
    device.clear()
    assert_same_graph(pickle.loads(stored).transform(queries), on_host.transform(queries))
    assert not device.launches


def test_fit_transform(device, transformer):
    matrix = weighted_rows(30)
    expected = transformer(3, metric="cosine").fit_transform(matrix)
    assert_same_graph(transformer(3, metric="cosine").fit_transform(on_gpu(matrix)), expected)
    assert "nearest_weighted" in kernels_in(device)
