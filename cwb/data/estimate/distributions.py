"""The choice of which kind of distribution to estimate from checked samples."""

from collections.abc import Sequence

from cwb.data.estimate.densities import estimate_densities, rows_on_grid
from cwb.data.estimate.gridding import Trend
from cwb.data.estimate.observations import Sample
from cwb.data.estimate.options import EstimateOptions
from cwb.data.estimate.quantiles import estimate_quantiles
from cwb.phrases import counted
from cwb.spaces.densities import Densities
from cwb.spaces.quantiles import Quantiles


def estimate(
    samples: Sequence[Sample],
    options: EstimateOptions,
    *,
    names: Sequence[str] | None,
    trend: Trend | None,
    notes: list[str],
) -> tuple[Quantiles | Densities, Sequence[Sample]]:
    """The distributions of clean samples, and what was used of each. Remarks go to `notes`."""
    dimension = samples[0].points.shape[1]
    if names is not None:
        names = (names,) if isinstance(names, str) else tuple(names)
        if len(names) != dimension:
            raise ValueError(
                f"Got {counted(len(names), 'name')} for {counted(dimension, 'column')}."
            )
    shown_names = names or [f"column {axis}" for axis in range(dimension)]
    options.check_bounds(samples, shown_names)

    responses: Quantiles | Densities
    if dimension == 1 and options.grid is None:
        responses = estimate_quantiles(samples, options, names, notes)
    elif options.levels is not None:
        raise ValueError("levels= is for the quantiles of one column; densities take grid=.")
    else:
        samples = rows_on_grid(samples, options, shown_names, notes)
        mass, grid = estimate_densities(samples, options, shown_names, trend, notes)
        responses = Densities(mass, grid, names=names)
    return responses, samples
