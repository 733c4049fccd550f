"""Monte Carlo studies that vmap, shard and resume."""

from cwb.montecarlo.engine import FailedRunsWarning, monte_carlo
from cwb.montecarlo.loading import load_study
from cwb.montecarlo.store import ChangedStudyError
from cwb.montecarlo.study import Studies, Study

__all__ = [
    "ChangedStudyError",
    "FailedRunsWarning",
    "Studies",
    "Study",
    "load_study",
    "monte_carlo",
]
