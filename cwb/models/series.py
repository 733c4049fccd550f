"""AR(1) errors along series with gaps: their innovations, and what they say of another time."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from cwb.arrays import AnyArray, namespace
from cwb.grouping import Codes
from cwb.predictors.times import usual_step

# A random walk is taken as a stationary series that loses this much at each step, and so has
# lost everything after `_NEVER` steps.
_LEAST_LOSS, _NEVER = 1e-6, 1e9
# Dates this near to a whole number of steps apart are taken as such, since months differ in length.
_SLACK = 0.15


class Series(NamedTuple):
    """Each response's neighbours in its own series. Variances are in units of one step's.

    Attributes:
        previous: The index of the response before it, or its own if there is none.
        following: The same for the response after it.
        before: The steps since the one, and ``after`` those until the other.
        step: The length of a step, and ``slack`` how far from whole steps a gap is rounded.
    """

    previous: Int[AnyArray, " n"]
    following: Int[AnyArray, " n"]
    before: Float[AnyArray, " n"]
    after: Float[AnyArray, " n"]
    step: Float[AnyArray, ""]
    slack: float
    coefficient: AnyArray

    @classmethod
    def of(
        cls, codes: Codes, time: AnyArray, is_used: AnyArray, is_date: bool, coefficient: AnyArray
    ) -> "Series":
        """Responses that are not used must come last in their series."""
        xp = namespace(codes, time, is_used, coefficient)
        codes, time, is_used = map(xp.asarray, (codes, time, is_used))
        order = xp.lexsort((time, codes))
        is_linked, gaps = xp.diff(codes[order]) == 0, xp.diff(time[order])
        step, slack = usual_step(is_linked * gaps), _SLACK * is_date
        is_linked &= is_used[order[1:]]
        steps = xp.where(is_linked, _in_steps(gaps, step, slack), _NEVER)
        fields = (
            xp.append(order[0], xp.where(is_linked, order[:-1], order[1:])),
            xp.append(xp.where(is_linked, order[1:], order[:-1]), order[-1]),
            xp.append(_NEVER, steps),
            xp.append(steps, _NEVER),
        )
        previous, following, before, after = (field[xp.argsort(order)] for field in fields)
        return cls(previous, following, before, after, step, slack, coefficient)

    @property
    def is_first(self) -> Bool[AnyArray, " n"]:
        return self.before == _NEVER

    def loss(self, steps: AnyArray) -> AnyArray:
        """``1 - φ^steps``, which keeps its digits near a random walk."""
        xp, lost = namespace(self, steps), -namespace(self, steps).expm1(steps * self._log_size())
        alternating = 1 - (1 - lost) * xp.cos(np.pi * steps)
        return xp.where(self.coefficient > 0, lost, xp.where(self.coefficient < 0, alternating, 1))

    def variance(self, steps: AnyArray) -> AnyArray:
        """That of an error, given the one so many ``steps`` away."""
        xp, log_size = namespace(self, steps), self._log_size()
        ratio = xp.expm1(2 * steps * log_size) / xp.expm1(2 * log_size)
        return xp.where(self.coefficient == 0, 1, ratio)

    def innovations(self, values: Float[AnyArray, "n c"]) -> Float[AnyArray, "n c"]:
        """The transform of Prais and Winsten, which makes the errors independent."""
        last = namespace(self, values).asarray(values)[self.previous]
        changes = values - last + self.loss(self.before)[:, None] * last
        return changes / self.variance(self.before)[:, None] ** 0.5

    def on_responses(self, rows: Float[AnyArray, "k n"]) -> Float[AnyArray, "k n"]:
        """Weights on the innovations, as weights on the responses."""
        scaled = rows / self.variance(self.before) ** 0.5
        return scaled - (1 - self.loss(self.after)) * scaled[:, self.following]

    def one_step(self, chosen: np.ndarray) -> Float[AnyArray, "k n"]:
        """The weights that predict each ``chosen`` error from the one before it."""
        is_previous = self.previous[chosen, None] == np.arange(len(self.before))
        return is_previous * (1 - self.loss(self.before[chosen, None]))

    def kriging(
        self, leads: Float[AnyArray, "k n"], is_own: Bool[AnyArray, "k n"]
    ) -> tuple[Float[AnyArray, "k n"], Float[AnyArray, " k"]]:
        """The best weights for the error at times that lead the responses', and its variance.

        They fall on the two neighbours in the query's own series. If it has several series they
        are averaged, and the variance is NaN.
        """
        xp = namespace(self, leads, is_own)
        near, is_later = _in_steps(abs(leads), self.step, self.slack), leads >= 0
        span = xp.where(is_later, self.after, self.before)
        share = is_own * (near < span) * self.variance(xp.maximum(span - near, 0))
        share /= self.variance(span)
        count = (is_own & self.is_first).sum(axis=1)
        variances = xp.sum((is_later | self.is_first) * share * self.variance(near), axis=1)
        variances = xp.select([count == 0, count == 1], [self.variance(_NEVER), variances], np.nan)
        return share * (1 - self.loss(near)) / xp.maximum(count, 1)[:, None], variances

    def _log_size(self) -> AnyArray:
        xp = namespace(self.coefficient)
        size = xp.where(self.coefficient == 0, 0.5, abs(self.coefficient))
        return xp.log(size) - _LEAST_LOSS * (size > 1 - _LEAST_LOSS)


def _in_steps(gaps: AnyArray, step: AnyArray, slack: float) -> AnyArray:
    xp, steps = namespace(gaps, step), gaps / step
    whole = xp.round(steps)
    rounding = whole - steps if xp is np else jax.lax.stop_gradient(whole - steps)
    return steps + rounding * ((abs(rounding) < slack) & (whole > 0))
