"""Each variable's unit and bounds, as a user gives them, and the warnings about them."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwb.arrays import COARSEST, as_numbers, is_concrete, rounding_of
from cwb.data.notes import DataWarning
from cwb.grid import checked_scale
from cwb.phrases import listed, shown_names
from cwb.predictors.columns import find_column
from cwb.spaces.base import Distributions
from cwb.warnings import warn_caller

# The lower ends of the variables, and then their upper ends.
Bounds = Float[np.ndarray, "2 d"]
_Names = tuple[str, ...] | None
_PerVariable = tuple[float, ...] | None

# Standard deviations that differ by more than this leave the lesser variable no say.
_COMPARABLE = 10


class Scaled(Distributions):
    """Distributions whose transport measures each variable in a unit of its own."""

    scale: _PerVariable = eqx.field(static=True, default=None, kw_only=True)

    @property
    def scale_or_ones(self) -> Float[np.ndarray, " d"]:
        """The unit of length of each variable."""
        return np.array(self.scale or (1.0,) * self.dimension)

    @property
    def embeds_exactly(self) -> bool:
        return self.dimension == 1

    def comparison_options(self, other: Self, blur: float | None) -> dict[str, float | None]:
        if not np.allclose(self.scale_or_ones, other.scale_or_ones, rtol=1e-9, atol=0):
            raise ValueError(f"a and b must have one scale, got {self.scale} and {other.scale}")
        return super().comparison_options(other, blur)

    def unit_note(self) -> str | None:
        spreads = typical_deviations(self.covariance())
        spreads = np.where(spreads > 0, spreads, np.nan)
        if self.scale or not (spreads[:, None] > _COMPARABLE * spreads).any():
            return None
        names = shown_names(self.names, self.dimension, "y")
        wide, narrow = np.nanargmax(spreads), np.nanargmin(spreads)
        return (
            f"The standard deviation of {names[wide]} is {spreads[wide] / spreads[narrow]:,.0f} "
            f"times that of {names[narrow]}, so {names[wide]} decides distances and tests. Give "
            f"{type(self).__name__}(scale=), a unit for each variable."
        )

    def _repr(self, detail: str) -> str:
        scale = self.scale and tuple(float(f"{unit:.4g}") for unit in self.scale)
        return super()._repr(f"{detail}, scale={scale}" if scale else detail)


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


def typical_deviations(covariances: Any) -> np.ndarray:
    """Each variable's standard deviation, averaged over a concrete batch."""
    variances = np.diagonal(np.asarray(covariances, np.float64), axis1=-2, axis2=-1)
    return np.sqrt(abs(variances)).reshape(-1, variances.shape[-1]).mean(axis=0)


def warn_of_lost_digits(
    values: Float[np.ndarray, "k d"], spreads: Float[np.ndarray, " d"], names: _Names
) -> None:
    """Warn if a variable's rounding in float32 is a real share of its spread."""
    if jnp.result_type(float) != np.float32:
        return
    # A bound on the rounding spares ordinary data several copies of themselves.
    largest = np.maximum(values.max(axis=0), -values.min(axis=0))
    if (np.finfo(np.float32).eps * largest <= COARSEST * spreads).all():
        return
    rounding = rounding_of(values).mean(axis=0)
    # Below this, the spread is itself the rounding of float64.
    real = spreads > 1e-7 * rounding
    for j in np.flatnonzero(real & (rounding > COARSEST * spreads))[:1]:
        warn_caller(
            f"Values of {shown_names(names, len(spreads), 'y')[j]} near {values[:, j].mean():.6g} "
            f"with a spread of {spreads[j]:.3g} lose digits in floating point. Subtract a round "
            "number from them, or enable jax_enable_x64.",
            DataWarning,
        )
