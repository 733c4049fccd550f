"""Plain float64 solutions in NumPy, which share no code with the package."""

import numpy as np


def points(grid):
    return np.stack(np.meshgrid(*grid.axes, indexing="ij"), axis=-1)


def bell(grid, mean, covariance):
    """A Gaussian's masses on a grid."""
    deviations = points(grid) - mean
    precision = np.linalg.inv(covariance)
    mass = np.exp(-0.5 * np.einsum("...i,ij,...j", deviations, precision, deviations))
    return mass / mass.sum()


def l1(densities, expected):
    cells = tuple(range(-densities.grid.ndim, 0))
    return np.abs(np.asarray(densities.mass, np.float64) - expected).sum(axis=cells)


def _kernels(rows, columns, blur):
    pairs = zip(rows, columns, strict=True)
    return [np.exp(-((z[:, None] - y) ** 2) / (2 * blur**2)) for z, y in pairs]


def _apply(kernels, batch):
    for axis, kernel in enumerate(kernels, start=1):
        batch = np.moveaxis(np.tensordot(kernel, batch, (1, axis)), 0, axis)
    return batch


def _solve(mass, weights, kernels, domain):
    """The damped iteration with no acceleration, to a residual of 1e-7. Returns b and u."""
    mass = np.asarray(mass, np.float64)
    cells = tuple(range(1, mass.ndim))
    mass = mass / mass.sum(axis=cells, keepdims=True)
    weights = np.asarray(weights, np.float64)
    g = np.zeros((len(mass), *domain.shape))
    for _ in range(50_000):
        u = mass / _apply([kernel.T for kernel in kernels], np.exp(g) * domain)
        log_q = np.log(_apply(kernels, u))
        log_b = np.tensordot(weights, log_q, 1)
        b = np.exp(np.minimum(log_b, 50)) * domain
        if np.abs(weights) @ np.abs(np.exp(g + log_q) * domain - b).sum(axis=cells) < 1e-7:
            return b / b.sum(), u
        g += min(1, 2 / np.abs(weights).sum()) * (log_b - log_q - g)
    raise AssertionError("the reference did not converge")


def _scaled_axes(grid):
    return [(x - x[0]) / unit for x, unit in zip(grid.axes, grid.scale, strict=True)]


def _domain(grid):
    return np.ones(grid.shape) if grid.mask is None else grid.mask


def sinkhorn(y, weights, blur):
    axes = _scaled_axes(y.grid)
    return _solve(y.mass, weights, _kernels(axes, axes, blur), _domain(y.grid))[0]


def sharp(y, weights, blur, padding=16):
    """Solve on the grid continued by ``padding`` cells, move by the plans' means, and spread."""
    axes = _scaled_axes(y.grid)
    rows = [x[1] * np.arange(-padding, len(x) + padding) for x in axes]
    kernels = _kernels(rows, axes, blur)
    b, u = _solve(y.mass, weights, kernels, np.ones([len(z) for z in rows]))
    means = [_apply(kernels, u * y) / _apply(kernels, u) for y in np.meshgrid(*axes, indexing="ij")]
    log_b = np.tensordot(weights, np.log(_apply(kernels, u)), 1)
    laid, images = b.ravel(), np.array([np.tensordot(weights, mean, 1) for mean in means])
    for k, moved in enumerate(_held_at_creases(log_b, images, rows, blur)):
        (spread,) = _kernels([moved.ravel()], [axes[k]], blur)
        last = k == len(axes) - 1
        laid = np.einsum("p...,pa->...a" if last else "p...,pa->p...a", laid, spread, optimize=True)
    laid = laid * _domain(y.grid)
    return laid / laid.sum()


def _held_at_creases(log_b, images, rows, blur):
    moves, b = images - np.meshgrid(*rows, indexing="ij"), np.exp(log_b)
    reversal = -1
    for k, z in enumerate(rows):
        step = z[1] - z[0]
        # The slope of the map for the parabola through a neighbour that has this point's gradient.
        rises = [
            blur**2 * (np.roll(log_b, -side, k) - log_b) - side * step * moves[k]
            for side in (1, -1)
        ]
        reversal += np.maximum(-1 - 2 * np.min(rises, axis=0) / step**2, 0)
    steep, near = _apply(_kernels(rows, rows, blur), np.array([b * np.maximum(reversal, 0), b]))
    held = steep / (steep + near + 1e-300)
    drifts = [np.average(move, weights=b * held + 1e-300) for move in moves]
    return [z + held * (drift - move) for z, drift, move in zip(images, drifts, moves, strict=True)]


def bures_barycenter(covariances, weights):
    """The covariance at which the weighted map is the identity."""
    from scipy.linalg import sqrtm

    answer = np.mean(covariances, axis=0)
    for _ in range(300):
        half = sqrtm(answer).real
        inverse = np.linalg.inv(half)
        pairs = zip(weights, covariances, strict=True)
        summed = inverse @ sum(w * sqrtm(half @ c @ half).real for w, c in pairs) @ inverse
        step = (summed + np.eye(len(half))) / 2
        answer = step @ answer @ step
    assert np.allclose(summed, np.eye(len(half)), atol=1e-7)
    return answer


def bures_squared(first, second):
    from scipy.linalg import sqrtm

    half = sqrtm(np.asarray(first, np.float64)).real
    return np.trace(half @ half + second - 2 * sqrtm(half @ second @ half).real)
