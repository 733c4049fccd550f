"""The static choices of a barycenter's solve: its grids, and which of them are worth having."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from cwb.transport.levels import (
    CHECK_SPACING,
    COARSE_SPACING,
    SMALL_PROBLEM,
    Axes,
    Blur,
    Level,
    coarsen,
)
from cwb.transport.window import PADDING, STRETCH


class Levels(NamedTuple):
    """The working grids of a solve, of which the first two may be absent."""

    coarse: Level | None
    check: Level | None
    full: Level


@dataclasses.dataclass(frozen=True)
class Plan:
    """The choices that do not depend on masses or weights, in the responses' scaled units.

    Attributes:
        axes: The responses' grid.
        target: The grid of the answer, and ``mask`` its domain.
        open_space: Solve on a window that follows the mass, rather than on the target. Its
            points continue the responses' grid.
        strict: Hold every plan to the tolerance, and end on the responses' own grid.
        thinned: Keep the window's points a blur apart, which is enough for positive weights.
    """

    axes: Axes
    target: Axes
    mask: np.ndarray | None
    blur: Blur
    tol: float
    max_iterations: int
    open_space: bool
    strict: bool = False
    thinned: bool = False

    @property
    def window(self) -> Axes:
        """Points from 0 with the responses' spacing, enough for the larger grid and a margin."""
        window = []
        for source, target in zip(self.axes, self.target, strict=True):
            extent, step = max(np.ptp(source), np.ptp(target)), source[1] - source[0]
            # A traced blur is a default one, which cannot be larger than this.
            blur = self.blur.least if self.blur.static else max(1.5 * self.blur.least, extent / 48)
            window.append(step * np.arange(math.ceil((extent + 2 * PADDING * blur) / step) + 2))
        return tuple(window)

    def level(self, spacing: float | None) -> Level:
        """The working grid whose points are ``spacing`` blurs apart; for ``None``, the finest."""
        # A wide blur does not make the responses smooth, so some points are always kept.
        finest = min(np.ptp(x) for x in self.axes) / (40 if len(self.axes) <= 2 else 20)
        step = min(self.blur.least, finest) * (spacing or CHECK_SPACING)
        columns = coarsen(self.axes, step) if spacing else self.axes
        if not self.open_space:
            return Level(coarsen(self.target, step) if spacing else self.target, columns)
        rows = self.window
        if spacing or self.thinned:
            rows = tuple(
                np.linspace(0, z[-1], min(len(z), math.ceil(z[-1] / step) + 1)) for z in rows
            )
        # At its widest, since the kernel's blocks must be safe for that.
        return Level(tuple(STRETCH * z for z in rows), columns)

    def levels(self, count: int) -> Levels:
        """The working grids that are worth their compilation for ``count`` responses."""
        coarse, check, full = map(self.level, (COARSE_SPACING, CHECK_SPACING, None))
        worthwhile = count * full.size > SMALL_PROBLEM and coarse.size < 0.6 * full.size
        if not (worthwhile and self.blur.static and self.max_iterations > 4):
            return Levels(None, None, full)
        # A check means something only on points that differ from those that it checks.
        distinct = all(
            len(a) < len(b) or len(a) == len(c)
            for side in range(2)
            for a, b, c in zip(coarse[side], check[side], full[side], strict=True)
        )
        checks = distinct and check.size < 0.7 * full.size and not self.strict
        return Levels(coarse, check if checks else None, full)
