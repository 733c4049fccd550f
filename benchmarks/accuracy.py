"""Each solver's error at its default settings, on problems whose exact answer is known.

Run from the checkout: `python -m benchmarks.accuracy`.
"""

import warnings

import numpy as np

import cwb
from benchmarks.speed import header, row

GRID = cwb.Grid([(0, 95), (0, 95)], (96, 96))
MEANS = np.array([[44, 46], [50, 48], [47, 50]])
WEIGHTS = np.array([[0.5, 0.3, 0.2], [1.1, 0.2, -0.3], [-0.4, 0.9, 0.5]])


def gaussians(covariances: np.ndarray) -> tuple[cwb.Densities, cwb.Densities]:
    """Three Gaussians and their exact barycenters, on the grid."""
    y = cwb.Gaussians(MEANS, covariances)
    return y.to_densities(GRID), cwb.barycenter(y, WEIGHTS).value.to_densities(GRID)


def two_modes(shifts: np.ndarray, sizes: np.ndarray) -> cwb.Densities:
    """Translates and dilations of one shape, whose barycenters are more of the same."""
    modes = [(0.6, [-10, -5], [[30, 0], [0, 30]]), (0.4, [12, 8], [[36, 9], [9, 30]])]
    parts = [
        share
        * cwb.Gaussians(shifts + np.outer(sizes, mean), np.multiply.outer(sizes**2, covariance))
        .to_densities(GRID)
        .mass
        for share, mean, covariance in modes
    ]
    return cwb.Densities(sum(parts), GRID)


def main() -> None:
    warnings.simplefilter("ignore", cwb.ExtrapolationWarning)
    skew = np.array([[[70, 25], [25, 55]], [[45, -12], [-12, 60]], [[60, 5], [5, 36]]])
    sizes = np.array([1.0, 1.25, 1.1])
    problems = {
        "Gaussians that do not commute, sd 5 to 10 cells": gaussians(skew),
        "Two modes, moved and dilated": (
            two_modes(MEANS, sizes),
            two_modes(WEIGHTS @ MEANS, WEIGHTS @ sizes),
        ),
        "Narrow Gaussians, sd 1.5 cells": gaussians(np.tile(2.25 * np.eye(2), (3, 1, 1))),
    }
    header("Responses", "Solver", "Blur in cells", "Worst L1", "Worst excess sd in cells")
    for name, (y, exact) in problems.items():
        for solver in (cwb.Sharp(), cwb.Linear(), cwb.Sinkhorn()):
            result = cwb.barycenter(y, WEIGHTS, solver)
            assert result.converged.all()
            ours, true = (
                np.einsum("kii->ki", v.covariance()) ** 0.5 for v in (result.value, exact)
            )
            error = np.abs(result.value.mass - exact.mass).sum(axis=(1, 2)).max()
            blur = getattr(cwb.fit(range(3), y, solver=cwb.Sharp()).solver, "blur", None)
            row(name, f"`{type(solver).__name__}`", blur, float(error), float((ours - true).max()))


if __name__ == "__main__":
    main()
