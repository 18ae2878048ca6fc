import dask
import dask.array as da
import dask.bag as db
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from tests.api.test_classifier import X, Y, small

ORDER = Y.argsort(kind="stable")  # so that most partitions lack a class
DENSE, LABELS = X.toarray()[ORDER], Y[ORDER]
WEIGHTS = np.arange(len(Y)) % 4 + 0.5


def assert_trains_as_one_process(collection, rows, y=LABELS, **settings):
    expected = small(**settings).fit(rows, LABELS, WEIGHTS)
    model = small(**settings).fit(collection, y, WEIGHTS)
    assert model.coef_ == pytest.approx(expected.coef_, abs=0.02)
    assert model.intercept_ == pytest.approx(expected.intercept_, abs=0.02)
    assert model.decision_function(collection) == pytest.approx(model.decision_function(rows), abs=1e-12)
    assert model.score(collection, y) == model.score(rows, LABELS)


def test_an_array_with_empty_and_split_partitions():
    array = da.from_array(DENSE, chunks=((0, 30, 0, *[30] * 9), (100, 200)))
    assert_trains_as_one_process(array, DENSE, da.from_array(LABELS, chunks=77), loss="log_loss")
    with pytest.raises(ValueError, match="300 rows, but y has 299"):
        small().fit(array, LABELS[1:])


def test_a_bag_of_sets():
    sets = [{f"item {number}" for number in np.flatnonzero(row)} for row in DENSE]
    with dask.config.set(scheduler="sync"):
        assert_trains_as_one_process(db.from_sequence(sets, npartitions=2), sets, C=0.1)


def test_a_frame_must_keep_its_columns():
    table = pd.DataFrame(DENSE[:, :30]).add_prefix("c")
    frame = dd.from_pandas(table, npartitions=2)
    assert_trains_as_one_process(frame, table, C=0.1)
    with pytest.raises(ValueError, match="feature names"):
        small().fit(table, LABELS).predict(frame[list(table.columns[::-1])])


@pytest.mark.parametrize("holds", ["numbered columns", "lists"])
def test_a_frame_is_read_by_the_labels_of_the_fitted_one(holds):
    if holds == "lists":
        table = pd.DataFrame({"x": [np.flatnonzero(row).tolist() for row in DENSE]})
        other = table.assign(items=[[998, 999]] * len(table))[["items", "x"]]
    else:
        table = pd.DataFrame(DENSE[:, :30], columns=np.arange(30) * 7)
        other = table[table.columns[::-1]]
    with dask.config.set({"scheduler": "sync", "dataframe.convert-string": False}):
        for fitted in (table, dd.from_pandas(table, npartitions=2)):
            model = small(C=0.01).fit(fitted, LABELS)
            for given in (other, dd.from_pandas(other, npartitions=2)):
                assert model.decision_function(given) == pytest.approx(model.decision_function(table), abs=1e-12)


def test_on_a_cluster(client):
    with client.as_current(), dask.config.set(scheduler=client):
        assert_trains_as_one_process(da.from_array(DENSE, chunks=(100, -1)), DENSE, C=0.05, loss="log_loss")
