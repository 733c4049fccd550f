"""From checked samples to distributions in the space that the options ask for."""

from collections.abc import Sequence

import numpy as np

from cwb import limits
from cwb.data.estimate.densities import estimate_densities
from cwb.data.estimate.gridding import Trend
from cwb.data.estimate.observations import Sample
from cwb.data.estimate.options import EstimateOptions
from cwb.data.estimate.quantiles import estimate_quantiles
from cwb.data.estimate.scaling import gridless_scale
from cwb.data.estimate.trimming import without_outliers, without_rows_off_grid
from cwb.spaces.base import checked_names
from cwb.spaces.densities import Densities
from cwb.spaces.gaussians import Gaussians
from cwb.spaces.quantiles import Quantiles
from cwb.spaces.samples import Samples

Estimates = Quantiles | Densities | Gaussians | Samples


def estimate(
    samples: list[Sample],
    options: EstimateOptions,
    *,
    names: Sequence[str] | None,
    trend: Trend | None,
    notes: list[str],
) -> tuple[Estimates, list[Sample]]:
    """The distributions of clean samples, and what was used of each. Remarks go to `notes`."""
    count, dimension = len(samples), samples[0].dimension
    names = checked_names(names, dimension)
    shown_names = names or [f"column {axis}" for axis in range(dimension)]
    space, options = options.space_for(dimension), options.in_order(names)
    options.check_bounds(samples, shown_names)
    y: Estimates
    if space == "quantiles":
        y = estimate_quantiles(samples, options, names, notes)
    elif space == "densities":
        if options.grid is None:
            lows, highs = options.given_bounds(dimension)
            samples = without_outliers(samples, np.isfinite(highs - lows), shown_names, notes)
        else:
            limits.check_grid(options.grid.shape, count)
            samples = without_rows_off_grid(samples, options.grid, notes)
        y = Densities(*estimate_densities(samples, options, shown_names, trend, notes), names=names)
    elif space == "gaussians":
        what = f"{count:,} Gaussians of {dimension:,} columns"
        limits.check_memory(count * dimension**2, what, f"{limits.FEWER_GROUPS}, or fewer columns")
        means, covariances = [each.mean for each in samples], [each.covariance for each in samples]
        scale = gridless_scale(samples, options.given_scale(dimension), shown_names, notes)
        y = Gaussians(means, covariances, scale=scale, names=names)
    else:
        # Each point has a mass too.
        limits.check_padding([len(each.points) for each in samples], dimension + 1)
        is_weighted = any(each.weights is not None for each in samples)
        lower, upper = options.bounds_with_zero(samples)
        y = Samples(
            [each.points for each in samples],
            [each.shares for each in samples] if is_weighted else None,
            scale=gridless_scale(samples, options.given_scale(dimension), shown_names, notes),
            lower=lower,
            upper=upper,
            names=names,
        )
    return y.sampled([each.size for each in samples]), samples
