"""The function whose studies lie in `studies/`, one for each format."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cwb

KEY, RUNS = jax.random.key(7), 5
GRID = cwb.Grid([(0, 1), (2, 4)], (2, 3), mask=np.arange(6).reshape(2, 3) > 0, scale=(1, 2))


class Pair(NamedTuple):
    low: jax.Array
    high: jax.Array


def first_release(key):
    u = jax.random.uniform(key, (3,))
    line = cwb.Quantiles(jnp.sort(u) + np.arange(2)[:, None], [0.1, 0.5, 0.9], lower=-5.0)
    return {
        "types": (u > 0.5, u.astype(jnp.bfloat16), None, [Pair(u.min(), u.max())]),
        "line": cwb.barycenter(line, np.array([0.5, 0.5])),
        "grid": cwb.Densities(jnp.stack([u, 1 + u]) * GRID.mask, GRID, names=("a", "b")),
    }


def everything(key):
    u = jax.random.uniform(key, (4, 2))
    return first_release(key) | {
        "numbered": {
            2: cwb.Samples(u, u[:, 0], scale=(1, 2), lower=0),
            10: cwb.Gaussians(u[0], jnp.diag(u[1]), scale=(3, 4)),
        }
    }


def untraced(shift=0.0):
    """A function that closes over responses and a fit, and returns a sample's quantiles."""
    y = cwb.Quantiles(np.arange(6.0).reshape(3, 2) + shift)
    fit = cwb.fit([0, 1, 2], y)

    def run(key):
        rows = np.asarray(jax.random.uniform(key, (8,))) + np.asarray(fit.y.values)[0, 0]
        return cwb.from_samples([rows], levels=3), rows[0] + np.asarray(y.values)[1, 1]

    return run
