"""The correlation matrix of a Gaussian copula, from the ranks of points with masses."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, matmul
from cwb.backends import map_costly
from cwb.compiling import compiled
from cwb.transport.line import atoms
from cwb.transport.numerics.matrices import root
from cwb.transport.points import clouds
from cwb.transport.points.slicing import unit_rows

# The terms of Mehler's series. What a score has beyond them counts as one more.
_TERMS = 32
_HALVINGS = 24
# Where the data hardly tell the correlation, this bounds its derivative.
_LEAST_SLOPE = 0.05


@compiled()
def correlations(
    points: Float[Array, "n m d"], masses: Float[Array, "n m"], shares: AnyArray = 1.0
) -> Float[Array, "n d d"]:
    """The correlations of normal variables whose scores, tied as these are, would correlate alike.

    Where a variable is constant, a response says nothing of its pairs, and takes the others' mean,
    weighted by their ``shares``.
    """

    def of_one(item: tuple) -> tuple[Array, Array]:
        points, masses = item
        scores = jax.vmap(normal_scores, (1, None))(points, masses)
        series = jax.vmap(_hermite_series, (0, None))(scores, masses)
        standard = unit_rows(scores * jnp.sqrt(jnp.where(masses > 0, masses, 1)) * (masses > 0))
        varies = (standard != 0).any(axis=1)
        return _latent(matmul(standard, standard.T), series), varies & varies[:, None]

    latent, is_known = map_costly(of_one, (points, masses), _TERMS * points[0].size)
    weights = is_known * jnp.reshape(shares, (-1, 1, 1))
    usual = (latent * weights).sum(axis=0) / jnp.where(weights.any(axis=0), weights.sum(axis=0), 1)
    latent = jnp.where(np.eye(len(usual), dtype=bool), 1, jnp.where(is_known, latent, usual))
    # Pairs are found one by one, so together they may not be positive semidefinite.
    factors = jax.vmap(unit_rows)(root(latent))
    return clouds.scatter(factors.mT, jnp.ones(factors.shape[:2]))


def normal_scores(values: Float[Array, " m"], masses: Float[Array, " m"]) -> Float[Array, " m"]:
    """The mean of a normal variable over the levels that each value spans."""
    low, high = atoms.level_spans(values, masses)
    # Over a narrow span the difference would be mostly rounding.
    is_wide = high - low > jnp.finfo(low.dtype).eps ** 0.5
    mean = (_height(low) - _height(high)) / jnp.where(is_wide, high - low, 1)
    return jnp.where(is_wide, mean, _quantile((low + high) / 2))


def _hermite_series(scores: Array, masses: Array) -> Float[Array, " terms"]:
    """The standardised scores, a staircase in a normal variable, in Hermite polynomials."""
    ascending, cdf = atoms.staircase(scores, masses)
    places, steps = _quantile(cdf[1:-1]), jnp.diff(ascending) * _height(cdf[1:-1])

    def term(last_two: tuple, degree: Array) -> tuple[tuple, Array]:
        before, last = last_two
        following = (places * last - jnp.sqrt(degree - 1) * before) / jnp.sqrt(degree)
        return (last, following), last.sum() / jnp.sqrt(degree)

    degrees = jnp.arange(1, _TERMS + 1, dtype=steps.dtype)
    variance = matmul(masses, scores**2)
    series = jax.lax.scan(term, (0 * steps, steps), degrees, unroll=4)[1]
    series *= jax.lax.rsqrt(jnp.where(variance > 0, variance, 1))
    rest = jnp.maximum(1 - (series**2).sum(), jnp.finfo(series.dtype).eps)
    return jnp.append(series, jnp.sqrt(rest))


def _latent(observed: Float[Array, "d d"], series: Float[Array, "d terms"]) -> Float[Array, "d d"]:
    """Invert Mehler's formula: the scores' correlation is Σ a_k b_k ρ^k, which rises with ρ."""

    def excess(rho: Array) -> Array:
        total = jnp.zeros_like(rho)
        for terms in series.T[::-1]:
            total = rho * (total + terms * terms[:, None])
        return total - observed

    def halve(count: Array, rho: Array) -> Array:
        return rho - jnp.sign(jax.lax.stop_gradient(excess(rho))) * 0.5 ** (count + 1)

    rho = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.zeros_like(observed))
    residual, slope = jax.jvp(excess, (rho,), (jnp.ones_like(rho),))
    rho -= (residual - jax.lax.stop_gradient(residual)) / jnp.maximum(slope, _LEAST_SLOPE)
    # Near ±1 the series is flat or cut short, and the scores' own correlation is nearer.
    return jnp.where(abs(observed) > jnp.maximum(abs(rho), 0.99), observed.clip(-1, 1), rho)


def _quantile(level: Array) -> Array:
    eps = jnp.finfo(level.dtype).eps
    return ndtri(level.clip(eps, 1 - eps))


def _height(level: Array) -> Array:
    return jnp.where((level > 0) & (level < 1), norm.pdf(_quantile(level)), 0)
