"""Each variable's unit and bounds, as a user gives them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from cwb.arrays import as_numbers, is_concrete
from cwb.grid import checked_scale
from cwb.phrases import listed, shown_names
from cwb.predictors.columns import find_column
from cwb.spaces.base import Distributions

# The lower ends of the variables, and then their upper ends.
Bounds = Float[np.ndarray, "2 d"]
_Names = tuple[str, ...] | None
_PerVariable = tuple[float, ...] | None

# Standard deviations that differ by more than this leave the lesser variable no say.
_COMPARABLE = 10


def per_variable(given: Any, option: str, names: _Names, dimension: int) -> Float[np.ndarray, " d"]:
    """A number for each variable, from one for all, a list or a dict. ``None`` becomes NaN."""
    if not is_concrete(given):
        raise TypeError(f"{option} is static: build it with NumPy, or outside jit")
    is_labelled = hasattr(given, "keys") and all(isinstance(name, str) for name in dict(given))
    if isinstance(given, Mapping) or (is_labelled and names):
        if names is None:
            raise ValueError(f"{option}= names its columns, so give names= too.")
        try:
            by_axis = {find_column(name, names): entry for name, entry in given.items()}
        except ValueError as cause:
            raise ValueError(f"{option} names {listed(dict(given))}. {cause}") from None
        given = [by_axis.get(axis) for axis in range(dimension)]
    entries = [given] * dimension if np.ndim(given) == 0 else list(given)
    numbers = as_numbers([np.nan if entry is None else entry for entry in entries], option)
    if numbers.shape != (dimension,) or np.isnan(numbers).sum() > sum(e is None for e in entries):
        raise ValueError(
            f"{option} needs one number, or one for each of {dimension} variables; got {given!r}"
        )
    return numbers


def checked_units(scale: Any, names: _Names, dimension: int) -> _PerVariable:
    """A ``scale``, in order or by name, as a positive number for each variable."""
    if scale is None:
        return None
    units = per_variable(scale, "scale", names, dimension)
    if names and np.isnan(units).any():
        raise ValueError(f"scale= needs a unit for each of {listed(names)}.")
    return checked_scale(units.tolist(), dimension)


def checked_bounds(lower: Any, upper: Any, names: _Names, dimension: int) -> Bounds:
    """The options ``lower`` and ``upper``, with NaN at each end that they say nothing of."""
    options = {"lower": lower, "upper": upper}
    bounds = np.array([per_variable(end, name, names, dimension) for name, end in options.items()])
    if not np.less(*opened(bounds)).all():
        raise ValueError(f"lower must be less than upper, got {lower!r} and {upper!r}")
    return bounds


def opened(bounds: Bounds) -> Bounds:
    """The bounds, with an infinity in place of each NaN."""
    return np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)


def check_same_scale(a: Any, b: Any) -> None:
    """Refuse to compare distributions whose lengths are in different units."""
    if not np.allclose(a.scale or 1.0, b.scale or 1.0, rtol=1e-9, atol=0):
        raise ValueError(f"a and b must have one scale, got {a.scale} and {b.scale}")


def shown_scale(scale: _PerVariable) -> str:
    """The end of a repr."""
    return f", scale={tuple(float(f'{unit:.4g}') for unit in scale)}" if scale else ""


def typical_deviations(covariances: Any) -> np.ndarray:
    """Each variable's standard deviation, averaged over a concrete batch."""
    variances = np.diagonal(np.asarray(covariances, np.float64), axis1=-2, axis2=-1)
    return np.sqrt(abs(variances)).reshape(-1, variances.shape[-1]).mean(axis=0)


def unit_note(y: Distributions, scale: _PerVariable) -> str | None:
    """A sentence if, for want of a ``scale``, one variable decides the distances."""
    if scale:
        return None
    spreads = typical_deviations(y.host_moments()[1])
    spreads = np.where(spreads > 0, spreads, np.nan)
    if not (spreads[:, None] > _COMPARABLE * spreads).any():
        return None
    names = shown_names(y.names, y.dimension, "y")
    wide, narrow = np.nanargmax(spreads), np.nanargmin(spreads)
    return (
        f"The standard deviation of {names[wide]} is {spreads[wide] / spreads[narrow]:,.0f} "
        f"times that of {names[narrow]}, so {names[wide]} decides distances and tests. Give "
        f"{type(y).__name__}(scale=), a unit for each variable."
    )
