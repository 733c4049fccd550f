"""Regression models, which turn predictors into signed weights: a file for each."""

from cwb.models.autoregressive import Autoregressive
from cwb.models.base import Model
from cwb.models.forest import Forest
from cwb.models.global_linear import GLOBAL, Global
from cwb.models.kernels import KERNELS
from cwb.models.lasso import Lasso
from cwb.models.local_linear import Local

__all__ = ["GLOBAL", "KERNELS", "Autoregressive", "Forest", "Global", "Lasso", "Local", "Model"]
