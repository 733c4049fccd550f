"""Which queries are extrapolations."""

from typing import Any

import numpy as np
from scipy.optimize import nnls


def outside_hull(x: Any, at: Any) -> np.ndarray:
    """Whether each query lies outside the convex hull of the predictors ``x``, as ``(k,)``.

    >>> outside_hull([[0, 0], [1, 0], [0, 1]], [[0.5, 0.5], [0.9, 0.9]]).tolist()
    [False, True]
    """
    points = np.asarray(x, np.float64).reshape(len(x), -1)
    queries = np.asarray(at, np.float64).reshape(-1, points.shape[1])
    low, span = points.min(axis=0), np.ptp(points, axis=0)
    span = np.where(span > 0, span, 1)
    # A point is inside when it is a mixture of the predictors, with shares that sum to 1.
    system = np.vstack([((points - low) / span).T, np.ones(len(points))])
    gaps = [nnls(system, np.append((query - low) / span, 1))[1] for query in queries]
    return np.array(gaps) > 1e-6
