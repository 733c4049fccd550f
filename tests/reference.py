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


def log_sinkhorn(y, weights, blur):
    """`sinkhorn` on a line, with dense sums in the log domain, which heavy weights need."""
    from scipy.special import logsumexp

    (axis,), weights = _scaled_axes(y.grid), np.asarray(weights, np.float64)
    log_kernel = -((axis[:, None] - axis) ** 2) / (2 * blur**2)
    log_mass = np.log(np.asarray(y.mass, np.float64) + 1e-300)
    g = np.zeros_like(log_mass)
    for _ in range(50_000):
        log_u = log_mass - logsumexp(g[:, None] + log_kernel, 2)
        log_q = logsumexp(log_u[:, None] + log_kernel, 2)
        b = np.exp(weights @ log_q - logsumexp(weights @ log_q))
        if np.abs(np.exp(g + log_q) - b).sum() < 1e-5:
            return b
        g += 3 / np.abs(weights).sum() * (weights @ log_q - log_q - g)
    raise AssertionError("the reference did not converge")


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
