"""Coordinates in which `Samples` can be averaged with signed weights, and the way back to points.

A chart starts with the quantile function of each variable. So a margin of a prediction is the
prediction of that margin, with its bounds and atoms. The rest is a `Dependence`, which on the line
is left out.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_numbers, einsum, matmul, namespace
from cwb.backends import map_costly
from cwb.compiling import compiled
from cwb.faults import FOLDED_LIMIT
from cwb.modules import replaced
from cwb.result import Result, closed_form
from cwb.spaces.dependence import Batch, Dependence
from cwb.transport.line import atoms
from cwb.transport.line.isotonic import projection, sizeable_folds, within_bounds
from cwb.transport.points import clouds, slicing


class Chart(eqx.Module):
    """The origin of the coordinates.

    Attributes:
        margins: The responses' mean quantile functions, in the data's units.
        extremes: Their least and greatest values at each level.
        variances: Those of each response's variables. The responses are a padded `Batch`.
        lost: The parts of the variances that equal masses could not follow.
        equal_weights: The weights of the origin.
        scale: The unit of each variable.
        support: The variables' lower and upper bounds.
        dependence: The origin of the further coordinates.
    """

    margins: Float[Array, "d count"]
    extremes: Float[Array, "2 d count"]
    variances: Float[Array, "n d"]
    lost: Float[Array, "n d"]
    equal_weights: Float[Array, " n"]
    scale: Float[Array, " d"]
    support: Float[Array, "2 d"]
    dependence: Dependence | None

    @compiled()
    def points_at(self, vector: Float[Array, " size"], weights: Float[Array, " n"]) -> Result:
        """The points of one vector. The ``weights`` choose the responses that they start from."""
        dimension, count = self.margins.shape
        own, _, rest = jnp.split(vector, [self.margins.size, self.margins.size + dimension])
        per_level = self.scale[:, None] * np.sqrt(count / self._share)
        margins, folded, edge = self._monotone(self.margins + own.reshape(-1, count) * per_level)
        lost, whole = (matmul(abs(weights), parts) for parts in (self.lost, self.variances))
        mismatch = jax.lax.stop_gradient(lost / jnp.where(whole > 0, whole, 1)).max()
        if self.dependence is None:
            return closed_form(margins.T, folded=folded, edge=edge, mismatch=mismatch)
        margins = jnp.repeat(margins, self.dependence.repeats(count), axis=1)
        ranked = self.dependence.arrange(rest, margins, weights)
        points, folded = (
            slicing.with_margins(ranked.value, margins),
            jnp.maximum(folded, ranked.folded),
        )
        return dataclasses.replace(
            ranked, value=points, folded=folded, edge=edge, mismatch=mismatch
        )

    def affine_directions(self, size: int) -> tuple[AnyArray, AnyArray]:
        """The vectors that shift each variable, and those that stretch its margin."""
        margins, xp = as_numbers(self.margins, "margins"), namespace(self.margins)
        dimension, count = margins.shape
        each, deviations = np.eye(dimension), margins - margins[:, :1]
        deviations = deviations - deviations.mean(axis=1, keepdims=True)
        lengths = xp.linalg.norm(deviations, axis=1, keepdims=True)
        stretches = each[..., None] * deviations / xp.where(lengths > 0, lengths, 1)
        levels = np.kron(each, np.full(count, np.sqrt(self._share / count)))
        shifts = np.hstack([levels, each * np.sqrt(1 - self._share)])
        first, second = (
            namespace(rows).pad(rows, [(0, 0), (0, size - rows.shape[1])])
            for rows in (shifts, stretches.reshape(dimension, -1))
        )
        return first, second

    @property
    def _share(self) -> float:
        return 1.0 if self.dependence is None else self.dependence.margin_share

    def _monotone(self, functions: Float[Array, "d count"]) -> tuple[Array, Array, Array]:
        """The nearest quantile functions within the bounds, and the worst `folded` and `edge`."""
        widths = jnp.full(functions.shape[1], 1 / functions.shape[1], functions.dtype)
        pooled, is_folded = projection(functions, widths)
        if self.dependence is not None:
            is_folded = sizeable_folds(functions, pooled, widths, FOLDED_LIMIT)
        margins, folded, edge = within_bounds(
            pooled, is_folded, widths, self.support[..., None], self.extremes, self.margins
        )
        return margins, folded.max(), edge.max()


@compiled("kind", "settings")
def embed(y: Batch, bounds: Array, kind: type[Dependence], settings: tuple) -> tuple[Array, Result]:
    """The responses' vectors and their `Chart`, with this kind of dependence."""
    y = replaced(y, points=clouds.without_padding(y.points, y.mass))
    (n, _, dimension), count = y.points.shape, y.answer_size

    def margins_of(item: tuple) -> Array:
        rows, mass = item[0].T, item[1]
        if y.is_even:
            return jnp.repeat(atoms.sort(rows), count // len(mass), axis=1)
        return atoms.averages(rows, mass, np.linspace(0, 1, count + 1))

    margins = map_costly(margins_of, (y.points, y.mass), count * dimension)
    extremes = jnp.stack([margins.min(axis=0), margins.max(axis=0)])
    rest, dependence = kind.of(y, **dict(settings)) if dimension > 1 else (jnp.zeros((n, 0)), None)
    mean, deviations = y.about_mean(margins)
    variances = einsum("nm,nmd->nd", y.mass, clouds.centred(y.points, y.mass)[1] ** 2)
    kept = variances if y.is_even else (margins - margins[..., :1]).var(axis=2)
    lost = jnp.maximum(variances - kept, 0)
    chart = Chart(mean, extremes, variances, lost, y.weights, y.scale, bounds, dependence)
    deviations /= y.scale[:, None]
    own = deviations.reshape(n, -1) * np.sqrt(chart._share / count)
    means = deviations.mean(axis=2) * np.sqrt(1 - chart._share)
    return jnp.hstack([own, means, rest]), closed_form(chart)
