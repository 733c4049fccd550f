"""Monte Carlo studies that vmap, shard and resume."""

from cwb.montecarlo.engine import monte_carlo
from cwb.montecarlo.loading import load_study
from cwb.montecarlo.store import ChangedStudyError
from cwb.montecarlo.study import Study
from cwb.warnings import FailedRunsWarning

__all__ = ["ChangedStudyError", "FailedRunsWarning", "Study", "load_study", "monte_carlo"]
