"""Values that many rows share, which a kernel must not smooth over."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cwb.data.estimate.binning import Tally, tally
from cwb.data.estimate.observations import Sample

# An atom must hold at least this share of one group's rows, or this share of all rows.
_ATOM_IN_A_GROUP = 0.1
_ATOM_OVERALL = 0.05
# A value with this share of the rows marks a column of few values (a lattice). If the data are
# normal, the step between such values is over 0.6 standard deviations.
_COARSE_LATTICE = 0.25


class Ties(NamedTuple):
    """A column's frequent values: its atoms, and any others if it takes only a few values."""

    atoms: np.ndarray
    lattice: np.ndarray


def find_ties(samples: Sequence[Sample], axis: int) -> Ties:
    """Find a column's ties in each group, and in the pooled rows, since groups may be small."""
    # Skip constant groups: their bandwidth is 0, so they are not smoothed anyway.
    varying = [sample for sample in samples if sample.deviation[axis] > 0]
    ties, is_repeated = [Ties(np.empty(0), np.empty(0))], False
    for sample in varying:
        column = sample.tally(axis)
        is_repeated |= column.shares.max() >= _ATOM_OVERALL
        ties.append(_ties(column, sample.size, sample.deviation[axis], _ATOM_IN_A_GROUP))
    if is_repeated:
        counts = np.concatenate([sample.size * sample.shares for sample in varying])
        pooled = tally(np.concatenate([sample.points[:, axis] for sample in varying]), counts)
        deviation = np.median([sample.deviation[axis] for sample in varying])
        ties.append(_ties(pooled, counts.sum(), deviation, _ATOM_OVERALL))
    atoms, lattice = (np.unique(np.concatenate(values)) for values in zip(*ties, strict=True))
    return Ties(atoms, np.setdiff1d(lattice, atoms))


def _ties(column: Tally, size: float, deviation: float, least_share: float) -> Ties:
    values, shares = column
    heavy = np.flatnonzero(shares >= least_share)
    counts, padded = size * shares[heavy], size * np.concatenate([[0, 0], shares, [0, 0]])
    # Compare each count with those of the two values on either side, since rounding alone repeats a
    # value about as often as its neighbours.
    beside = padded[heavy + np.array([[0], [1], [3], [4]])].max(axis=0)
    # Also compare with the third largest count within one standard deviation, since rows that were
    # rounded more coarsely than the rest heap on several nearby values.
    starts, stops = np.searchsorted(values, values[heavy] + [[-deviation], [deviation]])
    for position, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        if stop - start >= 3:
            third = size * np.partition(shares[start:stop], -3)[-3]
            beside[position] = max(beside[position], third)
    # An atom's count is at least 3 times its neighbours', and 3 standard errors above theirs.
    is_atom = (counts >= 3 * beside) & (counts - beside >= 3 * np.sqrt(counts + beside))
    coarse = counts - 2 * np.sqrt(counts) >= _COARSE_LATTICE * size
    return Ties(values[heavy[is_atom]], values[heavy[coarse]])


def split_at_atoms(sample: Sample, ties: Sequence[Ties]) -> list[tuple[float, Sample]]:
    """Split the rows by the atoms that they lie on; return each part's share and its rows."""
    if not any(each.atoms.size for each in ties):
        return [(1.0, sample)]
    pattern = np.zeros(len(sample.points), np.intp)
    for column, each in zip(sample.points.T, ties, strict=True):
        which = np.where(np.isin(column, each.atoms), np.searchsorted(each.atoms, column) + 1, 0)
        pattern = np.unique(pattern * (each.atoms.size + 1) + which, return_inverse=True)[1]
    shares = np.bincount(pattern, sample.shares).tolist()
    return [(share, sample.select(pattern == index)) for index, share in enumerate(shares)]
