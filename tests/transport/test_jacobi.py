import jax
import numpy as np
import pytest

from cwb.transport.numerics.jacobi import eigh, svd
from cwb.transport.numerics.matrices import root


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


@pytest.mark.parametrize("size", [2, 4, 5])
def test_eigenvalues_that_are_equal_to_rounding_get_orthonormal_vectors(size):
    noise = np.random.default_rng(0).normal(size=(4, 250, size, size))
    noise *= np.reshape([1e-6, 1e-7, 1e-12, 1e-20], (4, 1, 1, 1))
    matrices = (1.7 * np.eye(size) + noise + noise.mT).astype(np.float32)
    # Fused multiplications are what round a pair's two couplings apart, so they are turned on.
    options = {"xla_backend_optimization_level": 2}
    (_, vectors), (left, _, right) = jax.jit(lambda m: (eigh(m), svd(m)), compiler_options=options)(
        matrices
    )
    for columns in map(np.asarray, (vectors, left, right)):
        assert abs(columns @ columns.mT - np.eye(size)).max() < 1e-5
