"""Conditional Wasserstein barycenters: regression with distributions as responses."""

import importlib
from typing import TYPE_CHECKING, Any

from cwb.grid import Grid
from cwb.models import Global, Local, Model
from cwb.regression import Fit, fit, predict, weights
from cwb.result import Result, Status
from cwb.solvers import Linear, Sharp, Sinkhorn
from cwb.solvers.operations import barycenter, geodesic
from cwb.spaces.densities import Densities
from cwb.spaces.distances import entropic_cost, squared_distance, transport_map
from cwb.spaces.gaussians import Gaussians
from cwb.spaces.quantiles import Quantiles
from cwb.warnings import ConvergenceWarning, ExtrapolationWarning

if TYPE_CHECKING:
    from cwb import plot
    from cwb.data.estimate.bandwidth import kde_bandwidth
    from cwb.data.estimate.samples import from_samples
    from cwb.data.read.reading import read_table
    from cwb.data.saving import load, save
    from cwb.data.table.tables import from_table
    from cwb.data.widening import wider_grid
    from cwb.inference import anova, backtest, bootstrap, change_point, permutation_test, r_squared
    from cwb.montecarlo import monte_carlo

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Densities",
    "ExtrapolationWarning",
    "Fit",
    "Gaussians",
    "Global",
    "Grid",
    "Linear",
    "Local",
    "Model",
    "Quantiles",
    "Result",
    "Sharp",
    "Sinkhorn",
    "Status",
    "anova",
    "backtest",
    "barycenter",
    "bootstrap",
    "change_point",
    "entropic_cost",
    "fit",
    "from_samples",
    "from_table",
    "geodesic",
    "kde_bandwidth",
    "load",
    "monte_carlo",
    "permutation_test",
    "plot",
    "predict",
    "r_squared",
    "read_table",
    "save",
    "squared_distance",
    "transport_map",
    "weights",
    "wider_grid",
]

# Loaded on first use, so that `import cwb` costs little more than `import jax`.
_HOME_OF = {
    "kde_bandwidth": "cwb.data.estimate.bandwidth",
    "read_table": "cwb.data.read.reading",
    "from_samples": "cwb.data.estimate.samples",
    "from_table": "cwb.data.table.tables",
    "wider_grid": "cwb.data.widening",
    "save": "cwb.data.saving",
    "load": "cwb.data.saving",
    "anova": "cwb.inference",
    "backtest": "cwb.inference",
    "bootstrap": "cwb.inference",
    "change_point": "cwb.inference",
    "permutation_test": "cwb.inference",
    "r_squared": "cwb.inference",
    "monte_carlo": "cwb.montecarlo",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("cwb.plot")
    if name in _HOME_OF:
        return getattr(importlib.import_module(_HOME_OF[name]), name)
    raise AttributeError(f"module 'cwb' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
