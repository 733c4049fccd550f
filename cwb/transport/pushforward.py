"""Moving mass along a map and laying it on a grid, and what of it falls outside."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, indicator, matmul

_GROUP_SIZE = 2**22


def spread(
    mass: jax.Array,
    positions: jax.Array,
    blur: AnyArray,
    axes: Sequence[np.ndarray],
    mask: np.ndarray | None,
) -> tuple[jax.Array, jax.Array]:
    """Lay a Gaussian of width ``blur`` at each of ``positions`` ``(d, *mass.shape)`` on a grid.

    Returns the normalised masses, and the share that fell outside the domain.
    """
    shape = tuple(map(len, axes))
    steps = np.array([axis[1] - axis[0] for axis in axes])[:, None]
    cells = (positions.reshape(len(axes), -1) - np.array([[axis[0]] for axis in axes])) / steps
    widths, last = blur / steps[:, 0], np.array(shape)[:, None] - 1
    # A trace of the mass stays at the rim, so that an answer wholly outside is still a density.
    inside = jnp.clip(cells, 0, last)
    outside = jnp.sum(((cells - inside) / (widths[:, None] + 0.5)) ** 2, axis=0) > 36
    cells, mass = jnp.where(outside, inside, cells), jnp.where(outside, 1e-12, 1) * mass.ravel()

    def lay(mass: jax.Array, cells: jax.Array) -> jax.Array:
        kernels = [_sampled_gaussians(cells[k], widths[k], n) for k, n in enumerate(shape)]
        product = mass[:, None]
        for kernel in kernels[:-1]:
            product = (product[:, :, None] * kernel[:, None]).reshape(len(mass), -1)
        return matmul(product.T, kernels[-1]).reshape(shape)

    groups = math.ceil(len(mass) * max(math.prod(shape[:-1]), shape[-1]) / _GROUP_SIZE)
    if groups == 1:
        laid = lay(mass, cells)
    else:
        padded = jnp.pad(jnp.vstack([mass, cells]), ((0, 0), (0, -len(mass) % groups)))
        laid, _ = jax.lax.scan(
            jax.checkpoint(lambda total, group: (total + lay(group[0], group[1:]), None)),
            jnp.zeros(shape),
            padded.reshape(len(padded), groups, -1).swapaxes(0, 1),
        )
    inside_domain = indicator(mask, shape)
    kept = (laid * inside_domain).sum()
    laid = (laid + 1e-30 * (kept < 1e-20)) * inside_domain
    return laid / laid.sum(), jnp.clip(1 - kept, 0, 1)


def _sampled_gaussians(centres: jax.Array, width: AnyArray, count: int) -> jax.Array:
    """Gaussians at the points 0 to ``count - 1``, each summing to 1 over all whole numbers."""
    offsets = (centres - jnp.round(centres))[:, None]

    def bell(distances: AnyArray) -> jax.Array:
        return jnp.exp((offsets**2 - distances**2) / (2 * width**2))

    narrow = bell(np.arange(-6, 7) - offsets).sum(axis=1, keepdims=True)
    wide = math.sqrt(2 * math.pi) * width * jnp.exp(offsets**2 / (2 * jnp.maximum(width, 1) ** 2))
    return bell(np.arange(count) - centres[:, None]) / jnp.where(width > 1, wide, narrow)


def derivatives(field: jax.Array, steps: AnyArray, reach: Sequence[int] | None = None) -> jax.Array:
    """Differences along each of the last ``len(steps)`` axes, stacked in front.

    They are central, ``reach`` points to either side, and continue in a line towards the ends.
    """
    slopes = []
    for k in range(len(steps)):
        axis, count = k - len(steps), field.shape[k - len(steps)]
        half = min(1 if reach is None else reach[k], max((count - 1) // 2, 1))
        span = min(2 * half, count - 1)
        lines = jnp.moveaxis(field, axis, 0)
        inner = (lines[span:] - lines[:-span]) / (span * steps[k])
        padding = [(half, span - half)] + [(0, 0)] * (field.ndim - 1)
        slopes.append(jnp.moveaxis(jnp.pad(inner, padding, "reflect", reflect_type="odd"), 0, axis))
    return jnp.stack(slopes)


def gentler_slopes(field: jax.Array, steps: Sequence[float]) -> jax.Array:
    """Along each axis the lesser of the two one-sided differences, which ignores a spike nearby."""
    slopes = []
    for axis, step in enumerate(steps):
        inner = jnp.moveaxis(jnp.diff(field, axis=axis), axis, 0) / step
        behind, ahead = jnp.concatenate([inner[:1], inner]), jnp.concatenate([inner, inner[-1:]])
        slopes.append(jnp.moveaxis(jnp.where(abs(behind) < abs(ahead), behind, ahead), 0, axis))
    return jnp.stack(slopes)


def outside_share(
    mass: jax.Array, positions: jax.Array, axes: Sequence[np.ndarray], mask: np.ndarray | None
) -> jax.Array:
    """The mass whose position lies outside every cell of the domain."""
    cells = [
        jnp.round((along_axis - axis[0]) / (axis[1] - axis[0])).astype(jnp.int32)
        for along_axis, axis in zip(positions, axes, strict=True)
    ]
    inside = jnp.all(
        jnp.stack([(c >= 0) & (c < len(axis)) for c, axis in zip(cells, axes, strict=True)]), axis=0
    )
    if mask is not None:
        inside &= jnp.asarray(mask).at[tuple(cells)].get(mode="clip")
    return jnp.where(inside, 0, mass).sum()
