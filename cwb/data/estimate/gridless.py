"""The spaces that take any number of columns: the rows themselves, and their Gaussians."""

from collections.abc import Sequence

import numpy as np

from cwb import limits
from cwb.data.estimate.observations import Sample, column_names
from cwb.data.estimate.options import EstimateOptions
from cwb.data.estimate.scaling import automatic_scale, column_spreads, is_constant
from cwb.spaces.gaussians import Gaussians
from cwb.spaces.samples import Samples


def estimate_samples(
    samples: Sequence[Sample],
    options: EstimateOptions,
    names: Sequence[str] | None,
    notes: list[str],
) -> Samples:
    """The rows as they are, with their weights as masses."""
    limits.check_padding([len(sample.points) for sample in samples], samples[0].dimension)
    is_weighted = any(sample.weights is not None for sample in samples)
    lower, upper = options.bounds_with_zero(samples)
    return Samples(
        [sample.points for sample in samples],
        [sample.shares for sample in samples] if is_weighted else None,
        scale=_scale(samples, options, names, notes),
        lower=lower,
        upper=upper,
        names=names,
    )


def estimate_gaussians(
    samples: Sequence[Sample],
    options: EstimateOptions,
    names: Sequence[str] | None,
    notes: list[str],
) -> Gaussians:
    """The Gaussians with the rows' means and covariances."""
    dimension = samples[0].dimension
    support = f"Gaussians of {dimension:,} columns"
    limits.check_memory(len(samples), dimension**2, support, "fewer columns")
    return Gaussians(
        np.array([sample.mean for sample in samples]),
        np.array([sample.covariance for sample in samples]),
        scale=_scale(samples, options, names, notes),
        names=names,
    )


def _scale(
    samples: Sequence[Sample],
    options: EstimateOptions,
    names: Sequence[str] | None,
    notes: list[str],
) -> tuple[float, ...] | None:
    names = column_names(names, samples[0].dimension)
    ends = np.concatenate([sample.ends for sample in samples])
    low, high = ends.min(axis=0), ends.max(axis=0)
    spreads = column_spreads(samples, np.where(is_constant(low, high), 0, high - low), names, notes)
    return options.given_scale(len(names)) or automatic_scale(spreads, names, notes)
