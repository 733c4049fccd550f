"""Conditional Wasserstein barycenters: regression with distributions as responses."""

import importlib

# Importing this module loads nothing else, so that the command can take charge of Ctrl-C at once.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from cwb import crossvalidation as crossvalidation
    from cwb import plot
    from cwb.data.estimate.bandwidth import kde_bandwidth
    from cwb.data.estimate.samples import from_samples
    from cwb.data.read.reading import read_table
    from cwb.data.saving import load, save
    from cwb.data.table.tables import from_table
    from cwb.data.widening import wider_grid
    from cwb.grid import Grid
    from cwb.inference import (
        anova,
        backtest,
        bootstrap,
        change_point,
        contrast,
        permutation_test,
        predictive,
        principal_modes,
        r_squared,
    )
    from cwb.models import Global, Local, Model
    from cwb.montecarlo import load_study, monte_carlo
    from cwb.regression import Fit, fit, predict, weights
    from cwb.result import Result, Status
    from cwb.solvers import Copula, Linear, Particles, Sharp, Sinkhorn, Sliced
    from cwb.solvers.operations import barycenter, geodesic
    from cwb.spaces.densities import Densities
    from cwb.spaces.distances import entropic_cost, squared_distance, transport_map
    from cwb.spaces.gaussians import Gaussians
    from cwb.spaces.quantiles import Quantiles
    from cwb.spaces.samples import Samples
    from cwb.spaces.stacking import stack
    from cwb.warnings import ConvergenceWarning, ExtrapolationWarning

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Copula",
    "Densities",
    "ExtrapolationWarning",
    "Fit",
    "Gaussians",
    "Global",
    "Grid",
    "Linear",
    "Local",
    "Model",
    "Particles",
    "Quantiles",
    "Result",
    "Samples",
    "Sharp",
    "Sinkhorn",
    "Sliced",
    "Status",
    "anova",
    "backtest",
    "barycenter",
    "bootstrap",
    "change_point",
    "contrast",
    "entropic_cost",
    "fit",
    "from_samples",
    "from_table",
    "geodesic",
    "kde_bandwidth",
    "load",
    "load_study",
    "monte_carlo",
    "permutation_test",
    "plot",
    "predict",
    "predictive",
    "principal_modes",
    "r_squared",
    "read_table",
    "save",
    "squared_distance",
    "stack",
    "transport_map",
    "weights",
    "wider_grid",
]

_NAMES_IN = {
    "cwb.data.estimate.bandwidth": ("kde_bandwidth",),
    "cwb.data.estimate.samples": ("from_samples",),
    "cwb.data.read.reading": ("read_table",),
    "cwb.data.saving": ("load", "save"),
    "cwb.data.table.tables": ("from_table",),
    "cwb.data.widening": ("wider_grid",),
    "cwb.grid": ("Grid",),
    "cwb.inference": (
        "anova",
        "backtest",
        "bootstrap",
        "change_point",
        "contrast",
        "permutation_test",
        "predictive",
        "principal_modes",
        "r_squared",
    ),
    "cwb.models": ("Global", "Local", "Model"),
    "cwb.montecarlo": ("load_study", "monte_carlo"),
    "cwb.regression": ("Fit", "fit", "predict", "weights"),
    "cwb.result": ("Result", "Status"),
    "cwb.solvers": ("Copula", "Linear", "Particles", "Sharp", "Sinkhorn", "Sliced"),
    "cwb.solvers.operations": ("barycenter", "geodesic"),
    "cwb.spaces.densities": ("Densities",),
    "cwb.spaces.distances": ("entropic_cost", "squared_distance", "transport_map"),
    "cwb.spaces.gaussians": ("Gaussians",),
    "cwb.spaces.quantiles": ("Quantiles",),
    "cwb.spaces.samples": ("Samples",),
    "cwb.spaces.stacking": ("stack",),
    "cwb.warnings": ("ConvergenceWarning", "ExtrapolationWarning"),
}
_HOME_OF = {name: home for home, names in _NAMES_IN.items() for name in names}
# Loaded together, so that a path such as `cwb.spaces.gaussians` works whatever was used first.
_CORE = (
    "cwb.regression",
    "cwb.solvers.operations",
    "cwb.spaces.distances",
    "cwb.spaces.gaussians",
    "cwb.spaces.quantiles",
)


def __getattr__(name: str) -> "Any":
    from importlib.util import find_spec

    if name in _HOME_OF:
        for module in _CORE:
            importlib.import_module(module)
        globals()[name] = getattr(importlib.import_module(_HOME_OF[name]), name)
        return globals()[name]
    if name.startswith("_") or not name.isidentifier() or not find_spec(f"cwb.{name}"):
        raise AttributeError(f"module 'cwb' has no attribute {name!r}")
    for module in _CORE:
        if module.startswith(f"cwb.{name}."):
            importlib.import_module(module)
    return importlib.import_module(f"cwb.{name}")


def __dir__() -> list[str]:
    return list(__all__)
