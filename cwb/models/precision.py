"""Precision weights and sample sizes: one number for each response."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers, is_concrete, namespace, refuse
from cwb.spaces.base import Distributions

# The reciprocal of each response's variance, with a mean of 1; ``None`` if they are all alike.
Precision = Float[AnyArray, " n"] | None

# The factor on the variance of an estimate from which equal weights deserve a note.
_COSTLY = 2.0


def checked_precision(weights: Any, count: int) -> Precision:
    """A user's precision weights. Traced ones that are unusable become NaN."""
    return _one_each(weights, count, "weights", may_be_zero=True)


def checked_sizes(sizes: Any, count: int) -> Float[AnyArray, " n"] | None:
    """A user's sample sizes. Traced ones that are unusable become NaN."""
    return _one_each(sizes, count, "sizes", may_be_zero=False)


def relative(weights: Precision) -> Precision:
    """Weights with a mean of 1, in float64 if they are concrete."""
    if weights is None:
        return None
    weights = as_numbers(weights, "weights")
    with np.errstate(all="ignore"):
        weights = weights / weights.max()
        return weights / weights.mean()


def or_ones(precision: Precision, count: int) -> Float[AnyArray, " n"]:
    """The weights, spelt out if they are all alike."""
    return np.ones(count) if precision is None else precision


def variances_of(precision: Float[AnyArray, " n"]) -> Float[AnyArray, " n"]:
    """The reciprocals, with 0 for a response that has no weight and so adds no noise."""
    return (precision != 0) / namespace(precision).where(precision != 0, precision, 1)


def root_of(precision: Float[AnyArray, " n"]) -> Float[AnyArray, " n"]:
    """The square roots, with a finite derivative at 0."""
    xp = namespace(precision)
    return (precision != 0) * xp.sqrt(xp.where(precision != 0, precision, 1))


def keyword(precision: Precision) -> dict[str, AnyArray]:
    """``precision=`` only if there is one, since a model need not take it."""
    return {} if precision is None else {"precision": precision}


def equal_weights_note(x: AnyArray, y: Distributions, sizes: AnyArray) -> str | None:
    """A sentence if weights equal to the ``sizes`` would estimate the means much better.

    A mean's variance is its sampling variance, which is known, plus one between the groups, which
    is estimated from a line's residuals as DerSimonian and Laird do.
    """
    if sizes is None or not is_concrete(x, y, sizes) or _at_most(sizes) < _COSTLY:
        return None
    sizes, (means, covariances) = np.asarray(sizes, np.float64), y.host_moments()
    within = sizes @ np.diagonal(covariances, axis1=1, axis2=2) / sizes.sum()
    roots = np.sqrt(sizes)[:, None]
    design = roots * np.column_stack([np.ones(len(sizes)), x])
    hat = np.linalg.pinv(design)
    left = roots * means - design @ (hat @ (roots * means))
    kept = 1 - (design * hat.T).sum(axis=1)
    between = np.maximum((left**2).sum(axis=0) - kept.sum() * within, 0) / max(kept @ sizes, 1)
    variances = between + within / sizes[:, None]
    # Of the fitted means, on average: each response's variance times its squared influence.
    plain = design / roots
    gram, unweighted = plain.T @ plain, np.linalg.pinv(plain)
    equal, by_size = (((gram @ h) * h).sum(axis=0) @ variances for h in (unweighted, hat * roots.T))
    cost = (equal / np.maximum(by_size, np.finfo(float).tiny)).max()
    if not cost >= _COSTLY:
        return None
    return (
        f"Every group counts equally, though their sizes run from {sizes.min():,.0f} to "
        f"{sizes.max():,.0f}. The fitted means have about {cost:,.0f} times the variance that they "
        "need have, and small groups pull the spread down. Give fit(weights=x.sizes) "
        "(--group-weights size)."
    )


def _at_most(sizes: np.ndarray) -> float:
    """What equal weights cost if the groups vary by sampling alone."""
    return float(np.mean(sizes) * np.mean(1 / sizes))


def _one_each(given: Any, count: int, name: str, *, may_be_zero: bool) -> AnyArray:
    if given is None:
        return None
    if isinstance(given, str):
        raise ValueError(f"{name} must hold a number for each response, such as x.sizes")
    values = as_numbers(given, name)
    if values.shape != (count,):
        raise ValueError(
            f"{name} must hold one number for each of {count} responses, got shape {values.shape}"
        )
    usable = ((values >= 0) if may_be_zero else (values > 0)) & (values < np.inf)
    if not is_concrete(values):
        return jnp.where(usable.all() & values.any(), values, np.nan)
    least = "0 or more" if may_be_zero else "positive"
    refuse(~usable, f"of {name} is not a finite number that is {least}", "entry")
    if not values.any():
        raise ValueError(f"{name} are all zero")
    return values.copy()
