"""Noise that is correlated along the responses' order: an AR(1) series for each component.

A fit hides part of its noise's autocorrelation, and few responses leave the rest uncertain. So
series are simulated and put through the same fit, and each gives the coefficient at which its
residuals would have the observed autocorrelation. Those coefficients are a sample from the
confidence distribution, and every resample takes one of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_numbers, einsum, matmul, namespace
from cwb.backends import map_batched
from cwb.compiling import compiled
from cwb.inference.distances import decompose
from cwb.inference.leverage import satterthwaite, student_scales
from cwb.inference.pvalues import random_order, rank_pvalue

_SERIES = 128
# The number of principal components that a test simulates, scaled up to the variance of all.
_LEADING = 12


class Autoregression(NamedTuple):
    """Each component's innovations, and draws of its AR(1) coefficient and of its scale factor."""

    innovations: Float[Array, "n c"]
    coefficients: Float[Array, "draws c"]
    factors: Float[Array, "draws c"]

    @classmethod
    def of(
        cls, scores: Float[Array, "n c"], residuals: Callable[[Array], Array], key: jax.Array
    ) -> "Autoregression":
        """Estimate the noise from ``scores``. ``residuals`` gives any series' residuals."""
        return _inverted(scores, residuals(as_numbers(_trials(key, len(scores)), "trials")))

    @compiled("count")
    def weighted_sums(self, rows: Array, key: Array, count: int) -> Float[Array, "count *k c"]:
        """Each component of fresh noise, summed with the weights in ``rows``, ``(*k, n)``."""

        def resample(number: Array) -> Array:
            return einsum("...n,nc->...c", rows, self._wild_series(key, number))

        return map_batched(resample, jnp.arange(count), 4 * self.innovations.size)

    @compiled("count")
    def effect_pvalue(
        self, points: Array, fitted: Array, effects: Array, shares: Array, key: Array, count: int
    ) -> Array:
        """The p-value of the largest ``effects @ points``, where the null is ``fitted`` + noise."""
        pooled = self._pooled()

        def explained(rows: Array) -> Array:
            return jnp.sum(matmul(effects, rows) ** 2, axis=(1, 2))

        def resample(number: Array) -> Array:
            return explained(pooled._wild_series(key, number))

        df = satterthwaite(jnp.linalg.norm(effects[:1], axis=1), shares)[0][0]
        null = map_batched(resample, jnp.arange(count), (4 + len(effects)) * self.innovations.size)
        null = explained(fitted) + null * student_scales(df, count)[:, None] ** 2
        # Standardised logarithms put the alternatives' long-tailed statistics on one scale.
        logs = jnp.log(jnp.vstack([explained(points), null]) + jnp.finfo(null.dtype).tiny)
        scores = (logs - logs[1:].mean(axis=0)) / (logs[1:].std(axis=0) + 1e-3)
        return rank_pvalue(scores.max(axis=1))

    @compiled("count")
    def null_values(self, statistic: Partial, points: Array, key: Array, count: int) -> Array:
        """``statistic`` of the points, and then of series made from reordered innovations."""
        pooled, n = self._pooled(), len(points)

        def resample(number: Array) -> Array:
            series = pooled._series(self.innovations[random_order(key, number, n)], number)
            return statistic(series - series.mean(axis=0), jnp.arange(n))

        null = map_batched(resample, jnp.arange(count), 4 * self.innovations.size)
        return jnp.vstack([statistic(points, jnp.arange(n)), null])

    def _pooled(self) -> "Autoregression":
        """The noise for a statistic that sums over the components, whose errors partly cancel.

        A resample takes the same quantile of every coefficient's draws, as if all were misjudged
        alike. That holds only for correlated components, so the draws shrink towards their median.
        """
        medians = [jnp.median(draws, axis=0) for draws in (self.coefficients, self.factors)]
        long_run = self.innovations * medians[1] / (1 - medians[0])
        gram = matmul(long_run.T, long_run)
        total = jnp.trace(gram)
        share = jnp.linalg.norm(gram / jnp.where(total > 0, total, 1))
        pairs = zip(medians, (self.coefficients, self.factors), strict=True)
        return Autoregression(self.innovations, *(m + share * (draws - m) for m, draws in pairs))

    def _wild_series(self, key: Array, number: Array) -> Float[Array, "n c"]:
        multipliers = jax.random.normal(jax.random.fold_in(key, number), (len(self.innovations), 1))
        return self._series(multipliers * self.innovations, number)

    def _series(self, innovations: Float[Array, "n c"], number: Array) -> Float[Array, "n c"]:
        draw = number % _SERIES
        return _stationary_series(innovations * self.factors[draw], self.coefficients[draw])


