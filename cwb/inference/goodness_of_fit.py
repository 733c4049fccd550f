"""The Fréchet R²."""

import jax
import numpy as np

from cwb.arrays import as_jax, namespace
from cwb.inference.checks import check_fit, check_residual_df, require
from cwb.inference.distances import embedding_of, is_embedded, squared_errors
from cwb.inference.records import Record, nan_if_failed, record, worst
from cwb.models.precision import or_ones
from cwb.regression import Fit
from cwb.transport.numerics.nan_derivatives import nan_has_no_derivative


@record
class RSquared(Record):
    """What `r_squared` returns.

    Attributes:
        value: One less the ratio of the residual to the total sum of squared distances.
        adjusted: The same, with each sum divided by its degrees of freedom.
        residuals: ``(n,)``, the distance (not squared) from each response to its fitted value.
        status: A `Status` code.
    """

    value: jax.Array
    adjusted: jax.Array
    residuals: jax.Array
    status: jax.Array


@nan_has_no_derivative
def r_squared(fit: Fit, *, embedded: bool = False) -> RSquared:
    """The share of the responses' Fréchet variance that the fit explains.

    ``R² = 1 - Σ W₂²(y_i, ŷ_i) / Σ W₂²(y_i, ȳ)``, where ``ŷ_i`` is the prediction at ``x_i`` and
    ``ȳ`` the equal-weight barycenter, both from the fit's solver. A fit's weights enter both sums
    and the barycenter. `Autoregressive` predicts each response from the one before it.

    Args:
        fit: What `fit` returned.
        embedded: Measure in the embedding. For densities that takes one solve, in place of ``n``
            barycenters and ``2n`` distances. For samples, all solvers but `Particles` always do.

    >>> import cwb
    >>> y = cwb.Gaussians([[0.0], [2.0], [1.0], [3.0]], [[[1.0]]] * 4)
    >>> r = cwb.r_squared(cwb.fit([0, 1, 2, 3], y))
    >>> print(f"{r.value:.2f} {r.adjusted:.2f} {r.residuals[1]:.2f}")
    0.64 0.46 0.90
    """
    status = check_fit(fit, "r_squared")
    design, n = fit.design, len(fit.y)
    precision, df = or_ones(design.precision, n), design.residual_df()
    status = worst(status, check_residual_df(df, n, "r_squared"))
    embedding = embedding_of(fit) if is_embedded(fit, embedded) else None
    blocks = [
        squared_errors(fit, design.fitted_weights(block), block, embedding)
        for block in design.blocks("fitted values")
    ]
    spreads, of_spreads = squared_errors(fit, precision[None] / n, np.arange(n), embedding)
    xp, has_weight = namespace(blocks, spreads, precision), precision > 0
    errors, statuses = map(xp.concatenate, zip(*blocks, strict=True))
    total, residual = (xp.where(has_weight, precision * e, 0).sum() for e in (spreads, errors))
    varies = require(total != 0, "the responses are identical, as far as distances can tell")
    status = worst(status, has_weight * statuses, of_spreads, varies)
    unexplained = nan_if_failed(status, residual / total)
    adjusted = 1 - unexplained * (has_weight.sum() - 1) / df
    return as_jax(RSquared(1 - unexplained, adjusted, xp.sqrt(errors), status))
