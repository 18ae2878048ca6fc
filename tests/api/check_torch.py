"""PyTorch's tensors. It is too large to install for every run: with it there, run `pytest tests/api/check_torch.py`."""

import numpy as np
import pytest
import torch

import gpuoph
from tests.helpers import random_matrix

DENSE = random_matrix([0, 5, 40, 3], 100).toarray()
HASHER = gpuoph.OnePermutationHasher(32)


@pytest.mark.parametrize("layout", ["detach", "to_sparse_csr", "to_sparse_csc", "to_sparse_coo"])
@pytest.mark.parametrize("dtype", ["bool", "int8", "float16", "bfloat16", "float32", "float64", "complex64"])
def test_every_layout_and_type(layout, dtype):
    tensor = getattr(torch.tensor(DENSE).to(getattr(torch, dtype)), layout)()
    assert np.array_equal(HASHER.hash(tensor), HASHER.hash(DENSE))


def test_gradients_and_strides_make_no_difference():
    tensor = torch.tensor(DENSE.T.copy(), requires_grad=True).T
    assert np.array_equal(HASHER.hash(tensor), HASHER.hash(DENSE))
    assert np.array_equal(HASHER.hash(tensor.to_sparse_csr()), HASHER.hash(DENSE))
    assert gpuoph.deduplicate(torch.cat([tensor, tensor]).to_sparse_csr()).keep.sum() == 5


def test_tensors_are_used_in_place():
    csr, out = torch.tensor(DENSE).to_sparse_csr(), torch.zeros((4, 32), dtype=torch.uint32)
    sets = gpuoph.Sets(csr.crow_indices(), csr.col_indices())
    assert sets.ids.ctypes.data == csr.col_indices().data_ptr()
    HASHER.hash(sets, out=out)
    assert np.array_equal(out.numpy(), HASHER.hash(DENSE))


def test_a_batch_of_matrices_is_refused():
    with pytest.raises(ValueError, match="two dimensions"):
        HASHER.hash(torch.ones(2, 3, 4).to_sparse_csr())
