"""Goodness of fit, tests, intervals and forecast skill, for every kind of response."""

from cwb.inference.changes import change_point
from cwb.inference.forecasts import backtest
from cwb.inference.goodness import r_squared
from cwb.inference.groups import anova
from cwb.inference.individuals import predictive
from cwb.inference.intervals import bootstrap, contrast
from cwb.inference.modes import principal_modes
from cwb.inference.significance import permutation_test

__all__ = [
    "anova",
    "backtest",
    "bootstrap",
    "change_point",
    "contrast",
    "permutation_test",
    "predictive",
    "principal_modes",
    "r_squared",
]
