# The one list of what `cwb` exports. Type checkers read it here, and `__init__.py` loads from it.

from cwb import plot as plot
from cwb.data.estimate.bandwidth import kde_bandwidth as kde_bandwidth
from cwb.data.estimate.samples import from_samples as from_samples
from cwb.data.read.reading import read_table as read_table
from cwb.data.saving import load as load
from cwb.data.saving import save as save
from cwb.data.table.tables import from_table as from_table
from cwb.data.widening import wider_grid as wider_grid
from cwb.grid import Grid as Grid
from cwb.inference import anova as anova
from cwb.inference import backtest as backtest
from cwb.inference import bootstrap as bootstrap
from cwb.inference import change_point as change_point
from cwb.inference import contrast as contrast
from cwb.inference import permutation_test as permutation_test
from cwb.inference import predictive as predictive
from cwb.inference import principal_modes as principal_modes
from cwb.inference import r_squared as r_squared
from cwb.inference import synthetic_control as synthetic_control
from cwb.models import Autoregressive as Autoregressive
from cwb.models import Forest as Forest
from cwb.models import Global as Global
from cwb.models import Lasso as Lasso
from cwb.models import Local as Local
from cwb.models import Model as Model
from cwb.montecarlo import load_study as load_study
from cwb.montecarlo import monte_carlo as monte_carlo
from cwb.regression import Fit as Fit
from cwb.regression import fit as fit
from cwb.regression import predict as predict
from cwb.regression import weights as weights
from cwb.result import Result as Result
from cwb.result import Status as Status
from cwb.solvers import Copula as Copula
from cwb.solvers import Linear as Linear
from cwb.solvers import Particles as Particles
from cwb.solvers import Sharp as Sharp
from cwb.solvers import Sinkhorn as Sinkhorn
from cwb.solvers import Sliced as Sliced
from cwb.solvers import TwoPart as TwoPart
from cwb.solvers.operations import barycenter as barycenter
from cwb.solvers.operations import geodesic as geodesic
from cwb.spaces.densities import Densities as Densities
from cwb.spaces.distances import entropic_cost as entropic_cost
from cwb.spaces.distances import squared_distance as squared_distance
from cwb.spaces.distances import transport_map as transport_map
from cwb.spaces.gaussians import Gaussians as Gaussians
from cwb.spaces.quantiles import Quantiles as Quantiles
from cwb.spaces.samples import Samples as Samples
from cwb.spaces.stacking import stack as stack
from cwb.warnings import ConvergenceWarning as ConvergenceWarning
from cwb.warnings import ExtrapolationWarning as ExtrapolationWarning

__version__: str
__all__: list[str]
