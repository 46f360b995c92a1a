"""Sparse factorisations against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp

from vsmodel.operators.systems import sparse_cholesky


@pytest.mark.parametrize("reach", [1, 90])
@pytest.mark.parametrize("hubs", [0, 2])
def test_bands_meshes_and_hubs(reach, hubs, rng):
    size = 300
    matrix = 4 * np.eye(size) - np.eye(size, k=reach) - np.eye(size, k=-reach)
    for hub in range(7, 7 + hubs):
        matrix[hub] = matrix[:, hub] = rng.uniform(0.1, 1, size)
        matrix[hub, hub] = size
    solve = sparse_cholesky(sp.csr_array(matrix))
    for right in rng.standard_normal(size), rng.standard_normal((size, 3)):
        assert np.allclose(solve(right), np.linalg.solve(matrix, right))
    matrix[7, 7] = 0.01
    assert np.linalg.eigvalsh(matrix)[0] < 0
    assert sparse_cholesky(sp.csr_array(matrix)) is None
