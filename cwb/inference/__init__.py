"""Goodness of fit, tests, intervals and forecast skill, for every kind of response."""

from cwb.inference.analysis_of_variance import anova
from cwb.inference.backtests import backtest
from cwb.inference.change_points import change_point
from cwb.inference.goodness_of_fit import r_squared
from cwb.inference.intervals import bootstrap, contrast
from cwb.inference.modes import principal_modes
from cwb.inference.new_responses import predictive
from cwb.inference.significance import permutation_test
from cwb.inference.synthetic import synthetic_control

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
    "synthetic_control",
]
