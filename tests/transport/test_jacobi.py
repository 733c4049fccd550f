import jax
import numpy as np
import pytest

from cwb.transport.jacobi import eigh, svd
from cwb.transport.matrices import root


@pytest.mark.parametrize("size", [1, 2, 3, 8, 16])
def test_decompositions_match_lapack(size, x64):
    matrices = np.random.default_rng(0).normal(size=(20, size, size))
    matrices[0], matrices[1], matrices[2] = 0, np.eye(size), 1
    symmetric = matrices + matrices.swapaxes(1, 2)
    (values, vectors), (left, singular, right) = jax.jit(lambda: (eigh(symmetric), svd(matrices)))()
    np.testing.assert_allclose(values, np.linalg.eigvalsh(symmetric), atol=1e-12)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, symmetric, atol=1e-12)
    expected = vectors * np.sqrt(values.clip(0))[:, None] @ vectors.mT
    np.testing.assert_allclose(jax.jit(root)(symmetric), expected, atol=1e-7)
    np.testing.assert_allclose(-np.sort(-singular), np.linalg.svd(matrices)[1], atol=1e-12)
    np.testing.assert_allclose(left * singular[:, None] @ right.mT, matrices, atol=1e-12)
