"""The simulated data and the predictions that the benchmarks time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import cwb
from benchmarks.timing import Timing, timed

# Data are made in the process that times them.
Data = Callable[[], tuple[np.ndarray, cwb.Densities]]

BLUR = 0.025
QUERIES = np.linspace(-0.25, 1.25, 21)


def simulation(count: int = 50, side: int = 101, ndim: int = 2) -> tuple[np.ndarray, cwb.Densities]:
    """The paper's 2-D design. In three dimensions an independent axis is added."""
    rng = np.random.default_rng(0)
    x = rng.random(count)
    variances = (1 + np.outer(x, [0.5, -0.5]) + 0.1 * rng.normal(size=(count, 2))) / 100
    grid = cwb.Grid([(0, 1)] * ndim, (side,) * ndim)
    first, second, *others = np.meshgrid(*grid.axes, indexing="ij", sparse=True)
    mass = np.empty((count, *grid.shape), np.float32)
    for item, mean, (across, along) in zip(mass, 0.4 * x + 0.3, variances, strict=True):
        distance = (first - second) ** 2 / across + (first + second - 2 * mean) ** 2 / along
        item[...] = np.exp(-distance / 4 - sum((axis - mean) ** 2 / 0.02 for axis in others))
    return x, cwb.Densities(mass, grid)


def quantile_functions() -> tuple[np.ndarray, np.ndarray]:
    """200 quantile functions at 1000 levels, whose trend reverses them from about x = 1.3."""
    rng = np.random.default_rng(0)
    x = rng.random(200)
    levels = (np.arange(1000) + 0.5) / 1000
    trend = (1.2 - x)[:, None] * (levels + 0.12 * np.sin(7 * levels))
    return x, trend + 0.1 * rng.random((200, 1)) * levels**2


def predictions(
    data: Data, at: np.ndarray, solver: Any, model: Any = None, most: int = 7, budget: float = 5.0
) -> Timing:
    """Time `predict` on a fit that is already made."""
    fit = jax.block_until_ready(cwb.fit(*data(), model or cwb.Global(), solver))
    return timed(lambda: cwb.predict(fit, at), most, budget)
