"""Non-Gaussian problems whose signed barycenter is known exactly.

Each response is a product of laws on the line, and all are rotated alike. The maps between them
then compose, so the barycenter is the rotated product of the weighted quantile functions, for as
long as those increase. Lengths are in cells, and nothing here uses cwb's solvers.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial.transform import Rotation

import cwb

_SCORES = np.linspace(-5.5, 5.5, 8001)
_LEVELS = stats.norm.cdf(_SCORES)
_BULK = np.abs(_SCORES) < 3.72  # all but 1e-4 of either tail
_STEEPEST = np.exp(-0.5) / 1.6  # in peaks per cell
_SIDES = {1: 96, 2: 96, 3: 48}
_SUBCELLS = {1: 8, 2: 4, 3: 2}


class Exact(NamedTuple):
    """Responses, their weights, and the masses of their barycenter."""

    y: cwb.Densities
    weights: np.ndarray
    mass: np.ndarray


def bell(mean: float, sd: float) -> np.ndarray:
    """A Gaussian's quantile function."""
    return mean + sd * _SCORES


def modes(share: float, first: float, second: float, sd: float) -> np.ndarray:
    """The quantile function of two Gaussians, the first with ``share`` of the mass."""
    line = np.linspace(first - 7 * sd, second + 7 * sd, 40001)
    cdf = share * stats.norm.cdf(line, first, sd) + (1 - share) * stats.norm.cdf(line, second, sd)
    return np.interp(_LEVELS, cdf, line)


def skew(shape: float, scale: float) -> np.ndarray:
    """The quantile function of a centred Gamma law."""
    return scale * (stats.gamma.ppf(_LEVELS, shape) - shape)


def box(low: float, high: float) -> np.ndarray:
    """The quantile function of a uniform law."""
    return low + (high - low) * _LEVELS


def problem(laws: Sequence[Sequence[np.ndarray]], weights: Any, rotation: np.ndarray) -> Exact:
    """The problem in which response ``i`` has the quantile function ``laws[k][i]`` on axis k."""
    weights, side = np.asarray(weights, float), _SIDES[len(laws)]
    grid = cwb.Grid([((1 - side) / 2, (side - 1) / 2)] * len(laws), side)
    masses = [_cell_masses(own, rotation) for own in zip(*laws, strict=True)]
    averages = [np.maximum.accumulate(weights @ np.array(axis)) for axis in laws]
    return Exact(cwb.Densities(masses, grid), weights, _cell_masses(averages, rotation))


def named() -> dict[str, Exact]:
    """Seven pairs in the plane, each hard in its own way."""
    rows: dict[str, tuple[list, list, float, float]] = {
        "skewed": ([skew(3, 2.2), skew(4, 2.4)], [skew(9, 1.6), skew(6, 2.2)], 1.5, 0.5),
        "mass changes mode": (
            [modes(share, -12, 12, 4) for share in (0.7, 0.4)],
            [bell(0, 5), bell(2, 6)],
            0.5,
            0.3,
        ),
        "modes part": ([modes(0.5, -at, at, 4) for at in (6, 9)], [bell(0, 5)] * 2, 2, 0.4),
        "boxes": ([box(-12, 10), box(-14, 14)], [box(-9, 9), box(-8, 12)], 2, 0.35),
        "stretch": ([bell(0, 2), bell(0, 4.5)], [bell(0, 5)] * 2, 4, 0),
        "squeeze": ([bell(0, 9), bell(1, 6)], [bell(0, 6), bell(0, 7)], 2.3, 0.6),
        "narrow": ([bell(-4, 1.6), bell(3, 2)], [bell(0, 8), bell(0, 9)], 1.5, 0.7),
    }
    return {
        name: problem([first, second], [1 - t, t], _turn(angle))
        for name, (first, second, t, angle) in rows.items()
    }


