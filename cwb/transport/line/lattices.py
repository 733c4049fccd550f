"""The evenly spaced values of a count or a rating, and rounding moved observations back to them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_numbers, epsilon, namespace
from cwb.transport.line.cells import cell_averages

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
        """The nearest values. Their derivative is that of the ``values``, as it is on average."""
        fixed = jax.lax.stop_gradient(values)
        # Points that are held halfway between two values all go the same way.
        nearest = self._at(jnp.round(self._steps(fixed) + _SLACK))
        return jnp.where(self.step > 0, nearest + (values - fixed), values)

    def divided(self, values: Float[Array, "k m"], edges: np.ndarray) -> Float[Array, "k m"]:
        """Quantile functions in which each cell's mass goes to the two values beside it.

        That keeps the mean. Rounding would move whole atoms, and so empty some and double others.
        """
        fixed = jax.lax.stop_gradient(values)

        def of_row(row: Array) -> Array:
            # Measured from the nearest value, so that one which is exact stays exactly.
            whole = jnp.round(self._steps(row))
            rest = (row - self._at(whole)) / self.step
            both = self._at(jnp.hstack([whole, whole + jnp.sign(rest)]))
            masses = jnp.stack([1 - abs(rest), abs(rest)]) * np.diff(edges)
            return cell_averages(both, masses.ravel(), edges)

        return jax.lax.cond(self.step > 0, jax.vmap(of_row), jnp.asarray, fixed) + (values - fixed)

    def _steps(self, values: Array) -> Array:
        return (values - self.middle[-_AROUND[0]]) / jnp.where(self.step > 0, self.step, 1)

    def _at(self, steps: Array) -> Array:
        inner = jnp.nan_to_num(steps).clip(_AROUND[0], _AROUND[-1])
        return self.middle[inner.astype(int) - _AROUND[0]] + (steps - inner) * self.step
