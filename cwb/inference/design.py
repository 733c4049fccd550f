"""The predictors' side of a fit: its columns, its terms and its degrees of freedom."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, as_numbers, matmul, namespace
from cwb.models import Local, Model, centred_weights
from cwb.regression import Fit


def columns(fit: Fit) -> AnyArray:
    """The centred predictors as ``(n, p)``."""
    return as_numbers(fit.centred, "x").reshape(len(fit.y), -1)


def basis(x: AnyArray) -> AnyArray:
    """Orthonormal columns that span the centred ``x``, and a zero column for each collinear one."""
    xp = namespace(x)
    x = x - x[0]
    x = x - x.mean(axis=0)
    size = xp.abs(x).max(axis=0)
    x = x / xp.where(size > 0, size, 1)
    # About the rank at which the model's weights take their pseudo-inverse.
    tolerance = 4e-11 if x.dtype == np.float64 else 8e-6
    # Gram-Schmidt, since two batched LAPACK calls in one program can deadlock a CPU under vmap.
    span = x[:, :0]
    with jax.default_matmul_precision("highest"):
        for column in x.T:
            rest = column - span @ (column @ span)
            rest = rest - span @ (rest @ span)
            new = rest @ rest > tolerance * (column @ column)
            span = xp.column_stack([span, new * rest / xp.sqrt(xp.where(new, rest @ rest, 1))])
    return span


def rank(orthonormal: AnyArray) -> AnyArray:
    """The number of columns of a `basis` that are in use."""
    return (orthonormal != 0).any(axis=0).sum()


def residual_maker(x: AnyArray, model: Model) -> AnyArray:
    """The ``(n, n)`` matrix that turns responses into residuals."""
    return np.eye(len(x)) - centred_weights(x, x, model)


def residuals(fit: Fit, vectors: jax.Array) -> tuple[jax.Array, AnyArray]:
    """The embedded residuals, and the share of a response's variance that each one keeps."""
    x = columns(fit)
    if isinstance(fit.model, Local):
        maker = residual_maker(x, fit.model)
        return matmul(maker, vectors), (maker**2).sum(axis=1)
    span = basis(x)
    return remove(span, vectors), 1 - 1 / len(x) - (span**2).sum(axis=1)


@jax.jit
def remove(span: jax.Array, vectors: jax.Array) -> jax.Array:
    """What is left of ``vectors`` after least squares on a constant and a `basis`."""
    vectors -= vectors.mean(axis=0)
    return vectors - matmul(span, matmul(span.T, vectors))


def residual_freedom(fit: Fit) -> AnyArray:
    """``n`` less the trace of the matrix that turns responses into fitted values."""
    x = columns(fit)
    if isinstance(fit.model, Local):
        return residual_maker(x, fit.model).trace()
    return len(x) - 1 - rank(basis(x))


def terms(fit: Fit) -> dict[str, list[int]]:
    """The columns of each predictor; a categorical one has all its ``name=level`` columns."""
    count = columns(fit).shape[1]
    names = fit.predictor_names or (["x"] if count == 1 else [f"x{j}" for j in range(count)])
    stems = [name.partition("=")[0] for name in names]
    found: dict[str, list[int]] = {}
    for j, (name, stem) in enumerate(zip(names, stems, strict=True)):
        coded = "=" in name and stems.count(stem) > 1 and stem not in names
        found.setdefault(stem if coded else name, []).append(j)
    return found


def select(fit: Fit, predictors: Any) -> np.ndarray:
    """A flag for each column that ``predictors``, by name or number, stands for."""
    count = columns(fit).shape[1]
    named = {name: [j] for j, name in enumerate(fit.predictor_names or ())} | terms(fit)
    chosen = np.zeros(count, bool)
    if isinstance(predictors, np.ndarray | jnp.ndarray):
        predictors = predictors.tolist()
    several = hasattr(predictors, "__iter__") and not isinstance(predictors, str)
    for one in predictors if several else [predictors]:
        is_number = isinstance(one, numbers.Integral) and not isinstance(one, bool)
        if isinstance(one, str) and one in named:
            chosen[named[one]] = True
        elif is_number and -count <= one < count:
            chosen[one] = True
        else:
            raise ValueError(
                f"there is no predictor {one!r}; give names from {list(terms(fit))}, or column "
                f"numbers from 0 to {count - 1}"
            )
    if not chosen.any():
        raise ValueError("name at least one predictor")
    return chosen
