"""Barycenters for signed weights: a file for each solver."""

from cwb.solvers.base import Solver
from cwb.solvers.bures import Bures
from cwb.solvers.isotonic import Isotonic
from cwb.solvers.linear import Linear
from cwb.solvers.sharp import Sharp
from cwb.solvers.sinkhorn import Sinkhorn

__all__ = ["Bures", "Isotonic", "Linear", "Sharp", "Sinkhorn", "Solver"]
