"""The options of an estimate, and the bounds and bandwidths that they give for some samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cwb import limits
from cwb.data.estimate.bandwidth import checked_rule
from cwb.data.estimate.observations import Sample
from cwb.data.estimate.support import crowds_zero
from cwb.grid import Grid, checked_scale
from cwb.phrases import counted, listed
from cwb.predictors.columns import find_column
from cwb.spaces.units import per_variable

# For each space, the options that mean something there.
_OPTIONS_OF = {
    "quantiles": ("levels", "lower", "upper", "smoothing", "shrink"),
    "densities": ("grid", "scale", "lower", "upper", "smoothing", "shrink"),
    "gaussians": ("scale",),
    "samples": ("scale", "lower", "upper"),
}
_FLAGS = ("lower", "upper", "smoothing")


@dataclass(frozen=True)
class EstimateOptions:
    """The options that `from_samples` and `from_table` share, as the user gave them."""

    grid: Grid | None = None
    levels: Any = None
    lower: Any = None
    upper: Any = None
    smoothing: Any = None
    shrink: bool = True
    space: str | None = None
    scale: Any = None

    def space_for(self, dimension: int) -> str:
        """The space for this number of columns, having refused whatever does not suit it."""
        space = self.space
        if space is None:
            space = "quantiles" if dimension == 1 and self.grid is None else "densities"
        if not isinstance(space, str) or space not in _OPTIONS_OF:
            raise ValueError(f"space must be one of {listed(_OPTIONS_OF)}; got {space!r}.")
        if space == "quantiles" and dimension > 1:
            raise ValueError(
                f"Quantiles are for one column, but there are {dimension:,}. Fit each by itself, "
                f"or use {limits.WITHOUT_GRID}."
            )
        if space == "densities" and self.levels is not None:
            raise ValueError("levels= is for the quantiles of one column; densities take grid=.")
        for name in self._given():
            if name not in _OPTIONS_OF[space]:
                flag = f" (--{name})" if name in _FLAGS else ""
                takers = " or ".join(each for each in _OPTIONS_OF if name in _OPTIONS_OF[each])
                raise ValueError(
                    f"{name}={flag} has no meaning for {space}. Leave it out, or set space= "
                    f"(--space) to {takers}."
                )
        if self.grid is not None and self.scale is not None:
            raise ValueError("A grid has its own scale: pass grid= or scale=, not both.")
        if self.grid is not None:
            _check_given_grid(self.grid, dimension)
        elif space == "densities":
            limits.check_grid_columns(dimension)
        if space == "samples":
            limits.check_variables(dimension)
        return space

    def check_for_percentiles(self, dimension: int) -> None:
        """Refuse what published quantiles cannot give, since they are not rows to smooth."""
        if dimension > 1 or self.space_for(1) != "quantiles" or self.smoothing is not None:
            raise ValueError(
                "percentile= (--percentile) gives the quantiles of one response, so it takes no "
                "other space=, grid= or smoothing=. Convert the result with its to_* methods."
            )

    def _given(self) -> list[str]:
        """The options that ask for something. Bounds that are all open do not."""
        plain = ("grid", "levels", "smoothing", "scale")
        given = [name for name in plain if getattr(self, name) is not None]
        for name in ("lower", "upper"):
            ends = getattr(self, name)
            ends = list(ends.values()) if isinstance(ends, Mapping) else np.ravel(ends)
            given += [name] * any(end not in (None, -np.inf, np.inf) for end in ends)
        return given + ["shrink"] * (not self.shrink)

    def in_order(self, names: Sequence[str] | None) -> "EstimateOptions":
        """The same, with any bounds or scale that were given by name in the columns' order."""
        ordered: dict[str, Any] = {}
        for option in ("lower", "upper", "scale"):
            if isinstance(by_name := getattr(self, option), Mapping):
                if names is None:
                    raise ValueError(f"{option}= names its columns, so give names= too.")
                entries = {find_column(name, names): each for name, each in by_name.items()}
                if option == "scale" and len(entries) < len(names):
                    raise ValueError(f"scale= needs a unit for each of {listed(names)}.")
                ordered[option] = [entries.get(axis) for axis in range(len(names))]
        return replace(self, **ordered)

    def given_scale(self, dimension: int) -> tuple[float, ...] | None:
        """Each column's unit, if the user gave them."""
        return None if self.scale is None else checked_scale(self.scale, dimension)

    def bandwidths(self, samples: Sequence[Sample]) -> np.ndarray:
        """The kernel's standard deviation for each sample and column."""
        dimension = samples[0].dimension
        if self.smoothing is None:
            # The best bandwidth falls as n^(-1/(d + 4)), more slowly than for one column.
            power = 1 / 5 - 1 / (dimension + 4) if self.shrink else 0
            return np.array([sample.sheather_jones * sample.size**power for sample in samples])
        if isinstance(self.smoothing, str):
            rule = checked_rule(self.smoothing)
            return np.array(
                [each.sheather_jones if rule == "sj" else each.bandwidths(rule) for each in samples]
            )
        widths = per_variable(self.smoothing, "smoothing", np.nan, None, dimension)
        if not (np.isfinite(widths) & (widths >= 0)).all():
            raise ValueError(f"smoothing must be finite and not negative; got {self.smoothing!r}.")
        return np.tile(widths, (len(samples), 1))

    def given_bounds(self, dimension: int, unset: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """Each column's lower and upper bound, with ∓`unset` where the user gave none."""
        return (
            per_variable(self.lower, "lower", -unset, None, dimension),
            per_variable(self.upper, "upper", unset, None, dimension),
        )

    def bounds_with_zero(self, samples: Sequence[Sample]) -> tuple[np.ndarray, np.ndarray]:
        """The bounds given, and zero at an end that was left open where the column stops there."""
        from_above, from_below = crowds_zero(samples)
        lows, highs = self.given_bounds(from_above.size, unset=np.nan)
        return (
            np.where(np.isnan(lows), np.where(from_above, 0.0, -np.inf), lows),
            np.where(np.isnan(highs), np.where(from_below, 0.0, np.inf), highs),
        )

    def check_bounds(self, samples: Sequence[Sample], names: Sequence[str]) -> None:
        """Refuse bounds that conflict with a grid, with each other or with a sample."""
        if self.grid is not None and (self.lower is not None or self.upper is not None):
            raise ValueError(
                "A grid has its own bounds: pass grid=, or lower= and upper=, not both."
            )
        lows, highs = self.given_bounds(len(names))
        if not (lows < highs).all():
            raise ValueError(f"lower must be below upper; got {self.lower!r} and {self.upper!r}.")
        for position, sample in enumerate(samples):
            outside = (sample.points < lows) | (sample.points > highs)
            if outside.any():
                row, axis = np.argwhere(outside)[0]
                raise ValueError(
                    f"Sample {position} has {sample.points[row, axis]:.6g} in {names[axis]}, "
                    f"outside the bounds [{lows[axis]:g}, {highs[axis]:g}]. Widen them, or filter "
                    "the rows."
                )


def _check_given_grid(grid: Grid, dimension: int) -> None:
    """Refuse a grid that does not suit the columns, or is past the limits."""
    if not isinstance(grid, Grid):
        raise ValueError(f"grid must be a cwb.Grid, such as Grid(bounds, shape); got {grid!r}.")
    if grid.ndim != dimension:
        raise ValueError(
            f"The grid is {grid.ndim}-dimensional, for {counted(dimension, 'column')}."
        )
    limits.check_grid(grid.shape, 1)
