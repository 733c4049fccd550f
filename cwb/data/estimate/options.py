"""The options of an estimate: the space that they ask for, and the bandwidths that they give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cwb import limits
from cwb.data.estimate.observations import Sample
from cwb.grid import Grid
from cwb.phrases import counted, listed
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
        """The space to use for this number of columns. Raise if an option does not suit it."""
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
        if self.grid is not None:
            self._check_grid(dimension)
        elif space == "densities":
            what = f"A grid for {dimension:,} columns has at least 8^{dimension} cells,"
            remedy = f"Use {limits.WITHOUT_GRID}, fewer response columns, or Gaussians"
            limits.check_count(8**dimension, limits.MAX_GRID_CELLS, what, remedy)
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

    def _check_grid(self, dimension: int) -> None:
        """Refuse a grid that does not suit the columns or the other options."""
        grid = self.grid
        if not isinstance(grid, Grid):
            raise ValueError(f"grid must be a cwb.Grid, such as Grid(bounds, shape); got {grid!r}.")
        if grid.ndim != dimension:
            raise ValueError(
                f"The grid is {grid.ndim}-dimensional, for {counted(dimension, 'column')}."
            )
        for name in ("scale", "lower", "upper"):
            if getattr(self, name) is not None:
                raise ValueError(
                    f"A grid has its own bounds and scale: pass grid= or {name}=, not both."
                )
        limits.check_grid(grid.shape, 1)

    def _given(self) -> list[str]:
        """The names of the options that the user set. Infinite bounds count as not set."""
        plain = ("grid", "levels", "smoothing", "scale")
        given = [name for name in plain if getattr(self, name) is not None]
        for name in ("lower", "upper"):
            ends = getattr(self, name)
            ends = list(ends.values()) if isinstance(ends, Mapping) else np.ravel(ends)
            given += [name] * any(end not in (None, -np.inf, np.inf) for end in ends)
        return given + ["shrink"] * (not self.shrink)

    def bandwidths(self, samples: Sequence[Sample]) -> np.ndarray:
        """The kernel's standard deviation for each sample and column."""
        dimension = samples[0].dimension
        if self.smoothing is None:
            # The best bandwidth falls as n^(-1/(d + 4)), more slowly than for one column.
            power = 1 / 5 - 1 / (dimension + 4) if self.shrink else 0
            return np.array([sample.sheather_jones * sample.size**power for sample in samples])
        if isinstance(self.smoothing, str):
            return np.array([sample.bandwidths(self.smoothing) for sample in samples])
        widths = per_variable(self.smoothing, "smoothing", None, dimension)
        if not (np.isfinite(widths) & (widths >= 0)).all():
            raise ValueError(f"smoothing must be finite and not negative; got {self.smoothing!r}.")
        return np.tile(widths, (len(samples), 1))
