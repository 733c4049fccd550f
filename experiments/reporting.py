"""Columns that describe predicted densities."""

from typing import Any

import numpy as np

import cwb


def diagnostics(result: cwb.Result) -> dict[str, Any]:
    """Whether each item converged, and its folded and cut-off shares of mass."""
    return {name: np.asarray(getattr(result, name)) for name in ("converged", "folded", "edge")}


def moments(y: Any, names: list[str]) -> dict[str, Any]:
    """Each item's means and standard deviations, and on the plane its correlation."""
    mean, covariance = np.asarray(y.mean()), np.asarray(y.covariance())
    spread = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    columns = {f"mean_{name}": mean[:, axis] for axis, name in enumerate(names)}
    columns |= {f"sd_{name}": spread[:, axis] for axis, name in enumerate(names)}
    if len(names) == 2:
        columns["correlation"] = covariance[:, 0, 1] / spread.prod(axis=1)
    return columns
