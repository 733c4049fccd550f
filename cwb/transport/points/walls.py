"""Linear constraints that all the responses obey, and moving points so that they obey them too.

A *feature* is a variable, or a combination that `facets` found. A *wall* is an end of a feature
that the responses share and crowd against: zero for rain, or for a house's remodelling year less
the year it was built. Points are only ever moved within the span of the responses, so any linear
relation between the variables still holds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cwb.arrays import einsum, matmul
from cwb.transport.gaussian.factors import Factor

# An end is crowded if this share of the rows, and this many, lie so many standard deviations in.
_CROWD, _FEWEST, _NEAR = 0.01, 8, 0.25
# A wall moves only if it is predicted this many standard deviations past every response's.
_TREND = 0.05
# The first quarter of the sweeps restore variances and the first half means. The rest settle.
_SWEEPS = 24


class Walls(NamedTuple):
    """The features, and what is known of their ends.

    Attributes:
        normals: Each feature's coefficients.
        pivots: The variable whose coefficient is 1.
        moves: The shortest move within the responses' span that adds 1 to each feature.
        is_free: Whether each variable is in no linear relation.
        bounds: The lower and upper bounds that the support gives, or infinities.
        ends: The least and greatest values of any response where they are walls, or infinities.
    """

    normals: Float[Array, "f d"]
    pivots: Int[Array, " f"]
    moves: Float[Array, "f d"]
    is_free: Bool[Array, " d"]
    bounds: Float[Array, "2 f"]
    ends: Float[Array, "2 f"]

    @classmethod
    def of(
        cls,
        normals: Float[Array, "f d"],
        pivots: Int[Array, " f"],
        quantiles: Float[Array, "n f count"],
        weights: Float[Array, " n"],
        support: Float[Array, "2 d"],
        spread: Factor,
        scale: Float[Array, " d"],
    ) -> "Walls":
        """From the features' ``quantiles``, and a factor of a covariance in units of ``scale``."""
        fixed, onto = jax.lax.stop_gradient((quantiles, spread.projector()))
        moves = matmul(normals * scale, onto)
        lengths = (moves * normals * scale).sum(axis=1, keepdims=True)
        is_movable = lengths > 1e-6 * ((normals * scale) ** 2).sum(axis=1, keepdims=True)
        moves = is_movable * scale * moves / jnp.where(is_movable, lengths, 1)

        near = _NEAR * jnp.sqrt(matmul(weights, (fixed - fixed[..., :1]).var(axis=2)))
        ends = jnp.stack([quantiles[..., 0].min(axis=0), quantiles[..., -1].max(axis=0)])
        is_near = abs(fixed - ends[:, None, :, None]) <= near[:, None]
        # A facet passes through as many rows as it has coefficients, whatever the data.
        fewest = _FEWEST + 2 * ((normals != 0).sum(axis=1) - 1)
        least = jnp.maximum(_CROWD, fewest * weights.max() / fixed.shape[2])
        is_wall = einsum("n,enf->ef", weights, is_near.mean(axis=3, dtype=near.dtype)) >= least
        is_wall &= einsum("n,enf->ef", weights, is_near.any(axis=3).astype(near.dtype)) > 0.51
        open_ends = np.array([[-np.inf], [np.inf]])
        bounds = jnp.hstack([support, np.tile(open_ends, len(normals) - len(scale))])
        ends = jnp.where(is_wall & normals.any(axis=1), ends, open_ends)
        return cls(normals, pivots, moves, jnp.diagonal(onto) > 1 - 1e-6, bounds, ends)

    def limits(self, predicted: Float[Array, "2 f"], spreads: Float[Array, " f"]) -> Array:
        """Each feature's least and greatest value. A wall gives way to a clear trend in its place."""
        is_past = np.array([[1], [-1]]) * (self.ends - predicted) > _TREND * spreads
        return jnp.where(is_past, predicted, self.ends).clip(*self.bounds)

    def confined(
        self,
        deviations: Float[Array, "count d"],
        centre: Float[Array, " d"],
        limits: Float[Array, "2 f count"],
        moments: Float[Array, "2 f"],
    ) -> Float[Array, "count d"]:
        """``centre + deviations``, with each point's features within its own ``limits``.

        The features are clipped in turn, and the points with room make up each one's
        ``moments``: its mean from the centre, and the share of its variance to keep.
        """
        is_limited = jnp.isfinite(limits).any(axis=(0, 2))
        relative = limits - matmul(self.normals, centre)[:, None]

        means, variances = moments[0], moments[1] * matmul(deviations, self.normals.T).var(axis=0)

        def step(points: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
            (feature, sweep), (low, high) = turn, relative[:, turn[0]]

            def moved() -> Array:
                values = matmul(self.normals[feature], points)
                inside = _clipped(values, low, high)
                spread = inside - inside.mean()
                variance = (spread**2).mean()
                lack = (variances[feature] / jnp.where(variance > 0, variance, 1) - 1).clip(0, 1)
                inside = _clipped(inside + (sweep < _SWEEPS // 4) * lack / 2 * spread, low, high)
                gap = (sweep < _SWEEPS // 2) * (means[feature] - inside.mean())
                room = jnp.where(gap > 0, inside < high, inside > low).mean(dtype=gap.dtype)
                inside = _clipped(inside + gap / jnp.where(room > 0, room, 1), low, high)
                return points + self.moves[feature][:, None] * (inside - values)

            return jax.lax.cond(is_limited[feature], moved, lambda: points), None

        sweeps, order = np.divmod(np.arange(_SWEEPS * len(means)), len(means))
        points = jax.lax.scan(step, deviations.T, (order, sweeps))[0]
        return self._exactly(centre[:, None] + points, centre, limits).T

    def _exactly(self, points: Float[Array, "d count"], centre: Array, limits: Array) -> Array:
        """With what lies within rounding of a limit put on it, by its feature's pivot."""
        eps, dimension = jnp.finfo(points.dtype).eps, len(points)
        sizes = 4 * abs(centre) + 64 * abs(points - centre[:, None]).mean(axis=1)
        slacks = eps * matmul(abs(self.normals), jax.lax.stop_gradient(sizes))

        def settle(points: Array, feature: Array) -> tuple[Array, None]:
            axis, (low, high), slack = self.pivots[feature], limits[:, feature], slacks[feature]
            other = matmul(self.normals[feature].at[axis].set(0), points)
            values = points[axis] + other
            limit = jnp.where(values <= low + slack, low, high)
            is_past = (values <= low + slack) | (values >= high - slack)
            # Where atoms contradict a linear relation, the relation wins.
            is_past &= self.is_free[axis] | (abs(values - limit) <= slack)
            return points.at[axis].set(jnp.where(is_past, limit - other, points[axis])), None

        points = jax.lax.scan(settle, points, np.arange(len(self.normals)))[0]
        return _clipped(points, *self.bounds[:, :dimension, None])


def _clipped(values: Array, low: Array, high: Array) -> Array:
    """Unlike ``clip``, this does not halve the derivative of a value that lies on a limit."""
    return jnp.where(values <= low, low, jnp.where(values >= high, high, values))
