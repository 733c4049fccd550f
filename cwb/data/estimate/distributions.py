"""From checked samples to distributions in the space that the options ask for."""

from collections.abc import Sequence

from cwb import limits
from cwb.data.estimate.columns import Columns, pooled_ends, range_lengths
from cwb.data.estimate.densities import estimate_densities
from cwb.data.estimate.gridding import Trend
from cwb.data.estimate.observations import Sample
from cwb.data.estimate.options import EstimateOptions
from cwb.data.estimate.quantiles import estimate_quantiles
from cwb.data.estimate.trimming import without_outliers, without_rows_off_grid
from cwb.data.estimate.weighting import with_plausible_counts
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
    space, names = options.space_for(dimension), checked_names(names, dimension)
    samples, columns = with_plausible_counts(samples), Columns.of(samples, options, names)
    y: Estimates
    if space == "quantiles":
        y = estimate_quantiles(samples, options, columns, names, notes)
    elif space == "densities":
        if options.grid is None:
            samples = without_outliers(samples, columns, notes)
        else:
            limits.check_grid(options.grid.shape, count)
            samples = without_rows_off_grid(samples, options.grid, notes)
        y = Densities(*estimate_densities(samples, options, columns, trend, notes), names=names)
    else:
        _, scale = columns.spreads_and_scale(samples, range_lengths(*pooled_ends(samples)), notes)
        if space == "gaussians":
            what = f"{count:,} Gaussians of {dimension:,} columns"
            remedy = f"{limits.FEWER_GROUPS}, or fewer columns"
            limits.check_memory(count * dimension**2, what, remedy)
            means = [each.mean for each in samples]
            y = Gaussians(means, [each.covariance for each in samples], scale=scale, names=names)
        else:
            is_weighted = any(each.weights is not None for each in samples)
            mass = [each.shares for each in samples] if is_weighted else None
            points, (lower, upper) = [each.points for each in samples], columns.support(samples)
            y = Samples(points, mass, scale=scale, lower=lower, upper=upper, names=names)
    return y.sampled([each.size for each in samples]), samples
