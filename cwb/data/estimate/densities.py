"""Kernel estimates of all the samples on one grid."""

from collections.abc import Sequence

import jax
import numpy as np

from cwb.data.estimate import fidelity
from cwb.data.estimate.gridding import Trend, default_grid
from cwb.data.estimate.observations import Sample
from cwb.data.estimate.options import EstimateOptions
from cwb.data.estimate.smoothing import estimate_mass
from cwb.data.estimate.support import Part, find_ties, split_at_atoms
from cwb.grid import Grid

# With fewer rows, sampling noise outweighs the detail that a kernel blurs.
_ROWS_FOR_DETAIL = 100
# The narrowest default kernel in cells, for samples of that size and for smaller ones. A kernel
# under a cell would show the cells, and shrinking makes the extra smoothing cost no variance.
_LEAST_CELLS_FOR_DETAIL = 1.0
_LEAST_CELLS = 1.5
# Rows on a rarer atom than this have no say in the grid's resolution.
_LEAST_PART = 0.05


def estimate_densities(
    samples: Sequence[Sample],
    options: EstimateOptions,
    names: Sequence[str],
    trend: Trend | None,
    notes: list[str],
) -> tuple[np.ndarray, Grid]:
    """Each sample's mass at the grid's points, and that grid."""
    grid, smoothing, shrink = options.grid, options.smoothing, options.shrink
    ties = [find_ties(samples, axis) for axis in range(len(names))]
    # The plain estimate, and a bandwidth given as a number, treat every row alike.
    keeps_atoms = shrink and (smoothing is None or isinstance(smoothing, str))
    groups = [split_at_atoms(each, ties) if keeps_atoms else [(1.0, each)] for each in samples]
    bandwidths = [options.bandwidths([part for _, part in parts]) for parts in groups]
    if grid is None:
        lows, highs = options.bounds_with_zero(samples)
        grid = default_grid(
            samples,
            np.array([widths.max(axis=0) for widths in bandwidths]),
            parts=[part for parts in groups for part in _main_parts(parts)],
            lower=lows,
            upper=highs,
            units=options.given_scale(len(names)),
            shrink=shrink,
            trend=trend,
            names=names,
            notes=notes,
        )

    mass = np.zeros((len(samples), *grid.shape), jax.dtypes.canonicalize_dtype(np.float64))
    faults = []
    for item, sample, parts, widths in zip(mass, samples, groups, bandwidths, strict=True):
        fault = None
        for (share, part), width in zip(parts, widths, strict=True):
            part_mass = _mass(part, width, grid, shrink=shrink, by_default=smoothing is None)
            item += share * part_mass
            if shrink and share >= _LEAST_PART:
                fault = fault or fidelity.quantile_fault(part, part_mass, grid, width, names)
        added = None if shrink else widths[0]
        faults.append(fidelity.moment_fault(sample, item, grid, added, names) or fault)
    fidelity.note_faults(faults, notes)
    fidelity.note_ties(samples, ties, grid, names, notes, keeps_atoms=keeps_atoms)
    return mass, grid


def _main_parts(parts: Sequence[Part]) -> list[Sample]:
    least = min(_LEAST_PART, max(share for share, _ in parts))
    return [part for share, part in parts if share >= least]


def _mass(
    sample: Sample, bandwidths: np.ndarray, grid: Grid, *, shrink: bool, by_default: bool
) -> np.ndarray:
    is_detailed = sample.size >= _ROWS_FOR_DETAIL
    least_cells = _LEAST_CELLS_FOR_DETAIL if is_detailed else _LEAST_CELLS
    # One column can be estimated with a narrower kernel than several, which keeps its skew.
    sharpens = by_default and is_detailed and grid.ndim > 1
    return estimate_mass(
        sample,
        bandwidths,
        grid,
        shrink=shrink,
        least_cells=least_cells if by_default else 0.0,
        marginal_bandwidths=sample.sheather_jones if sharpens else None,
    )
