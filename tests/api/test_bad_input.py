import numpy as np
import pytest
import scipy.sparse as sp

from gpuoph import BackendError, KPermutationHasher, OnePermutationHasher, Sets, estimators
from gpuoph._backends import registry


def damaged(**arrays):
    matrix = sp.csr_matrix(([1.0, 1.0, 1.0], [1, 2, 3], [0, 1, 3]), shape=(2, 16))
    for name, values in arrays.items():
        setattr(matrix, name, np.array(values))
    return matrix


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"indptr": [0, 3, 2]}, "fall from 3 to 2"),
        ({"indptr": [0, 1, 900]}, "overrun"),
        ({"indptr": [1, 1, 3]}, "start at 0"),
        ({"indptr": [0, 3]}, "needs 3"),
        ({"indices": [1, 2, -3]}, "id -3 in row 1 is negative"),
        ({"indices": [2**30, 2, 3]}, "in row 0 is too large"),
        ({"indices": [1, 2, 2**32 + 1]}, "in row 1 is too large"),
        ({"data": [1.0]}, "3 indices but 1 values"),
    ],
)
def test_a_malformed_matrix_names_its_fault(backend, arrays, cause):
    by_array = OnePermutationHasher(4, permutation=range(16), backend=backend)
    for hasher in (OnePermutationHasher(backend=backend), by_array, KPermutationHasher(8, backend=backend)):
        with pytest.raises(ValueError, match=cause):
            hasher.hash(damaged(**arrays))


@pytest.mark.parametrize("bad", [2**24, 2**32 + 1])
def test_a_64_bit_id_outside_a_large_universe(backend, bad):
    hasher = OnePermutationHasher(n_features=2**24, lookup="computed", backend=backend)
    with pytest.raises(ValueError, match=f"id {bad} in row 0 is too large"):
        hasher.hash(Sets([0, 2], np.array([1, bad], np.uint64)))


@pytest.mark.parametrize("settings", [{"n_features": 10}, {"permutation": range(16)}])
def test_an_id_outside_the_universe(backend, settings):
    with pytest.raises(ValueError, match="id 16 in row 1 is too large: it is outside the universe, 0 to 15"):
        OnePermutationHasher(4, **settings, backend=backend).hash([[15], [16]])


def test_sets_that_change_after_they_were_checked(backend):
    sets = Sets(np.array([0, 2]), np.array([1, 2]))
    sets.ids[1] = -1
    with pytest.raises(ValueError, match="negative"):
        OnePermutationHasher(backend=backend).hash(sets)
    sets.indptr[1] = 10**9
    with pytest.raises(ValueError, match="overrun"):
        OnePermutationHasher(backend=backend).hash(sets)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"k": 0}, "k must be between 1 and 1048576, got 0"),
        ({"k": 2**40}, "k must be between"),
        ({"k": 2.5}, "k must be an integer"),
        ({"seed": -1}, "seed"),
        ({"k": 10, "n_permutations": 3}, "multiple"),
        ({"permutation": [0, 0, 2]}, "1 is missing"),
        ({"permutation": [0, 1, 3]}, "holds 3"),
        ({"permutation": [0.0, 1.0]}, "integers"),
        ({"permutation": [1, 0], "n_features": 3}, "contradicts"),
        ({"permutation": [1, 0], "lookup": "computed"}, "computed"),
        ({"backend": "tpu"}, "'tpu'"),
        ({"bins": "wide"}, "'wide'"),
        ({"n_threads": 0}, "n_threads"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        OnePermutationHasher(**settings)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (["a text"], "hash_text"),
        ("a text", "hash_text"),
        ([1, 2], "not a collection"),
        ([[1.5], [1, 2]], "float 1.5 is no whole number"),
        ([[object()]], "got object"),
        (np.ones(3), "two dimensions"),
        (None, "cannot hash"),
    ],
)
def test_data_of_the_wrong_kind(data, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        OnePermutationHasher().hash(data)


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (lambda: OnePermutationHasher(seed=2).hash_text(["a"]), r"seed \(0 and 2\)"),
        (lambda: OnePermutationHasher().hash_text(["a"], shingle=3), r"shingle \(5 and 3\)"),
        (lambda: OnePermutationHasher(128).hash_text(["a"]), r"k \(256 and 128\)"),
        (lambda: KPermutationHasher().hash_text(["a"]), "kind"),
        (lambda: OnePermutationHasher().hash_text(["a"]).densify(), "densified"),
    ],
)
def test_schemes_that_differ_are_not_compared_or_merged(other, difference):
    ours = OnePermutationHasher().hash_text(["a"])
    for operation in (estimators.r_mat, estimators.pairwise, type(ours).union):
        with pytest.raises(ValueError, match=difference):
            operation(ours, other())


def test_a_back_end_that_is_asked_for_and_missing():
    if registry.why_missing("cuda") is None:
        pytest.skip("this machine has a GPU")
    with pytest.raises(BackendError, match=r"cuda back end cannot run.*pip install"):
        OnePermutationHasher(backend="cuda")