@jax.default_matmul_precision("highest")
def components(
    errors: Float[AnyArray, "n size"], shifts: Float[AnyArray, "d size"]
) -> tuple[Float[AnyArray, "n c"], Float[AnyArray, "c size"]]:
    """Scores and loadings: each variable's mean, then the principal components of the rest.

    The means come first since they often persist where the shape does not.
    """
    xp, means = namespace(errors, shifts), errors @ shifts.T
    rest = errors - means @ shifts
    basis = decompose(rest)[0]
    return xp.hstack([means, basis]), xp.vstack([shifts, basis.T @ rest])


def leading_components(errors: Float[AnyArray, "n columns"], means: int) -> Float[AnyArray, "n c"]:
    """Keep the first ``means`` columns; reduce the rest to rescaled leading components."""
    xp, (basis, lengths) = namespace(errors), decompose(errors[:, means:])
    leading = xp.sum(lengths[:_LEADING] ** 2)
    scale = xp.sqrt(xp.sum(lengths**2) / xp.where(leading > 0, leading, 1))
    return xp.hstack([errors[:, :means], (basis * lengths * scale)[:, :_LEADING]])


def _stationary_series(innovations: Array, coefficients: AnyArray) -> Array:
    """The AR(1) series with these innovations along the first axis."""

    def step(last: Array, innovation: Array) -> tuple[Array, Array]:
        value = coefficients * last + innovation
        return value, value

    first = innovations[0] / jnp.sqrt(1 - coefficients**2)
    return jnp.concatenate([first[None], jax.lax.scan(step, first, innovations[1:])[1]])


def _trial_coefficients() -> np.ndarray:
    return np.tanh(np.linspace(-1.5, 3, 16))


@compiled("n")
def _trials(key: Array, n: int) -> Float[Array, "n trials"]:
    """Trial AR(1) series, with the same innovations at each coefficient, from a separate key."""
    innovations = jax.random.normal(jax.random.fold_in(key, 2**31 - 1), (n, _SERIES, 1))
    return _stationary_series(innovations, _trial_coefficients()).reshape(n, -1)


@compiled()
def _inverted(scores: Array, trials: Array) -> Autoregression:
    """For each trial series, find the coefficient that gives the observed autocorrelation."""
    scores, trials = jax.lax.stop_gradient((scores, trials))
    observed, simulated, grid = _lag_one(scores), _lag_one(trials), _trial_coefficients()
    curves = jax.lax.cummax(simulated.reshape(_SERIES, -1), axis=1)
    coefficients = jax.vmap(lambda curve: jnp.interp(observed, curve, grid))(curves)
    # At each coefficient, the variance of unit innovations after fitting and AR(1) filtering.
    variances = (jnp.mean(trials**2, axis=0) * (1 - simulated**2)).reshape(_SERIES, -1).mean(axis=0)
    first, later = scores[:1] * jnp.sqrt(1 - observed**2), scores[1:] - observed * scores[:-1]
    factors = jnp.interp(coefficients, grid, variances) ** -0.5
    return Autoregression(jnp.vstack([first, later]), coefficients, factors)


def _lag_one(series: Float[Array, "n c"]) -> Float[Array, " c"]:
    """Each column's correlation with itself one row later, around zero."""
    squares = jnp.sum(series**2, axis=0)
    return jnp.sum(series[1:] * series[:-1], axis=0) / jnp.where(squares > 0, squares, 1)
