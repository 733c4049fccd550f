"""Noise that the responses of one unit share, in any pattern. Units are independent.

A resample gives all the residuals of a unit one multiplier. A fit takes more from a unit's sum than
from any one residual, so each sum is divided by the share of its variance that is left. That is
unbiased for independent, equal noise, and is HC2 for units of one response.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from cwb.arrays import AnyArray, as_numbers, namespace
from cwb.blocks import scan
from cwb.compiling import on_host
from cwb.grouping import Codes, count_of, group_sums, group_totals, slots_for
from cwb.inference.draws import draw, further_keys, wild_multipliers
from cwb.inference.hypotheses import Hypothesis
from cwb.inference.leverage import cautious_inflation, satterthwaite
from cwb.inference.noise import Errors, Noise, Residuals
from cwb.inference.pvalues import best_pvalue, studentised
from cwb.models.design import Design
from cwb.models.forecasts import MOST_PERSISTENCE
from cwb.models.panel import FEWEST_UNITS, own_regressors, time_order
from cwb.models.precision import root_of, variances_of
from cwb.regression import Fit
from cwb.spaces.embedding import Embedding, leading_axes

# Beside the means, a test looks at so many principal components of the null model's residuals.
_LEADING = 12


@dataclasses.dataclass(frozen=True)
class Clustered(Noise):
    """Responses in independent ``units``."""

    units: Codes

    resampling = (
        "wild resamples of whole units, which allow for unequal noise{} and for whatever a "
    )
    resampling += "unit's responses share, but assume independent units"

    @property
    def clusters(self) -> AnyArray:
        return count_of(self.units).astype(np.int32)

    @jax.default_matmul_precision("highest")
    def pvalue(self, hypothesis: Hypothesis) -> AnyArray:
        """The wild cluster bootstrap under the null model, studentised by the units' sums."""
        models, (shift, *others) = hypothesis.allowing_for_sizes()
        xp, null = namespace(shift, others, models), models.null_residuals
        rest = xp.hstack([block.unbiased(null) for block in others])
        points = xp.hstack([shift.points, rest @ leading_axes(null(rest), _LEADING)])
        return _wild_pvalue(models, points, self.units, self.key, count=self.count)

    def degrees_of_freedom(
        self, fit: Fit, embedding: Embedding, shares: AnyArray, rows: Float[AnyArray, "k n"]
    ) -> tuple[Float[AnyArray, " k"], Bool[AnyArray, " k"]]:
        design, xp = fit.design, namespace(self.units, shares, rows)
        within, level = self._split(design, xp.nan_to_num(rows))
        variances, of_units = self._retained(design, within)
        deviations = xp.hstack([root_of(variances), level * root_of(design.variances)])
        return satterthwaite(deviations, xp.hstack([of_units, xp.broadcast_to(shares, rows.shape)]))

    def errors(
        self, design: Design, residuals: Residuals, shifts: AnyArray, rows: AnyArray
    ) -> list[Errors]:
        (vectors, shares), shape = residuals, (self.count, 1, rows.shape[-1])
        of_units, of_levels = self._weights(design, vectors @ shifts.T, shares, rows)
        normal = draw(jax.random.normal, self.key, shape)
        blocks = [
            Errors(
                namespace(normal, self.units).asarray(normal)[..., self.units],
                of_units[:, None],
                vectors,
            )
        ]
        if namespace(of_levels) is not np or of_levels.any():
            further = draw(jax.random.normal, further_keys(self.key)[0], shape)
            blocks.append(Errors(further, of_levels[:, None], vectors))
        return blocks

    def standard_errors(self, design: Design, means: np.ndarray, rows: np.ndarray) -> np.ndarray:
        residuals, shares = design.residuals(means)
        of_units, of_levels = (
            w[:, 0] for w in self._weights(design, residuals, shares, rows[:, None])
        )
        variances = (group_sums(of_units, residuals, self.units) ** 2).sum(axis=0)
        return np.sqrt(variances + of_levels**2 @ residuals**2)

    def _weights(
        self, design: Design, residuals: AnyArray, shares: AnyArray, rows: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        """The residuals' weights in the units' sums, and in the levels of units' own effects.

        ``rows`` is ``(k, sides, n)``. Two sides get the correction that their difference needs.
        """
        split = self._split(design, rows.reshape(-1, rows.shape[-1]))
        within, level = (part.reshape(rows.shape) for part in split)
        net = within[:, 0] - within[:, 1:].sum(axis=1)
        factors = cautious_inflation(self._retained(design, net)[1])[:, None, self.units]
        persistence = self._persistence(design, residuals)
        long_run = cautious_inflation(shares) * (1 + persistence) / (1 - persistence)
        return within * root_of(factors), level * root_of(long_run)

    @jax.default_matmul_precision("highest")
    def _split(self, design: Design, rows: Float[AnyArray, "k n"]) -> tuple[AnyArray, AnyArray]:
        """The weights apart from the levels of units that have an effect each, and on those.

        Such an effect leaves no trace of the unit's mean error, so that is taken for AR(1) noise.
        """
        deviations = root_of(design.variances)
        constant = variances_of(deviations) / len(deviations) ** 0.5
        (total,) = group_totals(constant[None] ** 2, self.units)
        if design.is_least_squares:
            fitted = (group_sums(constant[None], design.span(), self.units) ** 2).sum(axis=(1, 2))
            has_own = fitted > (1 - 1e-3) * total
        else:
            has_own = (total > 0) & (own_regressors(design).sum() >= self.clusters - 1)
        has_own &= has_own.sum() >= FEWEST_UNITS
        means = (
            has_own
            * group_totals(rows * deviations * constant, self.units)
            / (total + (total == 0))
        )
        level = means[:, self.units] * constant * variances_of(deviations)
        return rows - level, level

    @jax.default_matmul_precision("highest")
    def _retained(self, design: Design, rows: Float[AnyArray, "k n"]) -> tuple[AnyArray, AnyArray]:
        """The variance of each unit's part of ``rows @ errors``, and its residuals' share."""
        deviations = root_of(design.variances)
        variances = group_totals((rows * deviations) ** 2, self.units)
        if design.is_least_squares:
            lost = (group_sums(rows * deviations, design.span(), self.units) ** 2).sum(axis=2)
            kept = variances - lost.T
        else:
            blocks = [block * deviations for _, block in design.residual_maker()]
            kept = (
                (group_sums(rows, namespace(blocks).vstack(blocks), self.units) ** 2).sum(axis=2).T
            )
        xp, is_used = namespace(kept), variances > 1e-12 * variances.sum(axis=1, keepdims=True)
        return variances, xp.where(is_used, kept / xp.where(is_used, variances, 1), 1)

    def _persistence(self, design: Design, residuals: Float[AnyArray, "n d"]) -> AnyArray:
        """The greatest lag-1 autocorrelation within units, with Nickell's bias put back."""
        xp, order = namespace(self.units, residuals, design), time_order(design)[0]
        order = xp.asarray(order)[xp.argsort(xp.asarray(self.units)[order], stable=True)]
        series = (as_numbers(residuals, "y") * variances_of(root_of(design.variances))[:, None])[
            order
        ]
        is_linked = xp.diff(xp.asarray(self.units)[order]) == 0
        lagged, squares = (is_linked[:, None] * series[1:] * series[:-1]), (series**2).mean(axis=0)
        links = xp.maximum(is_linked.sum(), 1)
        observed = (lagged.sum(axis=0) / links / (squares + (squares == 0))).max()
        return xp.clip(observed + (1 + observed) * self.clusters / links, 0, MOST_PERSISTENCE)


@on_host("count")
def _wild_pvalue(
    models: Any, points: Float[AnyArray, "n c"], units: Codes, key: jax.Array, *, count: int
) -> AnyArray:
    """Both sums of squares are quadratic in the multipliers, so no resample is ever formed."""
    xp, n, effects = namespace(points), len(points), models.effects()
    if xp is np:
        effects = effects[:, effects.any(axis=(0, 2))]
    members, errors = units[:, None] == np.arange(slots_for(units)), models.null_residuals(points)

    def add_forms(forms: AnyArray, column: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, None]:
        # A resample is the last part, the null model's fit, plus a multiple of each other.
        parts = xp.column_stack([members * column[0][:, None], column[1]])
        sums = group_sums(effects.reshape(-1, n), models.full_residuals(parts), units)
        sums = sums.reshape(len(sums), *effects.shape[:2], parts.shape[1]).swapaxes(0, 1)
        both = effects @ parts, sums.reshape(len(effects), -1, parts.shape[1])
        return forms + xp.stack([each.mT @ each for each in both]), None

    size = members.shape[1] + 1
    forms = scan(
        add_forms, xp.zeros((2, len(effects), size, size)), (errors.T, (points - errors).T)
    )[0]
    # With few units, multipliers of any size but 1 reject too often.
    multipliers = xp.sign(wild_multipliers(key, np.arange(count), n)[:, : size - 1])
    multipliers = xp.pad(multipliers, [(1, 0), (0, 1)], constant_values=1)
    # Some signs cancel an effect exactly, and rounding must not take that sum below zero.
    sums = ((multipliers @ forms) * multipliers).sum(axis=-1).T
    return best_pvalue(studentised(xp.maximum(sums, np.finfo(np.float32).tiny)))
