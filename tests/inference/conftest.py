"""One small data set, so that the statistics compile once for all their tests."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy.stats import norm

import cwb

N = 24
SHAPE = norm.ppf((np.arange(30) + 0.5) / 30)


@pytest.fixture(scope="session")
def key():
    return jax.random.key(0)


@pytest.fixture(scope="session")
def shifts():
    """Responses that are shifts of one shape, for which everything is least squares on a number."""
    return lambda means: cwb.Quantiles(np.asarray(means)[:, None] + SHAPE)


@pytest.fixture(scope="session")
def data():
    """Two correlated predictors, of which the first moves the responses' mean and spread."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(N, 2)) @ [[1, 0.6], [0, 0.8]]
    means = 0.5 * x[:, 0] + 0.5 * rng.normal(size=N)
    spreads = 2 + 0.2 * x[:, 0] + 0.2 * rng.normal(size=N)
    values = means[:, None] + spreads[:, None] * SHAPE
    # Euclidean distances between these vectors are the Wasserstein distances.
    vectors = values / np.sqrt(len(SHAPE))
    return SimpleNamespace(x=x, t=x[:, 0], means=means, y=cwb.Quantiles(values), vectors=vectors)


@pytest.fixture(scope="session")
def hat():
    """The least-squares projection on a constant and the given columns."""

    def projection(*columns):
        design = np.column_stack([np.ones(len(columns[0])), *columns])
        return design @ np.linalg.pinv(design)

    return projection


@pytest.fixture(scope="module", autouse=True)
def quick_compilation():
    """These tests compile many small programs and run each once, so optimising them is a waste."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
