"""The choice of which kind of distribution to estimate from checked samples."""

from collections.abc import Callable, Sequence

from cwb.data.estimate.densities import estimate_densities, rows_on_grid
from cwb.data.estimate.gridding import Trend
from cwb.data.estimate.gridless import estimate_gaussians, estimate_samples
from cwb.data.estimate.observations import Sample, column_names
from cwb.data.estimate.options import EstimateOptions
from cwb.data.estimate.quantiles import estimate_quantiles
from cwb.phrases import counted
from cwb.spaces.densities import Densities
from cwb.spaces.gaussians import Gaussians
from cwb.spaces.quantiles import Quantiles
from cwb.spaces.samples import Samples

Estimates = Quantiles | Densities | Gaussians | Samples

_FROM_ALL_ROWS: dict[str, Callable[..., Estimates]] = {
    "quantiles": estimate_quantiles,
    "gaussians": estimate_gaussians,
    "samples": estimate_samples,
}


def estimate(
    samples: Sequence[Sample],
    options: EstimateOptions,
    *,
    names: Sequence[str] | None,
    trend: Trend | None,
    notes: list[str],
) -> tuple[Estimates, Sequence[Sample]]:
    """The distributions of clean samples, and what was used of each. Remarks go to `notes`."""
    dimension = samples[0].dimension
    if names is not None:
        names = (names,) if isinstance(names, str) else tuple(names)
        if len(names) != dimension:
            raise ValueError(
                f"Got {counted(len(names), 'name')} for {counted(dimension, 'column')}."
            )
    space, shown_names = options.space_for(dimension), column_names(names, dimension)
    options = options.in_order(names)
    options.check_bounds(samples, shown_names)
    if space in _FROM_ALL_ROWS:
        y = _FROM_ALL_ROWS[space](samples, options, names, notes)
    else:
        samples = rows_on_grid(samples, options, shown_names, notes)
        y = Densities(*estimate_densities(samples, options, shown_names, trend, notes), names=names)
    return y.sampled([sample.size for sample in samples]), samples
