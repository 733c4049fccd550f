"""Exact answers for Gaussians, in float64 and independent of cwb's solvers."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, field_validator, model_validator
from scipy.linalg import sqrtm

import cwb
from experiments.base import Distinct, Experiment, Interval, Settings

Pair = Annotated[list[float], Field(min_length=2, max_length=2)]


class Gaussian(Settings):
    """A Gaussian on the plane, as a config writes it."""

    mean: Pair
    covariance: list[Pair] = Field(min_length=2, max_length=2)

    @field_validator("covariance")
    @classmethod
    def _is_a_covariance(cls, rows: list[list[float]]) -> list[list[float]]:
        if rows[0][1] != rows[1][0] or np.linalg.eigvalsh(rows).min() <= 0:
            raise ValueError("must be symmetric and positive definite")
        return rows


class GeodesicExperiment(Experiment):
    """The geodesic from `start` to `end`, seen at the times `at` on a square grid."""

    start: Gaussian
    end: Gaussian
    at: Distinct[float]
    bounds: Interval
    grid_points: int = Field(ge=5)

    @model_validator(mode="after")
    def _extends_far_enough(self) -> Self:
        gaussian_geodesic(self.start, self.end, np.array(self.at))
        return self

    @property
    def grid(self) -> cwb.Grid:
        """The grid that the densities live on."""
        return cwb.Grid([self.bounds, self.bounds], (self.grid_points, self.grid_points))


def gaussian_geodesic(start: Gaussian, end: Gaussian, times: np.ndarray) -> cwb.Gaussians:
    """McCann's interpolation from `start` to `end`, continued past both."""
    root = sqrtm(np.array(start.covariance))
    inverse_root = np.linalg.inv(root)
    optimal_map = inverse_root @ sqrtm(root @ np.array(end.covariance) @ root) @ inverse_root
    t = np.asarray(times, float)[:, None]
    maps = (1 - t[..., None]) * np.eye(2) + t[..., None] * optimal_map
    collapsed = np.linalg.eigvalsh(maps).min(axis=-1) <= 0
    if collapsed.any():
        raise ValueError(f"at: this geodesic cannot be extended to {t[collapsed][0, 0]:g}")
    return cwb.Gaussians((1 - t) * start.mean + t * end.mean, maps @ start.covariance @ maps)


def squared_bures(a: cwb.Densities | cwb.Gaussians, b: cwb.Densities | cwb.Gaussians) -> np.ndarray:
    """The squared Wasserstein distance between Gaussians on the plane with these moments."""
    shift = np.asarray(a.mean(), float) - np.asarray(b.mean(), float)
    first, second = np.asarray(a.covariance(), float), np.asarray(b.covariance(), float)
    product = first @ second
    cross = np.sqrt(np.linalg.trace(product) + 2 * np.sqrt(np.linalg.det(product)))
    return (shift**2).sum(axis=-1) + np.maximum(np.linalg.trace(first + second) - 2 * cross, 0)


def l1_distance(a: cwb.Densities, b: cwb.Densities) -> np.ndarray:
    """The L1 distance between densities on the plane, from 0 to 2."""
    return np.abs(np.asarray(a.mass, float) - np.asarray(b.mass, float)).sum(axis=(-2, -1))
