"""Orders of convergence, as slopes on logarithmic axes."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

_CONFIDENCE = 0.95


def log_slope(
    sizes: ArrayLike, errors: ArrayLike, standard_errors: ArrayLike | None = None
) -> dict[str, float]:
    """The least-squares `slope` of log error on log size, and its 95% interval, `low` to `high`.

    Given the errors' independent standard errors, the interval is for Monte Carlo error, by the
    delta method. Without them it comes from the scatter about the line.
    """
    x, y = np.log(np.asarray(sizes, float)), np.log(np.asarray(errors, float))
    line = stats.linregress(x, y)
    if standard_errors is None:
        margin = stats.t.interval(_CONFIDENCE, len(x) - 2)[1] * line.stderr
    else:
        influence = (x - x.mean()) / (len(x) * x.var())
        spread = np.linalg.norm(influence * np.asarray(standard_errors) / np.asarray(errors))
        margin = stats.norm.interval(_CONFIDENCE)[1] * spread
    return {"slope": line.slope, "low": line.slope - margin, "high": line.slope + margin}
