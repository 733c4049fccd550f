"""Goodness of fit, tests, intervals and forecast skill, for every kind of response."""

from cwb.inference.changes import change_point
from cwb.inference.forecasts import backtest
from cwb.inference.goodness import r_squared
from cwb.inference.groups import anova
from cwb.inference.intervals import bootstrap
from cwb.inference.significance import permutation_test

__all__ = ["anova", "backtest", "bootstrap", "change_point", "permutation_test", "r_squared"]
