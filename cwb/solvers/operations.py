"""Barycenters and geodesics in any space, with their checks and warnings."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import as_numbers, is_concrete, namespace, refuse
from cwb.faults import report
from cwb.result import Result
from cwb.solvers.base import Solver
from cwb.solvers.batches import barycenters, degenerate_rows
from cwb.spaces.base import Distributions, check_pair, check_responses
from cwb.transport.numerics.nan_derivatives import nan_has_no_derivative


@nan_has_no_derivative
def barycenter(y: Distributions, weights: Any, solver: Solver | None = None) -> Result:
    """The distribution ``b`` that minimises ``Σ w_i W₂²(b, y_i)``, for weights of either sign.

    This is equation (3) of Fan and Müller (2021), which their (6) and (8) extend to signed weights.

    Args:
        y: ``n`` distributions: `Quantiles`, `Gaussians`, `Densities` or `Samples`.
        weights: ``(n,)`` or ``(k, n)``, with rows that sum to 1.
        solver: For densities, `Sharp` (the default), `Sinkhorn` or `Linear`. For samples, `Linear`
            (the default), `Sliced`, `Copula` or `Particles`. For quantiles, `TwoPart` or none.

    Returns:
        A `Result` whose value has the type of ``y``, with one item per row of ``weights``.

    >>> import cwb
    >>> y = cwb.Quantiles([[0, 1, 2], [1, 3, 5]])
    >>> cwb.barycenter(y, [-1, 2]).value.values.tolist()
    [2.0, 5.0, 8.0]
    """
    check_responses(y)
    weights = as_numbers(weights, "weights")
    if weights.ndim not in (1, 2) or weights.shape[-1] != len(y) or not weights.size:
        raise ValueError(
            f"weights must have shape ({len(y)},) or (k, {len(y)}) for {len(y)} responses, "
            f"got {weights.shape}"
        )
    if is_concrete(weights):
        refuse(~np.isfinite(weights).all(axis=-1), "of weights has NaN or infinite values", "row")
        unbalanced = degenerate_rows(weights)
        total = np.ravel(weights.sum(axis=-1))[np.argmax(unbalanced)]
        refuse(unbalanced, f"of weights must sum to 1, but sums to {total:.7g}", "row")
    return report(barycenters(y, weights, solver))


def geodesic(a: Distributions, b: Distributions, t: Any, *, solver: Solver | None = None) -> Result:
    """Points on the Wasserstein geodesic with ``a`` at 0 and ``b`` at 1, or past its ends.

    Args:
        a: One distribution.
        b: Another of the same type, on the same grid or levels.
        t: ``()`` or ``(k,)``; any real numbers.
        solver: As in `barycenter`.

    >>> import cwb
    >>> a, b = cwb.Quantiles([0, 1]), cwb.Quantiles([2, 4])
    >>> cwb.geodesic(a, b, 1.5).value.values.tolist()
    [3.0, 5.5]
    """
    check_pair(a, b)
    if a.batch_shape or b.batch_shape:
        raise ValueError("geodesic joins two single distributions; index a batch, or use vmap")
    a, b = a.matched([a.bare(), b.bare().renamed(a.names)])
    if len({jax.tree.structure(a), jax.tree.structure(b)}) > 1:
        raise ValueError("a and b must share their grid, or their levels, bounds and scale")
    t = as_numbers(t, "t")
    if t.ndim > 1:
        raise ValueError(f"t must be a number or a vector, got shape {t.shape}")
    with jax.ensure_compile_time_eval():
        pair = jax.tree.map(lambda *leaves: jnp.stack(leaves), a, b)
    return barycenter(pair, namespace(t).stack([1 - t, t], axis=-1), solver)
