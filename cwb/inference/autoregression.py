"""Noise that is correlated along the responses' order: an AR(1) series for each component.

A fit hides part of its noise's autocorrelation, and few responses leave the rest uncertain. So
series are simulated and put through the same fit, and each gives the coefficient at which its
residuals would have the observed autocorrelation. Those coefficients are a sample from the
confidence distribution, and every resample takes one of them.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from cwb.arrays import AnyArray, namespace
from cwb.blocks import scan
from cwb.compiling import on_host
from cwb.inference.draws import draw, draw_rows, further_keys, random_orders
from cwb.inference.leverage import satterthwaite, student_scales
from cwb.inference.pvalues import best_pvalue, resampled
from cwb.spaces.components import decompose

_SERIES = 128
# The number of principal components that a test simulates, scaled up to the variance of all.
_LEADING = 12


class Autoregression(NamedTuple):
    """Each component's innovations, and draws of its AR(1) coefficient and of its scale factor."""

    key: jax.Array
    innovations: Float[AnyArray, "n c"]
    coefficients: Float[AnyArray, "draws c"]
    factors: Float[AnyArray, "draws c"]

    @classmethod
    def of(cls, scores: Float[AnyArray, "n c"], residuals: Callable, key: jax.Array) -> Self:
        """Estimate the noise from ``scores``. ``residuals`` gives any series' residuals."""
        # The trial series have the same innovations at each coefficient.
        innovations = draw(jax.random.normal, further_keys(key)[0], (len(scores), _SERIES, 1))
        trials = _stationary_series(innovations, _trial_coefficients()).reshape(len(scores), -1)
        return cls(key, *_inverted(scores, residuals(trials)))

    def weighted_sums(self, rows: AnyArray, count: int) -> AnyArray:
        """``(count, *k, c)``: each component of fresh noise, weighted by ``rows``, ``(*k, n)``."""
        statistic = Partial(Autoregression._wild_sums, self, rows)
        return resampled(statistic, count, 4 * self.innovations.size)

    def effect_pvalue(
        self, points: AnyArray, fitted: AnyArray, effects: AnyArray, shares: AnyArray, count: int
    ) -> AnyArray:
        """The p-value of the largest ``effects @ points``, where the null is ``fitted`` + noise."""
        statistic = Partial(Autoregression._wild_squares, self._pooled(), effects)
        null = resampled(statistic, count, (4 + len(effects)) * self.innovations.size)
        observed, of_fitted = (((effects @ y) ** 2).sum(axis=(1, 2)) for y in (points, fitted))
        xp = namespace(null, observed, of_fitted, shares)
        df = satterthwaite(xp.linalg.norm(effects[:1], axis=1), shares)[0][0]
        null = of_fitted + null * student_scales(df, count)[:, None] ** 2
        return best_pvalue(xp.vstack([observed, null]))

    def null_values(self, statistic: Partial, count: int) -> AnyArray:
        """``statistic`` of centred series, ``(n, batch, c)``, made from reordered innovations."""
        of_series = Partial(Autoregression._reordered, self._pooled(), statistic)
        return resampled(of_series, count, 4 * self.innovations.size)

    @jax.default_matmul_precision("highest")
    def _pooled(self) -> "Autoregression":
        """The noise for a statistic that sums over the components, whose errors partly cancel.

        A resample takes the same quantile of every coefficient's draws, as if all were misjudged
        alike. That holds only for correlated components, so the draws shrink towards their median.
        """
        xp = namespace(self)
        medians = [xp.median(draws, axis=0) for draws in (self.coefficients, self.factors)]
        long_run = self.innovations * medians[1] / (1 - medians[0])
        gram = long_run.T @ long_run
        share = xp.linalg.norm(gram / xp.where(gram.trace() > 0, gram.trace(), 1))
        pairs = zip(medians, (self.coefficients, self.factors), strict=True)
        coefficients, factors = (median + share * (draws - median) for median, draws in pairs)
        return self._replace(coefficients=coefficients, factors=factors)

    def _wild_sums(self, rows: AnyArray, numbers: AnyArray) -> AnyArray:
        multipliers = draw_rows(jax.random.normal, self.key, numbers, len(self.innovations))
        series = self._series(multipliers.T[..., None] * self.innovations[:, None], numbers)
        xp = namespace(series)
        return xp.moveaxis(xp.tensordot(rows, series, 1), -2, 0)

    def _wild_squares(self, effects: AnyArray, numbers: AnyArray) -> AnyArray:
        return (self._wild_sums(effects, numbers) ** 2).sum(axis=(2, 3))

    def _reordered(self, statistic: Partial, numbers: AnyArray) -> AnyArray:
        orders = random_orders(self.key, numbers, len(self.innovations))
        series = self._series(self.innovations[orders.T], numbers)
        return statistic(series - series.mean(axis=0), np.arange(len(series)))

    def _series(self, innovations: Float[AnyArray, "n numbers c"], numbers: AnyArray) -> AnyArray:
        draws = numbers % _SERIES
        return _stationary_series(innovations * self.factors[draws], self.coefficients[draws])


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


def _stationary_series(innovations: AnyArray, coefficients: AnyArray) -> AnyArray:
    """The AR(1) series with these innovations along the first axis."""

    def step(last: AnyArray, innovation: AnyArray) -> tuple[AnyArray, AnyArray]:
        value = coefficients * last + innovation
        return value, value

    first = innovations[0] / (1 - coefficients**2) ** 0.5
    later = scan(step, first, innovations[1:])[1]
    return namespace(later).concatenate([first[None], later])


def _trial_coefficients() -> np.ndarray:
    return np.tanh(np.linspace(-1.5, 3, 16))


@on_host()
def _inverted(scores: AnyArray, trials: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """For each trial series, find the coefficient that gives the observed autocorrelation."""
    xp = namespace(scores)
    observed, simulated, grid = _lag_one(scores), _lag_one(trials), _trial_coefficients()
    curves = xp.maximum.accumulate(simulated.reshape(_SERIES, -1), axis=1)
    coefficients = xp.apply_along_axis(lambda curve: xp.interp(observed, curve, grid), 1, curves)
    # At each coefficient, the variance of unit innovations after fitting and AR(1) filtering.
    variances = (xp.mean(trials**2, axis=0) * (1 - simulated**2)).reshape(_SERIES, -1).mean(axis=0)
    first, later = scores[:1] * xp.sqrt(1 - observed**2), scores[1:] - observed * scores[:-1]
    return xp.vstack([first, later]), coefficients, xp.interp(coefficients, grid, variances) ** -0.5


def _lag_one(series: Float[AnyArray, "n c"]) -> Float[AnyArray, " c"]:
    """Each column's correlation with itself one row later, around zero."""
    squares = (series**2).sum(axis=0)
    return (series[1:] * series[:-1]).sum(axis=0) / (squares + (squares == 0))
