"""A skewed regression for every solver, and the answers that a CPU gives to it.

After a change that moves the answers on purpose, run `python -m benchmarks.solvers` on a CPU.
"""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cwb

ANSWERS = Path(__file__).with_name("answers.json")
AT = np.array([0.3, 0.8, 1.3])
_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_GRID = cwb.Grid([(-4, 9), (-4, 7)], (48, 40))


def on_the_line(x: jax.Array, noise: jax.Array) -> cwb.Quantiles:
    """Their trend reverses some levels from about x = 1."""
    levels = (np.arange(1000) + 0.5) / 1000
    trend = (1.2 - x)[:, None] * (levels + 0.12 * np.sin(7 * levels))
    return cwb.Quantiles(trend + jnp.exp(noise[:, :1]) * levels**2 / 4)


def gaussians(x: jax.Array, noise: jax.Array) -> cwb.Gaussians:
    """Their covariances do not commute."""
    first, both, second = 1 + x + noise[:, 0], x - 0.4 + noise[:, 1], 2 - x
    covariances = jnp.stack([first, both, both, second], axis=1).reshape(-1, 2, 2)
    return cwb.Gaussians(x[:, None] + noise, covariances)


def densities(x: jax.Array, noise: jax.Array) -> cwb.Densities:
    """Skewed along the first axis, and correlated."""
    first, second = np.meshgrid(*_GRID.axes, indexing="ij", sparse=True)
    x, shift, tilt = (each[:, None, None] for each in (x, *noise.T))
    along = (first - x - shift) / (0.7 + 0.2 * x)
    across = (second - (0.2 + 0.2 * x + tilt / 2) * along) / 0.7
    return cwb.Densities(jnp.exp(-1.5 * (along + jnp.exp(-along)) - across**2 / 2), _GRID)


def samples(x: jax.Array, noise: jax.Array) -> cwb.Samples:
    """256 skewed points in three variables."""
    points = np.random.default_rng(0).gamma(2, 0.7, (len(x), 256, 3))
    stretched = points * (1 + x[:, None, None] * np.array([0.5, 0, -0.2]))
    return cwb.Samples(stretched + 0.4 * stretched[..., :1] + noise[:, None, :1])


class Case(NamedTuple):
    """Responses for given predictors and noise, a solver, and the error allowed in deviations."""

    responses: Callable[[jax.Array, jax.Array], Any]
    solver: Any
    tolerance: float

    def data(self, key: jax.Array, n: int = 8) -> tuple[jax.Array, Any]:
        """Evenly spaced predictors, and noisy responses."""
        x = jnp.linspace(0, 1, n)
        return x, self.responses(x, 0.1 * jax.random.normal(key, (n, 2), jnp.float32))

    def predictions(self, key: jax.Array) -> cwb.Result:
        """A whole regression, as one run of a study makes it."""
        return cwb.predict(cwb.fit(*self.data(key), solver=self.solver), AT)


CASES = {
    "Quantiles": Case(on_the_line, None, 1e-4),
    "Gaussians": Case(gaussians, None, 1e-3),
    "Sharp": Case(densities, cwb.Sharp(), 5e-3),
    "Sinkhorn": Case(densities, cwb.Sinkhorn(), 5e-3),
    "Linear": Case(densities, cwb.Linear(), 5e-3),
    "Copula": Case(samples, cwb.Copula(), 1e-2),
    # Rounding sends single points to other places, which shows in quantiles of 256.
    "Sliced": Case(samples, cwb.Sliced(), 0.1),
    "Particles": Case(samples, cwb.Particles(), 0.1),
}


def features(result: cwb.Result) -> np.ndarray:
    """For each item: its means, its covariance's Cholesky factor, and its margins' quantiles."""
    y, (means, covariances) = result.value, result.value.host_moments()
    quantiles = [y.marginal_quantiles(axis, _LEVELS) for axis in range(y.dimension)]
    return np.hstack([means, np.linalg.cholesky(covariances).reshape(len(y), -1), *quantiles])


def error(name: str, result: cwb.Result) -> float:
    """The greatest difference from the stored answer, in standard deviations."""
    stored, (_, covariances) = json.loads(ANSWERS.read_text())[name], result.value.host_moments()
    deviations = np.sqrt(np.linalg.trace(covariances) / result.value.dimension)
    return float(np.max(abs(features(result) - stored) / deviations[:, None]))


def main() -> None:
    assert jax.default_backend() == "cpu", "the stored answers are a CPU's"
    lines = []
    for name, case in CASES.items():
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            result = case.predictions(jax.random.key(0))
        assert result.converged.all(), (name, result)
        lines.append(f' "{name}": {json.dumps(features(result).astype(float).round(7).tolist())}')
    ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
