"""Natural cubic splines, with the span of R's ``ns``."""

import numpy as np

from cwb.arrays import AnyArray, is_concrete, namespace
from cwb.predictors.formulas.bases import Basis, has_distinct, mean
from cwb.predictors.formulas.calls import Call
from cwb.predictors.formulas.values import Values, nan_unless


class Splines(Basis):
    """Knots at the data's ends and evenly spaced quantiles; linear beyond the ends."""

    knots: AnyArray
    centre: AnyArray

    @classmethod
    def of(cls, values: Values, call: Call) -> "Splines":
        df, ordered = int(call.settings[0]), values.xp.sort(values.deviations)
        enough = has_distinct(values, df + 1, call)
        knots = _quantiles(ordered, df)
        apart = _are_apart(knots)
        if is_concrete(apart) and not apart:
            fewer = next(k for k in range(df - 1, 0, -1) if _are_apart(_quantiles(ordered, k)))
            tied = values.offset + knots[np.diff(knots).argmin()]
            raise ValueError(
                f"{call} has two knots at {tied:.6g}, since so many values of {call.argument} are "
                f"tied there. Write {Call('spline', call.argument, (fewer,))}, or use poly()."
            )
        knots = nan_unless(enough & apart, knots)
        return cls(knots, mean(_natural(values.deviations, knots)))

    def columns(self, values: Values, reduced: bool) -> AnyArray:
        columns = _natural(values.deviations, self.knots)
        return columns - self.centre if reduced else columns

    def depends_on_data(self, reduced: bool) -> bool:
        return len(self.knots) > 2 or not reduced


def _quantiles(ordered: AnyArray, pieces: int) -> AnyArray:
    """Evenly spaced quantiles. Their ranks are found in integers, so that ties stay exact."""
    below, rest = np.divmod(np.arange(pieces + 1) * (len(ordered) - 1), pieces)
    return ordered[below] + rest / pieces * (ordered[below + (rest > 0)] - ordered[below])


def _are_apart(knots: AnyArray) -> AnyArray:
    return (knots[1:] > knots[:-1]).all()


def _natural(x: AnyArray, knots: AnyArray) -> AnyArray:
    """A basis of the natural splines that vanish at the first knot.

    It is made of B-splines, since truncated powers cancel too much for float32.
    """
    xp, x = namespace(x, knots), x[..., None]
    if len(knots) == 2:
        return (x - knots[0]) / (knots[1] - knots[0])
    # Not `clip`, which halves the derivative at the ends.
    inside = xp.where(x < knots[0], knots[0], xp.where(x > knots[-1], knots[-1], x))
    splines = _cubic_b_splines(inside, knots)
    # Beyond an end, the two outermost B-splines go on along their tangents.
    low = xp.where(x < knots[0], 3 * (x - knots[0]) / (knots[1] - knots[0]), 0)
    high = xp.where(x > knots[-1], 3 * (x - knots[-1]) / (knots[-1] - knots[-2]), 0)
    second, last_but_one = splines[..., 1:2] + low, splines[..., -2:-1] - high
    # For zero curvature at each end, share the second B-spline there between its neighbours.
    left = (knots[1] - knots[0]) / ((knots[1] - knots[0]) + (knots[2] - knots[0]))
    right = (knots[-1] - knots[-2]) / ((knots[-1] - knots[-2]) + (knots[-1] - knots[-3]))
    place = np.arange(len(knots) - 2)
    inner = splines[..., 2:-2] + left * second * (place == 0)
    inner = inner + right * last_but_one * (place == place[-1])
    return xp.concatenate([inner, splines[..., -1:] + high + (1 - right) * last_but_one], axis=-1)


def _cubic_b_splines(x: AnyArray, knots: AnyArray) -> AnyArray:
    """Cox and de Boor's recurrence, for ``x`` of shape ``(..., 1)`` within the knots."""
    xp, pieces = namespace(x, knots), len(knots) - 1
    piece = (x >= knots[1:-1]).sum(axis=-1, keepdims=True)
    splines, zero = xp.where(piece == np.arange(pieces), 1.0, 0.0), xp.zeros_like(x)
    for degree in (1, 2, 3):
        ends = np.arange(1, pieces + degree)
        start, end = knots[np.maximum(ends - degree, 0)], knots[np.minimum(ends, pieces)]
        rising = splines * ((x - start) / (end - start))
        splines = xp.concatenate([splines - rising, zero], -1) + xp.concatenate([zero, rising], -1)
    return splines
