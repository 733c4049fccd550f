"""Coarse stand-ins for a grid's axes, and interpolation between them. Host only."""

import math

import numpy as np

_END_NODES = 12


def coarse_axis(axis: np.ndarray, spacing: float) -> np.ndarray:
    """Few points, at most ``spacing`` apart, whose weighted sums match those over ``axis``.

    They are equidistant in the middle. Towards the ends they crowd as the nodes of Gauss's rule
    do, which keeps sums accurate when mass touches the edge.
    """
    from scipy.optimize import brentq  # slow to import, and the default solver never needs it

    count, step = len(axis), axis[1] - axis[0]
    cells = spacing / step
    if cells < 1.15 or count <= _END_NODES + 2:
        return axis

    def widest_gap(length: float) -> float:
        return np.diff(_gauss_rule(length)[0]).max()

    inner, length = 0, float(count)
    if widest_gap(count) > cells:
        longest = brentq(lambda n: widest_gap(n) - cells, _END_NODES, count)
        # In fours, so that similar data get the same shapes.
        inner = 4 * math.ceil((count - longest) / cells / 4)
        if _END_NODES + inner >= count:
            return axis
        length = brentq(lambda n: n + inner * widest_gap(n) - count, _END_NODES, count)
    ends, gap = _gauss_rule(length)[0], widest_gap(length)
    left = ends[: _END_NODES // 2]
    nodes = np.concatenate([left, left[-1] + gap * np.arange(1, inner + 1), count - 1 - left[::-1]])
    return axis[0] + step * nodes


def restriction(axis: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The matrix that moves masses from ``axis`` to its `coarse_axis`, keeping their moments."""
    if len(nodes) == len(axis):
        return np.eye(len(axis))
    inner, gap = len(nodes) - _END_NODES, np.diff(nodes).max() / (axis[1] - axis[0])
    ends = _gauss_rule(len(axis) - inner * gap)[1]
    weights = np.insert(ends, _END_NODES // 2, np.full(inner, gap))
    # Scaling the rows to the rule's weights removes the beat between the two spacings.
    matrix = interpolation(nodes, axis).T
    return matrix * (weights / matrix.sum(axis=1))[:, None]


def _gauss_rule(length: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights for a sum over the points 0, 1, ..., length - 1."""
    k = np.arange(1, _END_NODES)
    recurrence = np.sqrt(k**2 * (length**2 - k**2) / (4 * (4 * k**2 - 1)))
    nodes, vectors = np.linalg.eigh(np.diag(recurrence, -1) + (length - 1) / 2 * np.eye(_END_NODES))
    return nodes, length * vectors[0] ** 2


def interpolation(nodes: np.ndarray, points: np.ndarray, order: int = 8) -> np.ndarray:
    """The matrix that takes values at ``nodes`` to ``points``, through ``order`` neighbours."""
    order = min(order, len(nodes))
    first = (np.searchsorted(nodes, points) - order // 2).clip(0, len(nodes) - order)
    stencils = first[:, None] + np.arange(order)
    near, own = nodes[stencils], np.eye(order, dtype=bool)
    gaps = np.where(own, 1, near[:, :, None] - near[:, None])
    factors = np.where(own, 1, (points[:, None] - near)[:, None] / gaps)
    matrix = np.zeros((len(points), len(nodes)))
    np.put_along_axis(matrix, stencils, factors.prod(axis=2), axis=1)
    return matrix
