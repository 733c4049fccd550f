"""What a kernel must not smooth over: a bound at zero, and atoms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from cwb.data.estimate.bandwidth import tally
from cwb.data.estimate.observations import Sample

# If a smaller share of the rows is expected beyond zero, the tail just happens to end near zero.
_NOTICED_SHARE = 0.002
# The least share of one group's rows, and of all rows, that makes a repeated value an atom.
_ATOM_IN_A_GROUP = 0.1
_ATOM_OVERALL = 0.05
# With this share on one value of a lattice, its step is over 0.6 standard deviations.
_COARSE_LATTICE = 0.25

# Rows that are smoothed together, with their share of the group.
Part = tuple[float, Sample]


def crowds_zero(samples: Sequence[Sample]) -> tuple[np.ndarray, np.ndarray]:
    """For each column, whether zero is its lower bound, and whether zero is its upper bound.

    Zero is a bound if no row lies beyond it, although normal groups would have put two rows there
    or a kernel would put one, and those are a noticeable share of all the rows.
    """
    least = np.min([sample.ends[0] for sample in samples], axis=0)
    most = np.max([sample.ends[1] for sample in samples], axis=0)
    noticed = _NOTICED_SHARE * sum(sample.size for sample in samples)
    crowded = np.zeros(least.size, bool)
    for axis in np.flatnonzero((least >= 0) | (most <= 0)):
        by_normal = by_kernel = 0.0
        for sample in samples:
            deviation, size = sample.deviation[axis], sample.size
            if deviation > 0:
                distances = np.abs(sample.points[:, axis]) / (deviation * size**-0.2)
                near = distances < 6
                by_kernel += size * sample.shares[near] @ ndtr(-distances[near])
                by_normal += size * ndtr(-abs(sample.mean[axis]) / deviation)
        crowded[axis] = by_normal >= max(2, noticed) or by_kernel >= max(1, noticed)
    return crowded & (least >= 0), crowded & (most <= 0)


@dataclass(frozen=True)
class Ties:
    """A column's heavy values: its atoms, and the others if it takes only a few values."""

    atoms: np.ndarray
    lattice: np.ndarray


def find_ties(samples: Sequence[Sample], axis: int) -> Ties:
    """Look in each group, and in all together, since small groups prove little alone."""
    # A group that is constant keeps its place without help.
    varying = [sample for sample in samples if sample.deviation[axis] > 0]
    ties, repeated = [Ties(np.empty(0), np.empty(0))], False
    for sample in varying:
        values, shares = tally(sample.points[:, axis], sample.weights)
        repeated |= shares.max() >= _ATOM_OVERALL
        ties.append(_ties(values, shares, sample.size, sample.deviation[axis], _ATOM_IN_A_GROUP))
    if repeated:
        counts = np.concatenate([sample.size * sample.shares for sample in varying])
        pooled = tally(np.concatenate([sample.points[:, axis] for sample in varying]), counts)
        deviation = np.median([sample.deviation[axis] for sample in varying])
        ties.append(_ties(*pooled, counts.sum(), deviation, _ATOM_OVERALL))
    atoms = np.unique(np.concatenate([each.atoms for each in ties]))
    return Ties(atoms, np.setdiff1d(np.concatenate([each.lattice for each in ties]), atoms))


def _ties(
    values: np.ndarray, shares: np.ndarray, size: float, deviation: float, least: float
) -> Ties:
    heavy = np.flatnonzero(shares >= least)
    counts, padded = size * shares[heavy], size * np.concatenate([[0, 0], shares, [0, 0]])
    # Rounding ties every value about as often as its neighbours.
    beside = padded[heavy + np.array([[0], [1], [3], [4]])].max(axis=0)
    # Rows that were rounded more coarsely than the rest heap on several values close by.
    starts, stops = np.searchsorted(values, values[heavy] + [[-deviation], [deviation]])
    for position, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        if stop - start >= 3:
            third = size * np.partition(shares[start:stop], -3)[-3]
            beside[position] = max(beside[position], third)
    # An atom is three times as frequent as such neighbours, and three standard errors more so.
    is_atom = (counts >= 3 * beside) & (counts - beside >= 3 * np.sqrt(counts + beside))
    coarse = counts - 2 * np.sqrt(counts) >= _COARSE_LATTICE * size
    return Ties(values[heavy[is_atom]], values[heavy[coarse]])


def split_at_atoms(sample: Sample, ties: Sequence[Ties]) -> list[Part]:
    """Part the rows by the atoms that they lie on. A part has no spread across its atoms."""
    if not any(each.atoms.size for each in ties):
        return [(1.0, sample)]
    pattern = np.zeros(len(sample.points), np.intp)
    for column, each in zip(sample.points.T, ties, strict=True):
        which = np.where(np.isin(column, each.atoms), np.searchsorted(each.atoms, column) + 1, 0)
        pattern = np.unique(pattern * (each.atoms.size + 1) + which, return_inverse=True)[1]
    shares = np.bincount(pattern, sample.shares).tolist()
    return [(share, sample.select(pattern == index)) for index, share in enumerate(shares)]
