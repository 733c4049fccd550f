"""Coordinates in which `Samples` can be averaged with signed weights, and the way back to points.

A chart starts with the quantile function of each variable. So a margin of a prediction is the
prediction of that margin, with its bounds and atoms. The rest is a `Dependence`, which on the line
is left out.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_numbers, einsum, matmul, namespace
from cwb.backends import map_batched, map_costly
from cwb.compiling import compiled
from cwb.faults import FOLDED_LIMIT
from cwb.limits import check_embedding_size
from cwb.modules import replaced
from cwb.result import Result, closed_form
from cwb.spaces.dependence import Dependence
from cwb.transport.line import atoms
from cwb.transport.line.isotonic import folded_levels, isotonic, sizeable_folds
from cwb.transport.points import clouds, slicing


class Chart(eqx.Module):
    """The origin of the coordinates.

    Attributes:
        margins: The responses' mean quantile functions, in the data's units.
        on_bound: 1 at the levels where some response lies on a bound, and else 0.
        variances: Those of each response's variables.
        lost: The parts of them that equal masses could not follow.
        dependence: The origin of the further coordinates.
    """

    margins: Float[Array, "d count"]
    on_bound: Float[Array, "d count"]
    variances: Float[Array, "n d"]
    lost: Float[Array, "n d"]
    dependence: Dependence | None

    @classmethod
    def of(cls, y: Any, kind: type[Dependence], **settings: int) -> tuple[Array, Result]:
        """`Distributions.embed` for the `Samples` ``y``, with this kind of dependence."""
        check_embedding_size(len(y), y.answer_size, y.dimension, settings.get("directions", 0))
        return _embed(y, kind, tuple(settings.items()))

    def restore(self, template: Any, vectors: Float[Array, "k size"]) -> Result:
        """The samples that ``vectors`` stand for, with the scale and bounds of ``template``."""
        return map_batched(
            lambda row: self.sample_at(template, row), vectors, 64 * self.margins.size
        )

    def sample_at(
        self, template: Any, vector: Float[Array, " size"], weights: Array | None = None
    ) -> Result:
        """One of them. If it is the responses' weighted sum, ``weights`` give a better start."""
        dimension, count = self.margins.shape
        own, _, rest = jnp.split(vector, [self.margins.size, self.margins.size + dimension])
        per_level = template.scale_or_ones[:, None] * np.sqrt(count / self._share)
        functions = self.margins + own.reshape(dimension, count) * per_level
        margins, folded, edge = self._monotone(functions, template.support)
        shares = {"edge": edge, "mismatch": self._lost_share(weights)}
        if self.dependence is None:
            return closed_form(template.with_points(margins.T), (), folded=folded, **shares)
        margins = jnp.repeat(margins, self.dependence.repeats(count), axis=1)
        found = self.dependence.arrange(rest, margins, weights)
        value = template.with_points(slicing.with_margins(found.value, margins))
        folded = jnp.maximum(folded, found.folded)
        return dataclasses.replace(found, value=value, folded=folded, **shares)

    def rough(self) -> Self:
        """The chart that restores only the margins and the correlations, which is far quicker."""
        return replaced(self, dependence=self.dependence and self.dependence.rough())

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

    def _lost_share(self, weights: Array | None) -> Array:
        sizes = jnp.ones(len(self.lost), self.lost.dtype) if weights is None else abs(weights)
        lost, whole = jax.lax.stop_gradient([matmul(sizes, a) for a in (self.lost, self.variances)])
        return (lost / jnp.where(whole > 0, whole, 1)).max()

    def _monotone(self, functions: Array, support: np.ndarray) -> tuple[Array, Array, Array]:
        """The nearest quantile functions within the bounds, and the worst `folded` and `edge`."""
        widths = jnp.full(functions.shape[1], 1 / functions.shape[1], functions.dtype)
        monotone, _ = isotonic(functions, widths)
        (low, high), fixed = support[..., None], jax.lax.stop_gradient(monotone)
        slack = 8 * jnp.finfo(fixed.dtype).eps * (abs(self.margins) + abs(fixed))
        # Where a response has an atom at a bound, one in the answer is no sign of extrapolation.
        is_atom = ((fixed <= low + slack) | (fixed >= high - slack)) & (self.on_bound > 0)
        beyond = (fixed < low - slack) | (fixed > high + slack)
        if self.dependence is None:
            pooled = folded_levels(functions, monotone)
        else:
            pooled = sizeable_folds(functions, monotone, widths, FOLDED_LIMIT)
        folded, edge = ((widths * (each & ~is_atom)).sum(axis=1).max() for each in (pooled, beyond))
        # Rounding alone would otherwise decide how much of such an atom stays on its bound.
        margin = jnp.where(is_atom, slack, 0)
        inside = jnp.where(fixed > high - margin, high, monotone)
        inside = jnp.where(fixed < low + margin, low, inside)
        return inside, jnp.minimum(folded, 1), jnp.minimum(edge, 1)


@compiled("kind", "settings")
def _embed(y: Any, kind: type[Dependence], settings: tuple) -> tuple[Array, Result]:
    y = replaced(y, points=clouds.without_padding(y.points, y.mass))
    count = y.answer_size

    def margins_of(item: Any) -> Array:
        return atoms.equal_atoms(item.points.T, None if y.is_even else item.mass, count)

    margins = map_costly(margins_of, y, count * y.dimension)
    low, high = y.support[..., None]
    on_bound = ((margins == low) | (margins == high)).any(axis=0).astype(margins.dtype)
    rest, dependence = (
        kind.of(y, **dict(settings)) if y.dimension > 1 else (jnp.zeros((len(y), 0)), None)
    )
    # Measured from one response, so that an atom which all share keeps its exact value.
    deviations = margins - margins[0]
    offset = deviations.mean(axis=0)
    variances = einsum("nm,nmd->nd", y.mass, clouds.centred(y.points, y.mass)[1] ** 2)
    kept = variances if y.is_even else (margins - margins[..., :1]).var(axis=2)
    lost = jnp.maximum(variances - kept, 0)
    chart = Chart(margins[0] + offset, on_bound, variances, lost, dependence)
    deviations = (deviations - offset) / y.scale_or_ones[:, None]
    own = deviations.reshape(len(y), -1) * np.sqrt(chart._share / count)
    means = deviations.mean(axis=2) * np.sqrt(1 - chart._share)
    return jnp.hstack([own, means, rest]), closed_form(chart)
