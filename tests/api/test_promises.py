"""What was written against a release, or pickled with one, keeps working."""

import copy
import json
import pickle
import pickletools
import re

import numpy as np
import pytest

import gpuoph
from tests import interface, pickled
from tests.helpers import ROOT, python

STORED = ROOT / "tests" / "stored"
OLD_PICKLES = sorted(STORED.glob("pickles-*/*.pickle"))
OBJECTS = pickled.objects()
PUBLIC_MODULES = {"gpuoph", "gpuoph.dask", "gpuoph.estimators", "gpuoph.sklearn", "gpuoph._base.errors"}


@pytest.mark.parametrize("path", sorted(STORED.glob("interface-*.json")), ids=lambda path: path.stem)
def test_every_released_signature_and_flag_is_still_there(path):
    released, names, flags = json.loads(path.read_text()), interface.names(), interface.flags()
    for name, parameters in released["names"].items():
        assert name in names
        if parameters is not None:
            assert [one for one in names[name] if one in parameters] == parameters, name
            added = [one for one in names[name] if one not in parameters]
            assert all(kind == "KEYWORD_ONLY" and default for _, kind, default in added), name
    for command, options in released["flags"].items():
        assert {flag: flags[command].get(flag) for flag in options} == options
        assert not [flag for flag, option in flags[command].items() if option["required"] and flag not in options]


def behaviour(value):
    """What a user can get out of the object, as plain data."""
    if hasattr(value, "hash_text"):
        with pytest.raises(ValueError, match="negative"):
            value.hash(gpuoph.Sets([0, 1], [-1]))
        try:
            wide = value.hash([[2**40]]).values.tolist()
        except ValueError as error:
            wide = str(error)
        return repr(value), value.scheme, value.hash(pickled.ROWS).values.tolist(), wide
    if isinstance(value, gpuoph.LSHIndex):
        is_of_sets = value.scheme and not value.scheme.shingle
        signatures = gpuoph.OnePermutationHasher(seed=1).hash(pickled.ROWS) if is_of_sets else OBJECTS["signatures"]
        before = repr(value)
        value.add(signatures[:1], ["new"] if "a" in value else None)
        return before, value.scheme, value.bits, behaviour(value.query(signatures))
    if isinstance(value, gpuoph.Signatures | gpuoph.PackedSignatures):
        return repr(value), value.scheme, np.asarray(value[::-1]).tolist()
    if isinstance(value, gpuoph.Sets):
        return behaviour(gpuoph.OnePermutationHasher().hash(value))
    if isinstance(value, gpuoph.Matches | gpuoph.Deduplication):
        return [str(array.tolist()) for array in (value if isinstance(value, tuple) else vars(value).values())]
    if hasattr(value, "coef_"):
        scores = value.decision_function(pickled.MATRIX)
        return value.get_params(), value.predict(pickled.MATRIX).tolist(), scores.round(3).tolist()
    if hasattr(value, "decision_function"):
        rows = pickled.TEXTS if hasattr(value[0], "ngram_range") else pickled.MATRIX
        return value[0].get_params(), value.decision_function(rows).round(3).tolist()
    if hasattr(value, "kneighbors"):
        return value.get_params(), [
            array.tolist() for array in (*value.kneighbors(), *value.kneighbors(pickled.MATRIX))
        ]
    return list(map(repr, value)) if isinstance(value, list) else (value, hash(value))


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("path", OLD_PICKLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_releases_pickle_loads_and_works(path):
    loaded, fresh = pickle.loads(path.read_bytes()), pickled.objects()[path.stem]
    assert type(loaded) is type(fresh)
    assert behaviour(loaded) == behaviour(fresh)


@pytest.mark.parametrize("name", ["hasher", "index-with-string-keys", "deduplication", "others"])
def test_an_old_pickle_may_be_the_first_to_import_gpuoph(name):
    python("-c", f"import pickle; pickle.load(open('{STORED}/pickles-1.0/{name}.pickle', 'rb'))")


@pytest.mark.parametrize("protocol", [2, pickle.HIGHEST_PROTOCOL])
@pytest.mark.parametrize("name", OBJECTS)
def test_a_new_pickle_names_only_public_paths(name, protocol):
    data = pickle.dumps(OBJECTS[name], protocol)
    texts = [argument for _, argument, _ in pickletools.genops(data) if isinstance(argument, str)]
    assert {found[0] for text in texts if (found := re.match(r"gpuoph[\w.]*", text))} <= PUBLIC_MODULES
    assert behaviour(pickle.loads(data)) == behaviour(copy.deepcopy(OBJECTS[name]))


class Tagged(gpuoph.OnePermutationHasher):
    pass


def test_a_subclass_keeps_its_own_attributes():
    hasher = Tagged(8)
    hasher.tag = "mine"
    assert pickle.loads(pickle.dumps(hasher)).tag == "mine"


def test_a_newer_pickle_is_refused():
    with pytest.raises(ValueError, match="upgrade gpuoph"):
        gpuoph.LSHIndex().__setstate__(gpuoph.LSHIndex().__getstate__() | {"state_version": 99})
