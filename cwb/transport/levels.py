"""Working grids: the responses on coarser points, and problems built on them."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, apply_per_axis
from cwb.transport.kernel import safe_log, tiling
from cwb.transport.moments import moments, normalise
from cwb.transport.nodes import coarse_axis, interpolation, restriction
from cwb.transport.sinkhorn import Problem

Axes = tuple[np.ndarray, ...]

# Spacings in blurs: of the grid that does most of the iterating, and of the one that checks it.
COARSE_SPACING = 1.25
CHECK_SPACING = 0.99
# Below this many numbers in a sweep, a further grid costs more to compile than it saves.
SMALL_PROBLEM = 20_000


class Blur(NamedTuple):
    """A blur that may be traced, and a number no greater, from which shapes are chosen."""

    value: AnyArray
    least: float

    @property
    def static(self) -> bool:
        """Whether the blur is known while tracing."""
        return isinstance(self.value, float)


class Level(NamedTuple):
    """The points of one working grid: where the unknown lives, and where the responses do."""

    rows: Axes
    columns: Axes

    @property
    def size(self) -> int:
        """Roughly the cost of sweeping one response."""
        return math.prod(map(len, self.rows)) + math.prod(map(len, self.columns))


@dataclasses.dataclass(frozen=True)
class Responses:
    """Normalised masses ``(n, *axes)`` with their moments, which are not differentiated."""

    mass: jax.Array
    axes: Axes
    means: jax.Array
    covariances: jax.Array
    log_masses: dict[tuple[int, ...], jax.Array]

    @classmethod
    def prepare(cls, mass: jax.Array, axes: Axes, stand_ins: list[Axes]) -> "Responses":
        """Find once what every barycenter of these responses needs, on each set of points."""
        mass = normalise(mass, len(axes))
        means, covariances = moments(jax.lax.stop_gradient(mass), axes)
        log_masses = {shape_of(nodes): safe_log(restrict(mass, axes, nodes)) for nodes in stand_ins}
        return cls(mass, axes, means, covariances, log_masses)

    def problem(
        self,
        level: Level,
        rows: tuple[AnyArray, ...],
        log_measure: jax.Array,
        weights: jax.Array | None,
        blur: Blur,
        strict: bool = False,
    ) -> Problem:
        """The problem on ``level``, whose rows lie at ``rows`` from the unknown's mean."""
        middle = self.means.mean(axis=0)
        return Problem(
            self.log_masses[shape_of(level.columns)],
            log_measure,
            weights,
            rows,
            tuple(y - middle[k] for k, y in enumerate(level.columns)),
            self.means - middle,
            2 * blur.value**2,
            tilings=tuple(tiling(z, y, blur.least) for z, y in zip(*level, strict=True)),
            strict=strict,
        )


def shape_of(axes: Axes) -> tuple[int, ...]:
    """The number of points on each axis."""
    return tuple(map(len, axes))


def coarsen(axes: Axes, spacing: float) -> Axes:
    """Stand-ins for ``axes``, at most ``spacing`` apart."""
    return tuple(coarse_axis(axis, spacing) for axis in axes)


def restrict(mass: AnyArray, axes: Axes, nodes: Axes) -> jax.Array:
    """Move ``mass`` to ``nodes`` so that its first moments survive, short of going negative."""
    if shape_of(axes) == shape_of(nodes):
        return jnp.asarray(mass, float)
    matrices = [restriction(old, new) for new, old in zip(nodes, axes, strict=True)]
    return normalise(jnp.maximum(apply_per_axis(matrices, mass), 0), len(axes))


def prolong(values: jax.Array, nodes: Axes, axes: Axes) -> jax.Array:
    """Interpolate ``values`` from ``nodes`` to ``axes``."""
    if shape_of(axes) == shape_of(nodes):
        return values
    matrices = [interpolation(old, new) for old, new in zip(nodes, axes, strict=True)]
    return apply_per_axis(matrices, values)
