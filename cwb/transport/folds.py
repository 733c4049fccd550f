"""Where a weighted map is not monotone, and what becomes of the mass there."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, along, apply_per_axis

# A map counts as folded where it shrinks some direction by more than rounding below zero.
_FOLD_SLACK = 0.02


def folded_share(mass: jax.Array, jacobian: jax.Array) -> jax.Array:
    """The mass where ``jacobian``, of shape ``(d, d, *mass.shape)``, is not monotone."""
    size = len(jacobian)
    matrix = (jacobian + jacobian.swapaxes(0, 1)) / 2
    matrix += _FOLD_SLACK * np.eye(size).reshape(size, size, *(1,) * mass.ndim)
    # A matrix is positive definite when all its pivots are.
    folded = jnp.zeros(mass.shape, bool)
    for _ in range(size):
        folded |= matrix[0, 0] <= 0
        matrix = matrix[1:, 1:] - matrix[1:, :1] * matrix[:1, 1:] / matrix[0, 0]
    return jnp.where(folded, mass, 0).sum()


def hold_at_creases(
    mass: jax.Array,
    log_density: jax.Array,
    moves: jax.Array,
    rows: Sequence[AnyArray],
    blur: AnyArray,
) -> jax.Array:
    """Shorten the ``moves``, ``blur² ∇ log_density``, that would throw mass across a crease.

    Where a barycenter has collapsed, the map would mirror it and magnify it again. Moves are left
    as they are unless the map's slope is under -1; at steeper slopes they end near the crease.
    """
    reversal = sum(
        _reversal(blur**2 * log_density, moves[k], k, z[1] - z[0]) for k, z in enumerate(rows)
    )
    # A crease's flanks are straight, so they learn of it from the mass within a blur.
    kernels = [jnp.exp(-(((z[:, None] - z) / blur) ** 2) / 2) for z in rows]
    steep, near = apply_per_axis(kernels, jnp.stack([mass * jnp.maximum(reversal - 1, 0), mass]))
    held = steep / (steep + near + 1e-15)
    # What is held back still moves by its mean, which keeps the barycenter's.
    drift = (mass * held * moves).reshape(len(rows), -1).sum(axis=1) / ((mass * held).sum() + 1e-15)
    return moves + held * (along(drift, 0, moves.ndim) - moves)


def _reversal(potential: jax.Array, move: jax.Array, axis: int, step: AnyArray) -> jax.Array:
    """How far the map's slope along ``axis`` is below zero, towards either neighbour.

    Each point's own move is set against the mean move on the way there, which sees a crease much
    narrower than a step.
    """
    chords, move = (
        jnp.moveaxis(jnp.diff(potential, axis=axis), axis, 0),
        jnp.moveaxis(move, axis, 0),
    )
    ahead = jnp.concatenate([chords / step, move[-1:]])
    behind = jnp.concatenate([move[:1], chords / step])
    slope = 1 + 2 * jnp.minimum(ahead - move, move - behind) / step
    return jnp.moveaxis(jnp.maximum(-slope, 0), 0, axis)
