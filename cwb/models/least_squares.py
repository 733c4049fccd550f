"""Least squares on the predictors: a line's weights, and the span of its columns."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, matmul, namespace
from cwb.models.kernels import kernel_weights
from cwb.transport.matrices import pseudo_inverse


@np.errstate(all="ignore")
@jax.default_matmul_precision("highest")
def linear_weights(
    x: Float[AnyArray, "n p"], at: Float[AnyArray, "k p"], mass: Float[AnyArray, "#k n"]
) -> Float[AnyArray, "k n"]:
    """The weights of a line fitted under ``mass``; NaN where its points do not span a query.

    With masses k that sum to 1, and their mean m and covariance S of the predictors,
    ``w_i = k_i (1 + (x_i - m)ᵀ S⁺ (at - m))``. At equal masses that is the paper's s_iG / n, and
    under a kernel it is s_iL,h / n, written from the window's mean instead of from the query.
    """
    xp = namespace(x, at, mass)
    x, mass = xp.asarray(x), xp.asarray(mass)
    total = mass.sum(axis=1, keepdims=True)
    occupied = xp.isfinite(total) & (total != 0)
    mass = xp.where(occupied, mass, 1) / xp.where(occupied, total, len(x))
    # Measured from the heaviest point, a window of tied predictors has exactly no spread.
    anchor = x[xp.argmax(mass, axis=1)][:, None]
    shift = mass[:, None] @ (x - anchor)
    deviation, target = x - anchor - shift, at[:, None] - anchor - shift
    variance = xp.abs(mass)[:, None] @ deviation**2
    overall = x.var(axis=0)
    unit = xp.sqrt(xp.where(variance > 0, variance, xp.where(overall > 0, overall, 1)))
    deviation, target = deviation / unit, target / unit

    weighted = xp.swapaxes(mass[..., None] * deviation, 1, 2)
    scatter = weighted @ deviation
    rank_tol, span_tol = (1e-11, 1e-4) if scatter.dtype == np.float64 else (2e-6, 2e-3)
    if xp is np:
        inverse = xp.linalg.pinv(np.nan_to_num(scatter), rtol=rank_tol, hermitian=True)
    else:
        inverse = pseudo_inverse(scatter, rank_tol)
    slope = target @ inverse
    miss = xp.abs(slope @ scatter - target).max(axis=-1)
    spanned = miss <= span_tol * (1 + xp.abs(target).max(axis=-1))
    rows = mass + (slope @ weighted)[:, 0]
    # Nearly collinear predictors magnify rounding; the sum is put back along the kernel.
    rows = rows + mass * (1 - rows.sum(axis=1, keepdims=True))
    return xp.where(occupied & spanned, rows, jnp.nan)


@np.errstate(all="ignore")
def local_weights(
    x: Float[AnyArray, "n p"],
    at: Float[AnyArray, "k p"],
    multiplicity: Float[AnyArray, "#k n"],
    bandwidth: Float[AnyArray, "*p"],
    kernel: str,
) -> Float[AnyArray, "k n"]:
    """`linear_weights` under a kernel, with each observation counted ``multiplicity`` times."""
    xp = namespace(x, at, bandwidth)
    distance = xp.abs(x - at[:, None]) / xp.where(bandwidth > 0, bandwidth, np.nan)
    return linear_weights(x, at, kernel_weights(kernel, distance, multiplicity))


def basis(x: Float[AnyArray, "n p"]) -> Float[AnyArray, "n p"]:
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


@jax.jit
def remove(span: Float[Array, "n p"], vectors: Float[Array, "n size"]) -> Float[Array, "n size"]:
    """What is left of ``vectors`` after least squares on a constant and a `basis`."""
    vectors -= vectors.mean(axis=0)
    return vectors - matmul(span, matmul(span.T, vectors))
