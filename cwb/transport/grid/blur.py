"""The default blur, which follows the narrowest feature of the responses."""

from typing import NamedTuple

import jax
import numpy as np

from cwb.arrays import AnyArray, is_concrete, namespace
from cwb.grid import Grid, scaled_spacing
from cwb.transport.numerics.jacobi import eigh

# Rows of (the narrowest feature's least width, the blur), in cells. There are few, since each blur
# compiles anew. `Linear`'s error grows as (blur / width)⁴; wide features get an eighth of their
# width, which leaves room for predictions narrower than any response.
_WIDE = np.outer(np.outer(2.0 ** np.arange(1, 12), [1, 1.5]), [8, 1])
_BARYCENTER_STEPS = np.vstack([(0, 1), (3.6, 1.25), (4.5, 1.5), _WIDE])
# A distance lays no mass on the grid, so it can use less than a cell.
LEAST_PAIR_BLUR = 0.5
_PAIR_STEPS = np.vstack([(0, LEAST_PAIR_BLUR), (2.4, 0.75), (3.2, 1), (4.5, 1.5), _WIDE])
_CHUNK = 2**22
# Of the grid's side: responses that fill their grid are seldom narrower.
_USUAL_WIDTH = 1 / 16


class Blur(NamedTuple):
    """A blur that may be traced, and the numbers from which shapes are chosen.

    Attributes:
        least: A number that is no greater.
        likely: One that it will probably reach, for shapes whose work is checked.
    """

    value: AnyArray
    least: float
    likely: float = 0.0

    @classmethod
    def on(cls, grid: Grid, blur: AnyArray) -> "Blur":
        """A traced blur is always a default one, which is never under a cell."""
        if is_concrete(blur):
            return cls(float(blur), float(blur), float(blur))
        widths, blurs = _BARYCENTER_STEPS.T
        cells = (np.array(grid.shape) * scaled_spacing(grid)).min() / cell(grid)
        return cls(
            blur, cell(grid), cell(grid) * float(blurs[widths <= cells * _USUAL_WIDTH].max())
        )


def cell(grid: Grid) -> float:
    """The finest spacing, unless that is under half the coarsest: the least default blur."""
    spacing = scaled_spacing(grid)
    return float(max(spacing.min(), spacing.max() / 2))


def check_spacing(grid: Grid) -> None:
    """Refuse a grid so uneven that no one blur suits all of its axes."""
    spacing = scaled_spacing(grid)
    if spacing.max() > 10.0001 * spacing.min():
        raise ValueError(
            f"the grid's scaled spacings differ {spacing.max() / spacing.min():.3g}-fold, so one "
            "axis would dominate the transport. Give Grid a `scale` per axis, such as the "
            "columns' standard deviations, or even out the spacings"
        )


def default_blur(mass: AnyArray, grid: Grid, steps: np.ndarray = _BARYCENTER_STEPS) -> AnyArray:
    """The blur for the items of ``mass``, in scaled units."""
    if is_concrete(mass):
        items = np.asarray(mass).reshape(-1, *grid.shape)
        chunks = np.array_split(items, min(len(items), 1 + items.size // _CHUNK))
        width = min(_narrowest_width(chunk, grid) for chunk in chunks)
    else:
        width = _narrowest_width(jax.lax.stop_gradient(mass).reshape(-1, *grid.shape), grid)
    widths, blurs = steps.T
    return cell(grid) * namespace(width).where(width >= widths, blurs, blurs[0]).max()


def pair_blur(mass_a: AnyArray, grid_a: Grid, mass_b: AnyArray, grid_b: Grid) -> AnyArray:
    """The blur for comparing two batches: the lesser of their own, within reach of both grids."""
    own = [default_blur(*side, _PAIR_STEPS) for side in ((mass_a, grid_a), (mass_b, grid_b))]
    xp = namespace(own)
    return xp.maximum(xp.minimum(*own), LEAST_PAIR_BLUR * max(cell(grid_a), cell(grid_b)))


def _narrowest_width(items: AnyArray, grid: Grid) -> AnyArray:
    """In cells, the standard deviation of the Gaussian with the same largest Fisher information.

    Unlike the spread, this sees narrow modes, thin ridges and jumps, those at the rim included.
    """
    xp, ndim = namespace(items), grid.ndim
    cells = tuple(range(1, ndim + 1))
    amplitude = xp.sqrt(items / items.sum(axis=cells, keepdims=True))
    amplitude = xp.pad(amplitude, [(0, 0)] + [(1, 1)] * ndim)
    spacing = (scaled_spacing(grid) / cell(grid)).tolist()

    def shifted(axis: int, by: int) -> AnyArray:
        return xp.roll(amplitude, by, axis=axis + 1)

    forward = [(shifted(k, -1) - amplitude) / spacing[k] for k in range(ndim)]
    central = [(shifted(k, -1) - shifted(k, 1)) / (2 * spacing[k]) for k in range(ndim)]

    def information(j: int, k: int) -> AnyArray:
        return 4 * (forward[k] ** 2 if j == k else central[j] * central[k]).sum(axis=cells)

    fisher = xp.stack([xp.stack([information(j, k) for k in range(ndim)]) for j in range(ndim)])
    fisher = xp.nan_to_num(xp.moveaxis(fisher, -1, 0))
    return (np.linalg.eigvalsh(fisher) if xp is np else eigh(fisher)[0]).max() ** -0.5
