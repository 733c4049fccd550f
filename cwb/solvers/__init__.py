"""Barycenters for signed weights: a file for each solver."""

from cwb.solvers.base import Solver
from cwb.solvers.bures import Bures
from cwb.solvers.copula import Copula
from cwb.solvers.isotonic import Isotonic
from cwb.solvers.linear import Linear
from cwb.solvers.particles import Particles
from cwb.solvers.sharp import Sharp
from cwb.solvers.sinkhorn import Sinkhorn
from cwb.solvers.sliced import Sliced
from cwb.solvers.two_part import TwoPart

__all__ = [
    "Bures",
    "Copula",
    "Isotonic",
    "Linear",
    "Particles",
    "Sharp",
    "Sinkhorn",
    "Sliced",
    "Solver",
    "TwoPart",
]
