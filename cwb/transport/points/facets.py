"""The linear inequalities that points may obey, found by quantile regression.

The regression of a variable on the others, at a level near 0, is the facet of the points' hull that
lies below their mean. A few rows may lie beyond it, so a mistyped one does not hide it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cwb.arrays import matmul
from cwb.transport.gaussian.factors import pivoted
from cwb.transport.numerics.matrices import invert
from cwb.transport.points import clouds
from cwb.transport.points.slicing import GOLDEN, unit_rows

# The share of the rows that may lie beyond a facet.
EXCEPTIONS = 0.005
_ROWS, _MOST_VARIABLES, _STEPS = 2048, 12, 30


def features(
    points: Float[Array, "rows d"], used: Array
) -> tuple[Float[Array, "f d"], Int[Array, " f"]]:
    """The coefficients of each variable and then of some facets, and where each has its 1.

    Only the first ``used`` rows count. A facet that repeats an earlier feature is all zeros.
    """
    places = np.arange(_ROWS) * GOLDEN % 1 * used
    rows, even = jax.lax.stop_gradient(points)[places.astype(int)], jnp.full(_ROWS, 1 / _ROWS)
    deviations = clouds.less_mean(rows)
    spreads = deviations.std(axis=0)
    spreads = jnp.where(spreads > 0, spreads, 1)
    factor = pivoted(clouds.scatter(deviations / spreads, even))
    white, rays = (
        matmul(deviations / spreads, factor.inverse.T),
        matmul(factor.inverse, factor.projector()).T,
    )
    rays = unit_rows(rays)
    # An inequality makes a variable skewed, given the others.
    skewed = (-abs((matmul(white, rays.T) ** 3).mean(axis=0))).argsort()[:_MOST_VARIABLES]
    found = jax.lax.map(lambda ray: _facet(white, ray), jnp.vstack([rays[skewed], -rays[skewed]]))

    normals = matmul(found, factor.inverse)
    pivots = abs(normals).argmax(axis=1)
    largest = jnp.take_along_axis(normals, pivots[:, None], axis=1)
    normals = jnp.where(abs(normals) > 1e-3 * abs(largest), normals / largest, 0)
    normals = jnp.vstack(
        [jnp.eye(len(spreads)), _rounded(normals / spreads * spreads[pivots, None])]
    )
    directions = unit_rows(matmul(normals * spreads, factor.matrix))
    repeats = jnp.tril(abs(matmul(directions, directions.T)) > 0.999, -1).any(axis=1)
    is_kept = (np.arange(len(normals)) < len(spreads)) | (
        ~repeats & jnp.isfinite(normals).all(axis=1)
    )
    return jnp.where(is_kept[:, None], normals, 0), jnp.append(np.arange(len(spreads)), pivots)


def _facet(white: Float[Array, "rows d"], ray: Float[Array, " d"]) -> Float[Array, " d"]:
    """The normal of the facet that a unit ``ray`` from the mean meets, by an interior-point method.

    A row's residual is ``above - below``, and its dual is the weight that it has as an exception.
    """
    design, fixed = jnp.pad(white, [(0, 0), (0, 1)], constant_values=1), jnp.append(ray, 0)

    def step(_: int, state: tuple) -> tuple:
        normal, above, below, dual = state
        barrier = jnp.maximum((above * dual + below * (1 - dual)).mean() / 8, 1e-8)
        weights = 1 / (above / dual + below / (1 - dual))
        wanted = barrier / dual - barrier / (1 - dual) - (above - below)
        gram = matmul(design.T * weights, design)
        ridge = jnp.outer(fixed, fixed) + 1e-6 * jnp.eye(len(fixed))
        inverse = invert(gram + jnp.trace(gram) * ridge)
        free, along = matmul(
            jnp.stack([matmul(weights * wanted + dual - EXCEPTIONS, design), fixed]), inverse
        )
        move = free - along * matmul(free, fixed) / matmul(along, fixed)
        of_dual = weights * (wanted - matmul(design, move))
        of_above = (barrier - above * (dual + of_dual)) / dual
        of_below = (barrier - below * (1 - dual - of_dual)) / (1 - dual)
        primal = _safe_length(of_above / above, of_below / below)
        dual += _safe_length(of_dual / dual, -of_dual / (1 - dual)) * of_dual
        return (
            normal + primal * move,
            above + primal * of_above,
            below + primal * of_below,
            dual.clip(1e-12, 1 - 1e-6),
        )

    start = fixed.at[-1].set(2)
    residuals = matmul(design, start)
    state = start, residuals.clip(0) + 0.1, (-residuals).clip(0) + 0.1, 0 * residuals + EXCEPTIONS
    return jax.lax.fori_loop(0, _STEPS, step, state)[0][:-1]


def _safe_length(*relative_changes: Array) -> Array:
    """The share of a step that keeps positive whatever has these relative changes."""
    return 0.95 / jnp.maximum(-jnp.stack(relative_changes).min(), 0.95)


def _rounded(coefficients: Array) -> Array:
    """Those that are quarters but for the solver's error, made so. Ties are then exact."""
    rounded = jnp.round(4 * coefficients) / 4
    return jnp.where(abs(rounded - coefficients) <= 1e-3 * abs(coefficients), rounded, coefficients)
