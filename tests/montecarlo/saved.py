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
