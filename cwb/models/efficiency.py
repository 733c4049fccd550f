"""What it costs to count groups of very different sizes equally."""

import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers, is_concrete
from cwb.models.least_squares import basis, residualise, weighted_basis
from cwb.spaces.base import Distributions

# A note is given if equal weights multiply an estimate's variance by at least this factor.
_COSTLY = 2.0


def equal_weights_note(x: Float[AnyArray, "n p"], y: Distributions) -> str | None:
    """A sentence if weights equal to the responses' sizes would estimate the means much better.

    A mean's variance is its sampling variance, which is known, plus the variance between groups,
    which is estimated from a line's residuals as DerSimonian and Laird do.
    """
    if y.sizes is None or not is_concrete(x, y):
        return None
    sizes = as_numbers(y.sizes, "sizes")
    # Stop if even the worst case, where groups differ by sampling alone, costs too little.
    if sizes.mean() * (1 / sizes).mean() < _COSTLY:
        return None
    means, covariances = y.host_moments()
    plain, by_size = (weighted_basis(basis(x), each) for each in (np.ones(len(x)), sizes))
    within = sizes @ np.diagonal(covariances, axis1=1, axis2=2) / sizes.sum()
    squares = (residualise(by_size, np.sqrt(sizes)[:, None] * means) ** 2).sum(axis=0)
    unexplained = 1 - (by_size**2).sum(axis=1)
    between = np.maximum(squares - unexplained.sum() * within, 0) / max(unexplained @ sizes, 1)
    variances = between + within / sizes[:, None]
    # A response's influence on the fitted means' variance is the sum of its squared weights.
    plain_influence = (plain**2).sum(axis=1)
    influence = sizes * (by_size @ (by_size.T / sizes @ by_size) * by_size).sum(axis=1)
    cost = (plain_influence @ variances / np.maximum(influence @ variances, 1e-300)).max()
    if not cost >= _COSTLY:
        return None
    return (
        f"Every group counts equally, though their sizes run from {sizes.min():,.0f} to "
        f"{sizes.max():,.0f}. The fitted means have about {cost:,.0f} times the variance that they "
        "need have, and small groups pull the spread down. Give fit(weights=x.sizes) "
        "(--group-weights size)."
    )
