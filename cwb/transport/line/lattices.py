"""The evenly spaced values of a count or a rating, and rounding moved observations back to them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_numbers, epsilon, namespace

# In steps: how far rounding may have moved a value, and how near most must lie to their median.
# On a finer lattice each value has under about 5%, and the variable passes for continuous.
_SLACK, _NEAR = 0.01, 5
_AROUND = np.arange(-256, 257)


class Lattice(NamedTuple):
    """A variable's values.

    Attributes:
        step: The gap between them, or 0 if the variable is continuous.
        middle: Those in the middle, to the last digit, which sums of steps such as 0.1 would miss.
    """

    step: Float[AnyArray, ""]
    middle: Float[AnyArray, " around"]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, rows: Float[AnyArray, "n m"], seen: AnyArray = None) -> "Lattice":
        """From quantile functions, and the values ``seen`` (NaN for none), or else their ties."""
        xp = namespace(rows, seen)
        rows, seen = (rows, seen) if xp is np else jax.lax.stop_gradient((rows, seen))
        rows = as_numbers(rows, "y")
        if seen is None:
            seen = xp.where(rows == xp.roll(rows, 1, axis=1), rows, np.nan)
        seen = xp.sort(as_numbers(seen, "y").ravel())
        gaps, last = xp.diff(seen, append=np.inf), xp.isfinite(seen).sum() - 1
        least = xp.where(gaps > 16 * epsilon() * abs(seen), gaps, np.inf).min()
        span, origin = seen[last] - seen[0], seen[last // 2]
        step = span / xp.round(span / least)
        steps, of_seen = (rows - origin) / step, (seen - origin) / step
        is_lattice = ~(abs(of_seen - of_seen.round()) > _SLACK).any()
        # A cell that spans a jump lies between two values, but is alone there.
        is_lattice &= (xp.ceil(steps[:, :-1] - _SLACK) <= steps[:, 1:] + _SLACK).all()
        distances = abs(steps - steps[:, steps.shape[1] // 2, None])
        is_coarse = (distances > _SLACK).sum() > 2 * (distances > _NEAR + _SLACK).sum()
        sums = origin + step * _AROUND
        nearest = seen[xp.searchsorted(seen, sums - _SLACK * step).clip(0, last)]
        middle = xp.where(abs(nearest - sums) <= _SLACK * step, nearest, sums)
        return cls(*(xp.where(is_lattice & is_coarse, each, 0) for each in (step, middle)))

    def rounded(self, values: Array) -> Array:
        """The nearest values. They keep the derivative of the ``values``, which suits moments."""
        fixed = jax.lax.stop_gradient(values)
        steps = jnp.round(self._steps(fixed))
        inner = jnp.nan_to_num(steps).clip(_AROUND[0], _AROUND[-1])
        nearest = self.middle[inner.astype(int) - _AROUND[0]] + (steps - inner) * self.step
        return jnp.where(self.step > 0, nearest + (values - fixed), values)

    def rounded_cells(self, values: Float[Array, "k m"]) -> Float[Array, "k m"]:
        """The same for quantile functions, in which a cell that spans a jump keeps its mean."""
        nearest, floors = self.rounded(values), jnp.floor(self._steps(values))
        is_off = abs(values - nearest) > _SLACK * self.step
        is_pair = (floors[:, 1:] == floors[:, :-1]) & is_off[:, 1:] & is_off[:, :-1]
        is_alone = ~jnp.pad(is_pair, [(0, 0), (0, 1)]) & ~jnp.pad(is_pair, [(0, 0), (1, 0)])
        return jnp.where(is_off & is_alone, values, nearest)

    def _steps(self, values: Array) -> Array:
        return (values - self.middle[-_AROUND[0]]) / jnp.where(self.step > 0, self.step, 1)
