"""Each variable's unit and bounds, as a user gives them."""

from typing import Any

import numpy as np

from cwb.arrays import as_numbers, is_concrete
from cwb.grid import checked_scale
from cwb.phrases import shown_names
from cwb.spaces.base import Distributions

_Names = tuple[str, ...] | None
_PerVariable = tuple[float, ...] | None

# Standard deviations that differ by more than this leave the lesser variable no say.
_COMPARABLE = 10


def checked_units(scale: Any, names: _Names, dimension: int) -> _PerVariable:
    """A ``scale``, in order or by name, as a positive number for each variable."""
    if not is_concrete(scale):
        raise TypeError("scale is static: build it with NumPy, or outside jit")
    if _is_by_name(scale):
        if set(dict(scale)) != set(names or ()):
            raise ValueError(f"scale names {list(dict(scale))}, but names is {names}")
        scale = [scale[name] for name in names or ()]
    return None if scale is None else checked_scale(scale, dimension)


def checked_bounds(
    lower: Any, upper: Any, names: _Names, dimension: int
) -> tuple[_PerVariable, _PerVariable]:
    """Each end as a number for each variable, or ``None`` if it is open for all."""
    low = per_variable(lower, "lower", -np.inf, names, dimension)
    high = per_variable(upper, "upper", np.inf, names, dimension)
    if not (low < high).all():
        raise ValueError(f"lower must be less than upper, got {lower!r} and {upper!r}")
    first, second = (None if np.isinf(end).all() else tuple(end.tolist()) for end in (low, high))
    return first, second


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


def _is_by_name(option: Any) -> bool:
    return hasattr(option, "keys") and all(isinstance(name, str) for name in dict(option))


def per_variable(
    given: Any, option: str, unset: float, names: _Names, dimension: int
) -> np.ndarray:
    """A number for each variable from one for all, a list or a dict; ``unset`` for ``None``."""
    if not is_concrete(given):
        raise TypeError(f"{option} is static: build it with NumPy, or outside jit")
    if _is_by_name(given):
        if not set(dict(given)) <= set(names or ()):
            raise ValueError(f"{option} names {list(dict(given))}, but names is {names}")
        given = [given.get(name) for name in names or ()]
    entries = [given] * dimension if np.ndim(given) == 0 else list(given)
    ends = as_numbers([unset if entry is None else entry for entry in entries], option)
    if ends.shape != (dimension,):
        raise ValueError(f"{option} needs one number, or one for each of {dimension} variables")
    return ends
