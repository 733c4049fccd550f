"""Linear constraints that all the responses obey, and moving points so that they obey them too.

A *feature* is a variable, or its sum or difference with one other. A *wall* is an end of a feature
that the responses share and crowd against: zero for rain, or for a house's remodelling year less
the year it was built. Points are only ever moved within the span of the responses, so any linear
relation between the variables still holds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cwb.arrays import einsum, matmul
from cwb.transport.gaussian.factors import Factor

# An end is crowded if this share of the rows, and this many, lie so many standard deviations in.
_CROWD, _FEWEST, _NEAR = 0.01, 8, 0.25
_SCREENED_ROWS = 1024
# Only the first half of the sweeps restore the means, so that the rest can settle.
_SWEEPS = 24


def features(points: Float[Array, "rows d"], used: Array) -> Float[Array, "f d"]:
    """Each variable, and then its sum or difference that is most crowded against an end.

    Only the first ``used`` rows count. A variable with no such pair is there twice.
    """
    places = np.linspace(0, 1, _SCREENED_ROWS, endpoint=False) * used
    rows = jax.lax.stop_gradient(points[places.astype(int)])
    axes = jnp.eye(rows.shape[1], dtype=rows.dtype)
    others, signed = jnp.vstack([rows.T, -rows.T]), jnp.vstack([axes, -axes])

    def crowd(own: Array, others: Array) -> Array:
        sums = own + others
        least, near = sums.min(axis=1), _NEAR * sums.std(axis=1)
        # At the sum of the two variables' own ends, the pair says nothing new.
        is_new = least > own.min() + others.min(axis=1) + near
        return is_new * (sums < (least + near)[:, None]).mean(axis=1)

    def best(item: tuple[Array, Array]) -> Array:
        own, axis = item
        shares = jnp.maximum(crowd(own, others), crowd(-own, -others))
        shares *= matmul(signed, axis) == 0
        return axis + signed[shares.argmax()] * (shares.max() > 0)

    return jnp.vstack([axes, jax.lax.map(best, (rows.T, axes))])


class Walls(NamedTuple):
    """The features, and what is known of their ends.

    Attributes:
        normals: Each feature's coefficients.
        moves: The shortest move within the responses' span that adds 1 to each feature.
        is_free: Whether each variable is in no linear relation.
        bounds: The lower and upper bounds that the support gives, or infinities.
        ends: The least and greatest values of any response where they are walls, or infinities.
    """

    normals: Float[Array, "f d"]
    moves: Float[Array, "f d"]
    is_free: Bool[Array, " d"]
    bounds: Float[Array, "2 f"]
    ends: Float[Array, "2 f"]

    @classmethod
    def of(
        cls,
        normals: Float[Array, "f d"],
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
        least = jnp.maximum(_CROWD, _FEWEST * weights.max() / fixed.shape[2])
        is_wall = einsum("n,enf->ef", weights, is_near.mean(axis=3, dtype=near.dtype)) >= least
        is_wall &= einsum("n,enf->ef", weights, is_near.any(axis=3).astype(near.dtype)) > 0.51
        # An atom that they all share is a wall, however small.
        for end, inner in enumerate((1, -2)):
            is_wall = is_wall.at[end].max((fixed[..., inner] == ends[end]).all(axis=0))
        is_wall &= (np.arange(len(normals)) < len(scale)) | (abs(normals).sum(axis=1) > 1)
        open_ends = jnp.broadcast_to(np.array([[-np.inf], [np.inf]]), support.shape)
        bounds = jnp.hstack([support, open_ends])
        ends = jnp.where(is_wall, ends, open_ends[:, :1])
        return cls(normals, moves, jnp.diagonal(onto) > 1 - 1e-6, bounds, ends)

    def limits(self, predicted: Float[Array, "2 f"]) -> Float[Array, "2 f"]:
        """Each feature's least and greatest value. A wall gives way to its ``predicted`` place."""
        low, high = jnp.minimum(self.ends, predicted)[0], jnp.maximum(self.ends, predicted)[1]
        return jnp.stack([low, high]).clip(*self.bounds)

    def confined(
        self,
        deviations: Float[Array, "count d"],
        centre: Float[Array, " d"],
        limits: Float[Array, "2 f count"],
        means: Float[Array, " f"],
    ) -> Float[Array, "count d"]:
        """``centre + deviations``, with each point's features within its own ``limits``.

        The features are clipped in turn, and the points with room make up each one's mean, which
        ``means`` gives from the centre.
        """
        is_limited = jnp.isfinite(limits).any(axis=(0, 2))
        relative = limits - matmul(self.normals, centre)[:, None]

        def step(points: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
            (feature, restores), (low, high) = turn, relative[:, turn[0]]

            def moved() -> Array:
                values = matmul(self.normals[feature], points)
                inside = _clipped(values, low, high)
                gap = restores * (means[feature] - inside.mean())
                room = jnp.where(gap > 0, inside < high, inside > low).mean(dtype=gap.dtype)
                inside = _clipped(inside + gap / jnp.where(room > 0, room, 1), low, high)
                return points + self.moves[feature][:, None] * (inside - values)

            return jax.lax.cond(is_limited[feature], moved, lambda: points), None

        sweeps, order = np.divmod(np.arange(_SWEEPS * len(means)), len(means))
        points = jax.lax.scan(step, deviations.T, (order, sweeps < _SWEEPS // 2))[0]
        return self._exactly(centre[:, None] + points, centre, limits).T

    def _exactly(self, points: Float[Array, "d count"], centre: Array, limits: Array) -> Array:
        """With what lies within rounding of a limit put on it, by its feature's first variable."""
        eps, dimension = jnp.finfo(points.dtype).eps, len(points)
        sizes = 4 * abs(centre) + 64 * abs(points - centre[:, None]).mean(axis=1)
        slacks = eps * matmul(abs(self.normals), jax.lax.stop_gradient(sizes))

        def settle(points: Array, feature: Array) -> tuple[Array, None]:
            axis, (low, high), slack = feature % dimension, limits[:, feature], slacks[feature]
            other = matmul(self.normals[feature].at[axis].set(0), points)
            values = points[axis] + other
            limit = jnp.where(values <= low + slack, low, high)
            is_past = (values <= low + slack) | (values >= high - slack)
            # Where atoms contradict a linear relation, the relation wins.
            is_past &= self.is_free[axis] | (abs(values - limit) <= slack)
            return points.at[axis].set(jnp.where(is_past, limit - other, points[axis])), None

        points = jax.lax.scan(settle, points, np.arange(len(self.normals)), reverse=True)[0]
        return _clipped(points, *self.bounds[:, :dimension, None])


def _clipped(values: Array, low: Array, high: Array) -> Array:
    """Unlike ``clip``, this does not halve the derivative of a value that lies on a limit."""
    return jnp.where(values <= low, low, jnp.where(values >= high, high, values))
