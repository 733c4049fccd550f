"""The entropic solve that `Sharp` starts from, on a small window that follows the mass."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, apply_per_axis, einsum
from cwb.transport.gaussian import linear_maps
from cwb.transport.grid import diagnostics, sinkhorn
from cwb.transport.grid.interpolation import LINEAR, bordered, interpolate
from cwb.transport.grid.kernel import GaussianKernel, safe_log, tiling
from cwb.transport.grid.moments import moments
from cwb.transport.grid.nodes import Axes, Domain, spacings
from cwb.transport.grid.pushforward import lay
from cwb.transport.grid.sinkhorn import Problem
from cwb.transport.numerics.fixed_point import Solution

# The points on each axis of the entropic start's window, by the number of axes.
_WINDOW = {2: 36, 3: 20, 4: 12}
# In blurs: the points' spacing over the mass, and the least reach of the window.
_SPACING, _LEAST_REACH = 1.1, 4.0


class Responses(NamedTuple):
    """What all barycenters of one batch share. `monge_ampere.tabulate` makes the tables.

    The entropic start needs the ``tails``, and the start on one axis the ``slices``.
    """

    mass: Float[Array, " n *cells"]
    means: Float[Array, "n d"]
    covariances: Float[Array, "n d d"]
    whiteners: Float[Array, "n d d"]
    tables: Float[Array, " n *table"]
    tails: Float[AnyArray, "n d 2"] = None
    slices: Float[AnyArray, "n slices"] = None


def entropic_problem(
    responses: Responses,
    axes: Axes,
    weights: Float[Array, " n"],
    covariance: Float[Array, "d d"],
    blur: AnyArray,
    differentiated: bool,
) -> Problem:
    """The problem on a window of fixed size, at a blur wide enough for its spacing."""
    ndim, shares = len(axes), sinkhorn.error_shares(weights, False)
    size = _WINDOW.get(ndim, 8)
    # A 16-norm over the responses n, for each axis k and side s: nearly the widest of those that
    # count, but continuous in their weights.
    unit = jax.lax.stop_gradient(einsum("n,nks->ks", shares, responses.tails).max())
    relative = jnp.minimum(responses.tails / unit, 50)
    reach = unit * (einsum("n,nks->ks", shares, relative**16) + 1e-30) ** (1 / 16)
    deviations = jnp.sqrt(jnp.diagonal(responses.covariances, axis1=1, axis2=2))
    predicted = einsum("n,nks->ks", shares, responses.tails / deviations[..., None])
    predicted *= jnp.sqrt(jnp.diag(covariance))[:, None]
    # A covariance does not show the stretch of separate modes, but the tails do.
    predicted = jnp.clip(einsum("n,nks->ks", weights, responses.tails), predicted, 3 * predicted)
    width = jnp.maximum(reach.sum(axis=1), predicted.sum(axis=1)).max()
    blur = jnp.maximum(blur, width / (size - 1) / _SPACING)

    line = np.linspace(0, 1, size)
    z_axes = [(a + b) * line - a for a, b in jnp.hypot(predicted, _LEAST_REACH * blur)]
    y_axes = [(a + b) * line - a for a, b in reach]

    def gather(mass: jax.Array, mean: jax.Array) -> jax.Array:
        matrices = []
        for k, y in enumerate(y_axes):
            gaps = jnp.clip(axes[k] - mean[k], y[0], y[-1]) - y[:, None]
            # At least a cell wide, or a stretch would magnify the lattice into stripes.
            width = jnp.maximum(y[1] - y[0], spacings(axes)[k])
            hats = jnp.maximum(1 - jnp.abs(gaps) / width, 0)
            matrices.append(hats / hats.sum(axis=0))
        return apply_per_axis(matrices, mass)

    mass = jax.vmap(gather)(responses.mass, responses.means)
    maps = linear_maps.linear_maps(
        covariance + blur**2 * jnp.eye(ndim), responses.covariances, blur
    )
    widest = line * (math.hypot(_SPACING * (size - 1), _LEAST_REACH) + _LEAST_REACH)
    return Problem(
        GaussianKernel(z_axes, y_axes, 2 * blur**2, (tiling(widest, widest, 1.0),) * ndim),
        safe_log(mass),
        jnp.zeros_like(responses.means),
        jnp.zeros(mass.shape[1:]),
        weights,
        sinkhorn.error_shares(weights, differentiated),
        maps,
    )


class Start(NamedTuple):
    """The entropic barycenter, on points measured from its mean."""

    z_axes: list[jax.Array]
    blur: Float[Array, ""]
    log_density: Float[Array, "*z"]

    @classmethod
    def of(cls, problem: Problem, found: Solution, differentiated: bool) -> "Start":
        log_density = problem.weighted_sum(sinkhorn.log_q_at(problem, found, differentiated))
        return cls(problem.geometry.z_axes, jnp.sqrt(problem.geometry.epsilon / 2), log_density)

    @property
    def mass(self) -> jax.Array:
        return jax.nn.softmax(self.log_density, axis=None)

    @property
    def steps(self) -> jax.Array:
        return jnp.stack([z[1] - z[0] for z in self.z_axes])

    def folded(self) -> jax.Array:
        jacobian = diagnostics.map_jacobian(self.log_density, self.blur, self.steps)
        return diagnostics.folded_share(self.mass, jacobian)

    def interpolate_at(self, field: jax.Array, factor: jax.Array, points: np.ndarray) -> jax.Array:
        """``field`` at ``factor @ points``, or near the window's rim for those beyond it."""
        cells = [
            jnp.clip((x - z[0]) / (z[1] - z[0]), 0, len(z) - 1)[
                (None,) * (field.ndim - len(points))
            ]
            for x, z in zip(einsum("jk,k...->j...", factor, points), self.z_axes, strict=True)
        ]
        return interpolate(bordered(field, len(points)), cells, LINEAR)

    def deconvolved(self, mean: jax.Array, target: Domain) -> tuple[jax.Array, ...]:
        """The entropic answer less its blur, by Richardson and Lucy's iteration.

        Also its edge, and the L1 size of that change, which gauges what the blur still hides.
        """
        widths = 0.7 * jnp.maximum(self.steps, target.steps)  # enough to hide either lattice
        kernels = [
            jax.nn.softmax(-((z[:, None] - z) ** 2) / (2 * (self.blur**2 + widths[k] ** 2)), axis=0)
            for k, z in enumerate(self.z_axes)
        ]

        def sharpen(_: int, mass: jax.Array) -> jax.Array:
            ratio = self.mass / (apply_per_axis(kernels, mass) + 1e-12)
            return mass * apply_per_axis([kernel.T for kernel in kernels], ratio)

        mass = jax.lax.fori_loop(0, 20, sharpen, self.mass)
        centre = moments(mass, self.z_axes)[0]
        z_axes = [z + mean[k] - centre[k] for k, z in enumerate(self.z_axes)]
        return *lay(mass, z_axes, widths, target), jnp.abs(mass - self.mass).sum()
