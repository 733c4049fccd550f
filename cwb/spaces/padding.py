"""Padding: samples with points of no mass, and batches with responses of no weight."""

from typing import Any

import jax
import numpy as np

from cwb import limits
from cwb.arrays import (
    AnyArray,
    as_numbers,
    capacity,
    is_eager,
    namespace,
    padded_size,
    refuse,
    to_device,
)
from cwb.transport.points.clouds import heaviest

# Twice this many numbers take less time to embed than to compile for.
_SMALL = 2**18


def aligned_by_name(samples: list[Any]) -> tuple[list[Any], tuple[str, ...] | None]:
    """Put data frames' columns in the first one's order, and return its names."""
    if not samples or not all(hasattr(sample, "columns") for sample in samples):
        name = getattr(samples[0], "name", None) if samples else None
        shared = name and all(getattr(sample, "name", None) == name for sample in samples)
        return samples, (name,) if shared and isinstance(name, str) else None
    columns = list(samples[0].columns)
    for position, sample in enumerate(samples):
        if set(sample.columns) != set(columns):
            raise ValueError(
                f"Sample {position} has columns {list(sample.columns)}, not {columns}."
            )
    return [sample[columns] for sample in samples], tuple(map(str, columns))


def checked_points(points: Any, mass: Any) -> tuple[AnyArray, AnyArray | None]:
    """A user's points as ``(..., m, d)`` with finite padding, and their masses if they have any."""
    if _is_ragged(points):
        points, mass = _joined(points, mass)
    points = as_numbers(points, "points")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim < 2 or not points.size:
        raise ValueError(f"points must have shape (..., m, d) and not be empty, got {points.shape}")
    if mass is None:
        return points, None
    mass, xp = as_numbers(mass, "mass"), namespace(points, mass)
    if not mass.ndim or mass.shape != points.shape[-1 - mass.ndim : -1]:
        raise ValueError(
            f"mass must have shape {points.shape[:-1]} for points of shape {points.shape}, got "
            f"{mass.shape}. Points of one variable have shape (..., m, 1)"
        )
    mass = namespace(mass).broadcast_to(mass, points.shape[:-1])
    is_blank = (mass[..., None] == 0) & ~xp.isfinite(points)
    return xp.where(is_blank, heaviest(points, mass), points), mass


def at_capacity(*arrays: AnyArray) -> tuple[AnyArray, ...]:
    """The arrays of a batch with the last response repeated, and then the equal weights.

    The repeats have no weight. With them, batches of about one size share a compiled program.
    """
    count, entries = len(arrays[0]), sum(array.size for array in arrays)
    size = capacity(count, 256 * entries // count) if entries <= _SMALL else padded_size(count)
    size = size if is_eager(arrays) else count
    weights = (np.arange(size) < count) / count
    return *(lengthened(array, size, 0, "edge") for array in arrays), weights


def cropped(rows: jax.Array, count: int) -> jax.Array:
    """The rows that belong to the ``count`` responses given to `at_capacity`."""
    return rows if len(rows) == count else to_device(np.asarray(rows)[:count])


def lengthened(array: AnyArray, size: int, axis: int, mode: str = "constant") -> AnyArray:
    """``array``, padded at the end of one axis to this ``size``."""
    widths = np.zeros((array.ndim, 2), int)
    widths[axis, 1] = size - array.shape[axis]
    return namespace(array).pad(array, widths, mode=mode)


def _is_ragged(points: Any) -> bool:
    is_list = isinstance(points, list | tuple) and all(hasattr(row, "__len__") for row in points)
    return is_list and len({len(sample) for sample in points}) > 1


def _joined(samples: Any, masses: Any) -> tuple[AnyArray, AnyArray]:
    samples = [as_numbers(sample, "points") for sample in samples]
    refuse([not len(sample) for sample in samples], "is empty", "sample")
    samples = [sample[:, None] if sample.ndim == 1 else sample for sample in samples]
    refuse(
        [sample.ndim != 2 or sample.shape[1] != samples[0].shape[1] for sample in samples],
        f"does not have shape (rows, {samples[0].shape[-1]})",
        "sample",
    )
    _check_padding([len(sample) for sample in samples], samples[0].shape[1])
    masses = [np.ones(len(sample)) for sample in samples] if masses is None else masses
    masses = [as_numbers(mass, "mass") for mass in masses]
    if [mass.shape for mass in masses] != [sample.shape[:1] for sample in samples]:
        raise ValueError("mass must hold one array for each sample, with one entry for each row")
    size = max(map(len, samples))
    points = [lengthened(sample, size, 0, "edge") for sample in samples]
    masses = [lengthened(mass, size, 0) for mass in masses]
    return namespace(points).stack(points), namespace(masses).stack(masses)


def _check_padding(sizes: list[int], dimension: int) -> None:
    """Refuse samples of these sizes if, padded to the largest, they would not fit in memory."""
    values_per_row = len(sizes) * (dimension + 1)  # Each point has a mass too.
    most_rows = limits.MAX_MEMORY_BYTES // (limits.BYTES_PER_VALUE * values_per_row)
    remedy = (
        f"Each is padded to the {max(sizes):,} rows of the largest, and the median has "
        f"{np.median(sizes):,.0f}. Draw at most {most_rows:,} rows at random from each, make fewer "
        'groups, or use space="gaussians" (--space gaussians)'
    )
    limits.check_memory(max(sizes) * values_per_row, f"{len(sizes):,} samples", remedy)
