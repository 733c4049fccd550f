"""The paper's estimator for samples."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import as_count, as_positive, einsum, matmul
from cwb.compiling import compiled
from cwb.grid import Grid
from cwb.limits import check_pair_size
from cwb.modules import Fields
from cwb.result import Result, iterated
from cwb.solvers.charted import Charted, weighted_vector
from cwb.spaces import padding
from cwb.spaces.dependence import Batch
from cwb.spaces.embedding import Embedding
from cwb.spaces.matches import Matches, with_covariance
from cwb.spaces.samples import Samples
from cwb.transport.gaussian import bures
from cwb.transport.numerics.nan_derivatives import without_derivative
from cwb.transport.points import clouds
from cwb.transport.points.winsorising import excess

# The default ε, as a share of the variance. With unequal masses most points are split between
# others, which makes a sharper plan far slower to find, and no better.
_EVEN, _UNEVEN = 3e-4, 3e-3


class WithResponses(Embedding):
    """`Linear`'s embedding, beside the responses themselves."""

    responses: Samples


class Particles(Charted):
    """The paper's estimator with no grid: points moved downhill on ``Σ w_i W₂²(b, y_i)``.

    Every step solves a transport problem for each response, so this is far slower than `Linear`,
    from whose answer it starts, and whose ``folded`` and ``edge`` it reports. It does not need the
    maps to compose. The minimum is local. The answer keeps `Linear`'s atoms and inequalities.

    Args:
        blur: As in `Sinkhorn`, in the samples' scaled units; its bias is removed. By default
            ε = 2 blur² is 0.03% of the responses' total variance, or 0.3% if they have masses.
        tol: It stops once a step lowers the objective by no more than this share of the variance.
        max_iterations: The most steps. The first 30 or so narrow the blur.
        keep_covariance: End by moving the points linearly to the Bures barycenter of the
            covariances, or to their margins' barycenter if that is narrower. Transport between few
            points in many variables is partly chance, and the minimiser averages that variance
            away. ``False`` gives the minimiser, and its ``mismatch`` is the greatest share lost.

    >>> import cwb
    >>> y = cwb.Samples([[[0, 0], [2, 2]], [[1, 0], [5, 4]]])
    >>> mean = cwb.barycenter(y, [-1, 2], cwb.Particles()).value.mean()
    >>> [round(each, 3) for each in mean.tolist()]
    [5.0, 3.0]
    """

    blur: float | None = eqx.field(static=True)
    tol: float = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)
    keep_covariance: bool = eqx.field(static=True)

    has_own_metric, restores_quickly = False, True
    saved_as = "particles"

    def __init__(
        self,
        blur: float | None = None,
        tol: float = 1e-5,
        max_iterations: int = 500,
        *,
        keep_covariance: bool = True,
    ) -> None:
        self.blur = None if blur is None else as_positive(blur, "blur")
        self.tol, self.keep_covariance = as_positive(tol, "tol"), bool(keep_covariance)
        self.max_iterations = as_count(max_iterations, "max_iterations")

    def settled(self, y: Samples) -> Self:
        if y.dimension > 1:
            check_pair_size(y.answer_size)
        return self

    def embed(self, y: Samples) -> WithResponses:
        linear = Embedding.of(y)
        return WithResponses(linear.vectors, linear.template, linear.reference, y.bare())

    def solve(self, state: WithResponses, weights: Float[Array, " n"]) -> Result:
        start, (y, _) = super().solve(state, weights), state.responses.valid_or_stand_in()
        if y.dimension == 1:
            return start
        batch = Batch.of(y)
        padded, vector = (
            padding.lengthened(weights, len(batch.points), 0),
            weighted_vector(state, weights),
        )
        result = _descend(self, start.value.points, batch, padded, state.reference.value, vector)
        value = y.with_points(result.value)
        return dataclasses.replace(result, value=value, folded=start.folded, edge=start.edge)

    def working_size(self, y: Samples, grid: Grid | None) -> int:
        return y.answer_size * (y.answer_size // 8 + 1 if y.dimension > 1 else 1)

    def describe(self) -> list[str]:
        blur = [] if self.blur is None else [f"blur {self.blur:.3g}"]
        return blur + ["Bures covariance"] * self.keep_covariance

    def to_fields(self) -> Fields:
        return super().to_fields() | {"solver_blur": self.blur or np.nan}

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        blur = fields["solver_blur"]
        return super().from_fields(fields | {"solver_blur": np.where(np.isnan(blur), None, blur)})


@compiled()
def _descend(
    solver: Particles, start: Array, y: Batch, weights: Array, matches: Matches, vector: Array
) -> Result:
    """The points of the barycenter, from the ``start`` that `Linear`'s ``vector`` gives."""
    from cwb.transport.points import particles, plans  # late, since they load ott-jax

    masses = without_derivative(y.mass, "in the masses, Particles")
    means, deviations = clouds.centred(y.points, masses)
    mean = means[0] + matmul(weights, means - means[0])
    covariances = clouds.scatter(deviations / y.scale, masses)
    variance = einsum("n,nii->", abs(weights) / abs(weights).sum(), covariances)
    length = jax.lax.stop_gradient(jnp.sqrt(jnp.where(variance > 0, variance, 1)))
    unit, support = y.scale * length, matches.walls.bounds[:, : len(mean)]
    first, bounds = (start - mean) / unit, (support - mean) / unit
    default = jnp.full_like(length, _EVEN if y.is_even else _UNEVEN)
    epsilon = default if solver.blur is None else 2 * (solver.blur / length) ** 2
    responses = plans.Cloud.of(deviations / unit, masses)
    problem = jax.lax.stop_gradient((first, responses, weights, bounds, epsilon))
    descent = particles.descend(*problem, solver.tol, solver.max_iterations)

    moved = particles.with_plans_held(descent.points, responses, weights, epsilon)
    # The embedding may have been padded otherwise, if only one of the two was traced.
    own = jnp.append(weights, 0 * matches.equal_weights)[: len(matches.equal_weights)]
    margins = einsum("n,ndm->md", own, matches.walls.quantiles[:, : len(mean)] - mean[:, None])
    widest = jnp.maximum((margins / unit).var(axis=0), moved.var(axis=0))
    wanted = _no_wider(bures.barycenter(covariances / length**2, weights).value, widest)
    lost = _lost_variance(*jax.lax.stop_gradient((moved, wanted))) * (not solver.keep_covariance)
    if solver.keep_covariance:
        moved = _with_covariance(moved, first, wanted)
    deviations = mean - matches.walls.centre + moved * unit
    values = matches.walls.confined(deviations, matches.unconfined(vector)[1], own)
    return iterated(values, descent.error, descent.steps, solver.tol, mismatch=lost)


def _no_wider(covariance: Float[Array, "d d"], most: Float[Array, " d"]) -> Array:
    """Shapes that differ average to less than Gaussians do, so each variance has its ``most``."""
    own = jnp.diagonal(covariance)
    shrinks = (most > 0) & (most < own)
    factors = jnp.sqrt(jnp.where(shrinks, most, 1) / jnp.where(shrinks, own, 1))
    return covariance * factors * factors[:, None]


def _with_covariance(points: Float[Array, "count d"], start: Array, wanted: Array) -> Array:
    """Outliers would decide the ``wanted`` covariance, so with any it is that of start's bulk."""
    own, at_start = (
        excess(each, jnp.median(each, axis=0)) ** -2
        for each in jax.lax.stop_gradient((points, start))
    )
    masses = at_start / at_start.sum()
    bulk = clouds.scatter(clouds.centred(start, masses)[1], masses)
    return with_covariance(points, own, jnp.where(at_start.min() < 1, bulk, wanted))


def _lost_variance(points: Float[Array, "count d"], wanted: Float[Array, "d d"]) -> Array:
    variances = jnp.diagonal(wanted)
    return jnp.where(variances > 0, 1 - points.var(axis=0) / variances, 0).max().clip(0)