def drawn(count: int, seed: int = 0) -> Iterator[tuple[str, Exact]]:
    """Random problems, with a label each. Every eighth has three axes.

    There are 2 to 6 responses, and a third each have Σ|w| of 1, up to 5 and up to 20. A law is
    drawn again until it and its barycenter fit the grid, and the latter does not fold and, boxes
    aside, rises no more steeply than the narrowest bell of the named problems.
    """
    rng = np.random.default_rng(seed)
    for index in range(count):
        ndim, size = 3 if index % 8 == 7 else 2, int(rng.choice([2, 2, 3, 4, 6]))
        total = rng.uniform(*[(1, 1), (1, 5), (5, 20)][index % 3])
        negative = int(rng.integers(1, size)) if total > 1 else 0
        weights = (total + 1) / 2 * rng.dirichlet([3] * (size - negative))
        if negative:
            weights = np.append(weights, (1 - total) / 2 * rng.dirichlet([3] * negative))
        kinds = rng.choice(["bell", "skew", "modes", "box"], ndim, p=[0.36, 0.3, 0.27, 0.07])
        laws = [_drawn_laws(rng, kind, weights, _SIDES[ndim]) for kind in kinds]
        turn = _turn(rng.uniform(0, np.pi))
        rotation = turn if ndim == 2 else Rotation.from_quat(rng.normal(size=4)).as_matrix()
        label = f"{' × '.join(kinds)}, n = {size}, Σ|w| = {total:.1f}"
        yield label, problem(laws, weights, rotation)


def _drawn_laws(rng: np.random.Generator, kind: str, weights: np.ndarray, side: int) -> list:
    unit = (side / 96) ** 0.75
    while True:
        # Heavy weights need responses that are more alike, or nearly every draw would fold.
        scatter = rng.uniform(0.3, 1) / np.abs(weights).sum() ** 0.5
        first, second, third, shift = scatter * rng.uniform(-1, 1, (4, len(weights), 1))
        size = unit * np.exp(0.5 * first)
        if kind == "bell":
            laws = size * bell(0, rng.uniform(2.5, 8))
        elif kind == "skew":
            shapes = rng.uniform(3, 9) * np.exp(0.5 * second)
            laws = size * rng.uniform(3.5, 6) * np.array([skew(k, k**-0.5) for (k,) in shapes])
        elif kind == "modes":
            shares, gaps = rng.uniform(0.35, 0.65) + 0.2 * second, rng.uniform(5, 10) + 3 * third
            pairs = zip(shares[:, 0], gaps[:, 0], strict=True)
            laws = size * np.array([modes(share, -gap, gap, 4) for share, gap in pairs])
        else:
            laws = size * box(-1, 1) * rng.uniform(8, 15)
        laws = laws + 4 * unit * shift
        bulk = np.vstack([laws, weights @ laws])[:, _BULK]
        widths = np.diff(bulk[-1]) / np.diff(_LEVELS[_BULK])  # one over the density
        if np.abs(bulk).max() > 0.42 * side or widths.min() < 3.5:
            continue
        slopes = np.diff(1 / widths) / np.diff(bulk[-1])[1:] * widths.min()
        if kind == "box" or np.abs(slopes).max() < _STEEPEST:
            return list(laws)


def _turn(angle: float) -> np.ndarray:
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def _cell_masses(laws: Sequence[np.ndarray], rotation: np.ndarray) -> np.ndarray:
    ndim = len(laws)
    side, parts = _SIDES[ndim], _SUBCELLS[ndim]
    line = (np.arange(side * parts) + 0.5) / parts - side / 2
    points, density = np.ix_(*[line] * ndim), np.ones(())
    for quantiles, direction in zip(laws, rotation, strict=True):
        along = sum(share * x for share, x in zip(direction, points, strict=True))
        ahead, behind = (np.interp(along + s / parts, quantiles, _LEVELS) for s in (0.5, -0.5))
        density = density * (ahead - behind)
    mass = density.reshape((side, parts) * ndim).sum(axis=tuple(range(1, 2 * ndim, 2)))
    return mass / mass.sum()
