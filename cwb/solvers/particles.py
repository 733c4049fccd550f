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
from cwb.solvers.charted import Charted
from cwb.spaces import padding
from cwb.spaces.dependence import Batch
from cwb.spaces.embedding import Embedding
from cwb.spaces.samples import Samples
from cwb.transport.gaussian import bures
from cwb.transport.gaussian.factors import pivoted
from cwb.transport.line import atoms
from cwb.transport.numerics.nan_derivatives import without_derivative
from cwb.transport.points import clouds

# The default ε, as a share of the variance. With unequal masses most points are split between
# others, which makes a sharper plan far slower to find, and no better.
_EVEN, _UNEVEN = 3e-4, 3e-3


class WithResponses(Embedding):
    """`Linear`'s embedding, beside the responses themselves."""

    responses: Samples


class Particles(Charted):
    """The paper's estimator with no grid: points moved downhill on ``Σ w_i W₂²(b, y_i)``.

    Every step solves a transport problem for each response, so this is far slower than `Sliced`,
    from whose answer it starts, and whose ``folded`` and ``edge`` it reports. The minimum is local.

    Transport between few points in many variables is partly chance, and the minimiser averages that
    part of the variance away. The result's ``mismatch`` is the greatest share that a variable has
    lost, against the Bures barycenter of the covariances or its own margins' barycenter, whichever
    is narrower. Over 4% it warns.

    Args:
        blur: As in `Sinkhorn`, in the samples' scaled units; its bias is removed. By default
            ε = 2 blur² is 0.03% of the responses' total variance, or 0.3% if they have masses.
        tol: It stops once a step lowers the objective by no more than this share of the variance.
        max_iterations: The most steps. The first 30 or so narrow the blur.
        keep_covariance: End by moving the points linearly to that covariance. They then no
            longer minimise the objective, but are usually nearer to the truth.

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
        keep_covariance: bool = False,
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
        weights = padding.lengthened(weights, len(batch.points), 0)
        result = _descend(self, start.value.points, batch, weights, y.support)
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
def _descend(solver: Particles, start: Array, y: Batch, weights: Array, support: Array) -> Result:
    """The points of the barycenter, from those of ``start``."""
    from cwb.transport.points import particles, plans  # late, since they load ott-jax

    masses = without_derivative(y.mass, "in the masses, Particles")
    means, deviations = clouds.centred(y.points, masses)
    mean = means[0] + matmul(weights, means - means[0])
    covariances = clouds.scatter(deviations / y.scale, masses)
    variance = einsum("n,nii->", abs(weights) / abs(weights).sum(), covariances)
    length = jax.lax.stop_gradient(jnp.sqrt(jnp.where(variance > 0, variance, 1)))
    unit, (low, high) = y.scale * length, support
    first, bounds = (start - mean) / unit, (support - mean) / unit
    default = jnp.full_like(length, _EVEN if y.is_even else _UNEVEN)
    epsilon = default if solver.blur is None else 2 * (solver.blur / length) ** 2
    responses = plans.Cloud.of(deviations / unit, masses)
    problem = jax.lax.stop_gradient((first, responses, weights, bounds, epsilon))
    descent = particles.descend(*problem, solver.tol, solver.max_iterations)

    moved = particles.with_plans_held(descent.points, responses, weights, epsilon)
    wanted = _no_wider(bures.barycenter(covariances / length**2, weights).value, first)
    if solver.keep_covariance:
        moved = _with_covariance(moved, wanted)
    on_low = _on_bound(moved - bounds[0], start == low, epsilon)
    on_high = _on_bound(bounds[1] - moved, start == high, epsilon)
    values = jnp.where(on_low, low, jnp.where(on_high, high, mean + moved * unit)).clip(low, high)
    lost = _lost_variance(*jax.lax.stop_gradient((moved.clip(*bounds), wanted)))
    return iterated(values, descent.error, descent.steps, solver.tol, mismatch=lost)


def _no_wider(covariance: Float[Array, "d d"], start: Float[Array, "count d"]) -> Array:
    """Shapes that differ average to less than Gaussians do, as the margins of ``start`` show."""
    own, most = jnp.diagonal(covariance), start.var(axis=0)
    shrinks = (most > 0) & (most < own)
    factors = jnp.sqrt(jnp.where(shrinks, most, 1) / jnp.where(shrinks, own, 1))
    return covariance * factors * factors[:, None]


def _on_bound(heights: Float[Array, "count d"], in_atom: Array, epsilon: Array) -> Array:
    """The blur spreads an atom at a bound, so as many points as it had return from that near."""
    is_lowest = in_atom.sum(axis=0) > atoms.ranks(heights.T).T
    return (heights <= 0) | (is_lowest & (heights < jnp.sqrt(epsilon)))


def _with_covariance(points: Float[Array, "count d"], wanted: Float[Array, "d d"]) -> Array:
    """The image of the points under the optimal linear map to the ``wanted`` covariance."""
    centre, deviations = clouds.centred(points, jnp.full(len(points), 1 / len(points)))
    own = pivoted(matmul(deviations.T, deviations) / len(points))
    return centre + matmul(matmul(deviations, own.inverse.T), bures.aligned(own, wanted).T)


def _lost_variance(points: Float[Array, "count d"], wanted: Float[Array, "d d"]) -> Array:
    variances = jnp.diagonal(wanted)
    return jnp.where(variances > 0, 1 - points.var(axis=0) / variances, 0).max().clip(0)
