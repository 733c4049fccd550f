"""Noise that is correlated along the responses' order: an AR(1) series for each component.

A fit hides part of its noise's autocorrelation, and few responses leave the rest uncertain. So
series are simulated and put through the same fit, and each is asked at which coefficient it would
have shown what the residuals show. Those coefficients are a sample from the confidence
distribution, and every resample takes one of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_numbers, matmul, namespace
from cwb.compiling import quick_jit
from cwb.inference.geometry import decompose

_SERIES = 128
# A test draws so many principal components, and scales them up to stand for all.
_LEADING = 12


class SerialNoise(NamedTuple):
    """Each component's innovations, and draws of its coefficient and of a factor on its size."""

    innovations: Float[Array, "n c"]
    coefficients: Float[Array, "draws c"]
    factors: Float[Array, "draws c"]

    @classmethod
    def of(
        cls, scores: Float[Array, "n c"], residual: Callable[[Array], Array], key: jax.Array
    ) -> "SerialNoise":
        """The noise behind ``scores``, which are what ``residual`` leaves of each column."""
        trials = as_numbers(_trials(key, len(scores)), "trials")
        return _inverted(scores, residual(trials))

    def for_a_sum(self) -> "SerialNoise":
        """The noise for a statistic that sums over the components, whose doubts partly cancel.

        A resample takes the same quantile of every coefficient, as if all were misjudged alike.
        That is so only as far as the components are correlated, so the draws are narrowed.
        """
        middles = [jnp.median(draws, axis=0) for draws in (self.coefficients, self.factors)]
        long_run = self.innovations * middles[1] / (1 - middles[0])
        gram = matmul(long_run.T, long_run)
        total = jnp.trace(gram)
        share = jnp.linalg.norm(gram / jnp.where(total > 0, total, 1))
        pairs = zip(middles, (self.coefficients, self.factors), strict=True)
        return SerialNoise(self.innovations, *(m + share * (draws - m) for m, draws in pairs))

    def series(self, innovations: Float[Array, "n c"], number: jax.Array) -> Float[Array, "n c"]:
        """Resample ``number``'s noise, from its own copy of the innovations."""
        draw = number % _SERIES
        return _coloured(innovations * self.factors[draw], self.coefficients[draw])


def _autocorrelation(series: Float[AnyArray, "n c"]) -> Float[Array, " c"]:
    """Each column's correlation with itself one row later, around zero."""
    squares = jnp.sum(series**2, axis=0)
    return jnp.sum(series[1:] * series[:-1], axis=0) / jnp.where(squares > 0, squares, 1)


@jax.default_matmul_precision("highest")
def components(
    errors: Float[AnyArray, "n size"], shifts: Float[AnyArray, "d size"]
) -> tuple[Float[AnyArray, "n c"], Float[AnyArray, "c size"]]:
    """Factors of ``errors``: each variable's mean, then the principal components of the rest.

    The means come first since they often persist where the shape does not.
    """
    xp, means = namespace(errors, shifts), errors @ shifts.T
    rest = errors - means @ shifts
    basis = decompose(rest)[0]
    return xp.hstack([means, basis]), xp.vstack([shifts, basis.T @ rest])


def leading(errors: Float[AnyArray, "n columns"], means: int) -> Float[AnyArray, "n c"]:
    """A few columns with the same sum of squares, of which the first ``means`` are as they were."""
    xp, (basis, lengths) = namespace(errors), decompose(errors[:, means:])
    held = xp.sum(lengths[:_LEADING] ** 2)
    scale = xp.sqrt(xp.sum(lengths**2) / xp.where(held > 0, held, 1))
    return xp.hstack([errors[:, :means], (basis * lengths * scale)[:, :_LEADING]])


def _coloured(innovations: jax.Array, coefficients: AnyArray) -> jax.Array:
    """The stationary AR(1) series with these innovations along the first axis."""

    def step(last: jax.Array, innovation: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = coefficients * last + innovation
        return value, value

    first = innovations[0] / jnp.sqrt(1 - coefficients**2)
    return jnp.concatenate([first[None], jax.lax.scan(step, first, innovations[1:])[1]])


def _coefficients() -> np.ndarray:
    return np.tanh(np.linspace(-1.5, 3, 16))


@quick_jit("n")
def _trials(key: jax.Array, n: int) -> Float[Array, "n trials"]:
    """The same innovations at every coefficient, on a key that no resample uses."""
    innovations = jax.random.normal(jax.random.fold_in(key, 2**31 - 1), (n, _SERIES, 1))
    return _coloured(innovations, _coefficients()).reshape(n, -1)


@quick_jit()
def _inverted(scores: jax.Array, trials: jax.Array) -> SerialNoise:
    scores, trials = jax.lax.stop_gradient((scores, trials))
    seen, shown = _autocorrelation(scores), _autocorrelation(trials)
    # What is left of a unit innovation's square after the fit, and after filtering.
    kept = (jnp.mean(trials**2, axis=0) * (1 - shown**2)).reshape(_SERIES, -1).mean(axis=0)
    curves = jax.lax.cummax(shown.reshape(_SERIES, -1), axis=1)
    coefficients = jax.vmap(lambda curve: jnp.interp(seen, curve, _coefficients()))(curves)
    innovations = jnp.vstack([scores[:1] * jnp.sqrt(1 - seen**2), scores[1:] - seen * scores[:-1]])
    return SerialNoise(
        innovations, coefficients, jnp.interp(coefficients, _coefficients(), kept) ** -0.5
    )
