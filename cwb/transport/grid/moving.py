"""A density's own mass, moved by the difference between two maps of the tangent space."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import along, apply_per_axis, einsum, matmul
from cwb.result import Result, closed_form
from cwb.transport.gaussian.factors import pivoted
from cwb.transport.grid.domain import Domain
from cwb.transport.grid.pushforward import confine
from cwb.transport.grid.tangent_space import Reference
from cwb.transport.line.parts import damping
from cwb.transport.points import clouds

# The weight of a far wider mean, which serves the cells that the maps do not reach.
_FAR = 1e-4


def moved(
    reference: Reference,
    domains: tuple[Domain, Domain],
    bounds: Float[Array, "2 d"],
    parts: tuple[Array, ...],
    mass: Float[Array, "*cells"],
    *vectors: Float[Array, " size"],
) -> Result:
    """``mass`` on the first domain, moved onto the second.

    The ``vectors`` are its own, a source's and a target's. Each cell moves as the source does to
    the target, at the points of the reference that its own map sends there. A cell that is
    stretched goes in ``parts``, at these offsets on each axis.
    """
    (home, target), ndim, shape = domains, mass.ndim, reference.positions.shape
    own, start, end = (
        reference.positions + v.reshape(shape) / reference.amplitude for v in vectors
    )
    places = jnp.stack(jnp.meshgrid(*home.axes, indexing="ij"))
    fields, weights = jnp.concatenate([start - own, end - start]), reference.amplitude**2
    # Smoothing would flatten a linear field, so that part is fitted apart.
    linear = _linear_fit(fields, own, weights)
    fields = weights * jnp.concatenate([jnp.ones_like(own[:1]), fields - linear(own)])
    sums = _laid(fields, _in_cells(own, home), mass.shape)
    near = _smoothed(sums, jnp.maximum(reference.blur / home.steps, 0.7))
    sums = near + _FAR * _smoothed(sums, np.array(mass.shape) / 4)
    offsets, steps = jnp.split(linear(places) + sums[1:] / (sums[0] + 1e-30), 2)

    ends = [along(end, 0, ndim + 1) for end in bounds]
    places = (places + damping(places, places + offsets, ends) * steps).clip(*ends)
    cells = _in_cells(places, target)
    widths = jnp.stack([abs(jnp.asarray(jnp.gradient(cells[k], axis=k))) for k in range(ndim)])
    widths *= (widths - 1).clip(0, 1)  # so that a cell that is only shifted stays whole
    corners = jnp.stack(jnp.meshgrid(*parts)).reshape(ndim, -1, *[1] * ndim)
    cells = (cells[:, None] + corners * widths[:, None]).clip(
        *(_in_cells(end, target)[:, None] for end in ends)
    )
    pieces = jnp.broadcast_to(mass / cells.shape[1], cells.shape[1:])
    laid, kept = confine(_laid(pieces[None], cells, target.indicator.shape)[0], target)
    return closed_form(laid, edge=jnp.clip(1 - kept, 0, 1))


def _linear_fit(fields: Array, places: Array, weights: Array) -> Callable[[Array], Array]:
    """The weighted least-squares fit of the ``fields`` on the ``places``, as a function."""
    rows = jnp.concatenate([places, fields]).reshape(-1, weights.size).T
    (mean, deviations), ndim = clouds.centred(rows, weights.ravel()), len(places)
    moments = clouds.scatter(deviations, weights.ravel())
    inverse = pivoted(moments[:ndim, :ndim]).inverse
    slopes = matmul(moments[ndim:, :ndim], matmul(inverse.T, inverse))
    middle = along(mean, 0, ndim + 1)
    return lambda at: middle[ndim:] + einsum("fd,d...->f...", slopes, at - middle[:ndim])


def _in_cells(places: Float[Array, " d *s"], domain: Domain) -> Array:
    first, steps = (along(each, 0, places.ndim) for each in (domain.first, domain.steps))
    return (places - first) / steps


def _laid(fields: Float[Array, " f *s"], cells: Float[Array, " d *s"], shape: tuple) -> Array:
    """Each field's values, shared linearly among the grid's points around their ``cells``."""

    def read(grid: Array) -> Array:
        return jax.scipy.ndimage.map_coordinates(grid, list(cells), 1)

    spread = jax.linear_transpose(read, jnp.zeros(shape, fields.dtype))
    return jax.vmap(lambda field: spread(field)[0])(fields)


def _smoothed(fields: Float[Array, " f *cells"], widths: Float[Array, " d"]) -> Array:
    lags = [np.subtract.outer(*[np.arange(count)] * 2) for count in fields.shape[1:]]
    kernels = [jnp.exp(-((lag / widths[k]) ** 2) / 2) / widths[k] for k, lag in enumerate(lags)]
    return apply_per_axis(kernels, fields)
