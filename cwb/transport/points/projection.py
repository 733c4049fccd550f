"""Moving points until some linear features of each lie within its own limits.

Points move only within the span of the responses, so a linear relation still holds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cwb.arrays import matmul
from cwb.transport.gaussian.factors import Factor

# The first quarter of the sweeps restore variances and the first half means. The rest settle.
_SWEEPS = 24


class Features(NamedTuple):
    """The variables, and then some combinations of them.

    Attributes:
        normals: Each feature's coefficients.
        pivots: The variable whose coefficient is 1.
        moves: The shortest move within the responses' span that adds 1 to each feature.
        is_free: Whether each variable is in no linear relation.
    """

    normals: Float[Array, "f d"]
    pivots: Int[Array, " f"]
    moves: Float[Array, "f d"]
    is_free: Bool[Array, " d"]

    @classmethod
    def of(cls, normals: Array, pivots: Array, spread: Factor, scale: Array) -> "Features":
        """``spread`` is a factor of the responses' covariance, in the units of ``scale``."""
        onto, scaled = jax.lax.stop_gradient(spread.projector()), normals * scale
        moves = matmul(scaled, onto)
        lengths = (moves * scaled).sum(axis=1, keepdims=True)
        is_movable = lengths > 1e-6 * (scaled**2).sum(axis=1, keepdims=True)
        moves = is_movable * scale * moves / jnp.where(is_movable, lengths, 1)
        return cls(normals, pivots, moves, jnp.diagonal(onto) > 1 - 1e-6)

    def within(
        self,
        limits: Float[Array, "2 f count"],
        centre: Float[Array, " d"],
        deviations: Float[Array, "count d"],
        means: Float[Array, " f"],
        kept: Float[Array, " f"],
    ) -> Float[Array, "count d"]:
        """``centre + deviations``, with the features clipped in turn.

        The points with room make up each feature's mean, which is measured from the centre, and
        the share of its variance that is to be ``kept``.
        """
        is_limited = jnp.isfinite(limits).any(axis=(0, 2))
        relative = limits - matmul(self.normals, centre)[:, None]
        variances = kept * matmul(deviations, self.normals.T).var(axis=0)

        def step(points: Array, turn: tuple) -> tuple[Array, None]:
            (feature, sweep), (low, high) = turn, relative[:, turn[0]]

            def moved() -> Array:
                values = matmul(self.normals[feature], points)
                inside = clipped(values, low, high)
                spread = inside - inside.mean()
                variance = (spread**2).mean()
                lack = (variances[feature] / jnp.where(variance > 0, variance, 1) - 1).clip(0, 1)
                inside = clipped(inside + (sweep < _SWEEPS // 4) * lack / 2 * spread, low, high)
                gap = (sweep < _SWEEPS // 2) * (means[feature] - inside.mean())
                room = jnp.where(gap > 0, inside < high, inside > low).mean(dtype=gap.dtype)
                inside = clipped(inside + gap / jnp.where(room > 0, room, 1), low, high)
                return points + self.moves[feature][:, None] * (inside - values)

            return jax.lax.cond(is_limited[feature], moved, lambda: points), None

        sweeps, order = np.divmod(np.arange(_SWEEPS * len(means)), len(means))
        points = jax.lax.scan(step, deviations.T, (order, sweeps))[0]
        return self._exactly(centre[:, None] + points, centre, limits).T

    def _exactly(self, points: Float[Array, "d count"], centre: Array, limits: Array) -> Array:
        """With what lies within rounding of a limit put on it, by its feature's pivot."""
        eps = jnp.finfo(points.dtype).eps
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

        points = jax.lax.scan(settle, points, jnp.arange(len(self.normals)))[0]
        return points


def clipped(values: Array, low: Array | float, high: Array | float) -> Array:
    """Unlike ``clip``, this does not halve the derivative of a value that lies on a limit."""
    return jnp.where(values <= low, low, jnp.where(values >= high, high, values))
