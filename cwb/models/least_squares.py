"""Least squares: the weights of a fitted line, and projections on the span of some columns."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, matmul, namespace
from cwb.blocks import scan
from cwb.models.precision import root_of
from cwb.transport.numerics.jacobi import eigh
from cwb.transport.numerics.matrices import pseudo_inverse

# A direction counts as collinear if the standardised predictors' spread in it is below this.
THINNEST = 3e-5
_RIDGE = 1e-5
_PANEL = 16


@np.errstate(all="ignore")
@jax.default_matmul_precision("highest")
def linear_weights(
    x: Float[AnyArray, "n p"],
    at: Float[AnyArray, "k p"],
    mass: Float[AnyArray, "#k n"],
    is_whitened: bool = False,
) -> Float[AnyArray, "k n"]:
    """The weights of a line fitted under ``mass``; NaN where its points do not span a query.

    With masses k that sum to 1, and their mean m and covariance S of the predictors,
    ``w_i = k_i (1 + (x_i - m)ᵀ S⁺ (at - m))``. At equal masses that is the paper's s_iG / n, and
    under a kernel it is s_iL,h / n, written from the window's mean instead of from the query.
    Columns are standardised under ``mass``. If x ``is_whitened`` they all share one unit instead,
    or a column that is constant under ``mass`` would have its rounding scaled up to a predictor.
    """
    xp = namespace(x, at, mass)
    x, mass = xp.asarray(x), xp.asarray(mass)
    total = mass.sum(axis=1, keepdims=True)
    occupied = xp.isfinite(total) & (total != 0)
    mass = xp.where(occupied, mass, 1) / xp.where(occupied, total, len(x))
    # Measure from the heaviest point, so that a window of tied predictors has exactly no spread.
    anchor = x[xp.argmax(mass, axis=1)][:, None]
    shift = mass[:, None] @ (x - anchor)
    deviation, query = x - anchor - shift, at[:, None] - anchor - shift
    variance = xp.abs(mass)[:, None] @ deviation**2
    variance = variance.max(axis=-1, keepdims=True) if is_whitened else variance
    overall = x.var(axis=0)
    unit = xp.sqrt(xp.where(variance > 0, variance, xp.where(overall > 0, overall, 1)))
    deviation, query = deviation / unit, query / unit

    if xp is np:
        weighted = np.swapaxes(mass[..., None] * deviation, 1, 2)
        covariance = np.nan_to_num(weighted @ deviation)
        solved = query @ np.linalg.pinv(covariance, rtol=THINNEST**2 / x.shape[1], hermitian=True)
        off_span = solved @ covariance - query
    else:
        weighted, solved, off_span = _traced_line(deviation, query, mass)
    span_tol = 1e-4 if off_span.dtype == np.float64 else 2e-3
    spanned = xp.abs(off_span).max(axis=-1) <= span_tol * (1 + xp.abs(query).max(axis=-1))
    rows = mass + (solved[:, 0] @ weighted[0] if len(mass) == 1 else (solved @ weighted)[:, 0])
    # Nearly collinear predictors magnify rounding, so the sum is restored to 1.
    rows = rows + mass * (1 - rows.sum(axis=1, keepdims=True))
    return xp.where(occupied & spanned, rows, jnp.nan)


def _traced_line(deviation: jax.Array, query: jax.Array, mass: jax.Array) -> tuple:
    """Solve the least squares in JAX, whitening first: normal equations lose half the digits."""
    forward = backward = jnp.ones((1, 1))
    if deviation.shape[-1] > 1:
        rough = jax.lax.stop_gradient((abs(mass)[..., None] * deviation).mT @ deviation)
        values, vectors = eigh(rough)
        spreads = jnp.sqrt(jnp.maximum(values, 0) + _RIDGE)[:, None]
        forward, backward = vectors / spreads, (vectors * spreads).mT
        deviation, query = deviation @ forward, query @ forward
    weighted = (mass[..., None] * deviation).mT
    covariance = weighted @ deviation
    solved = query @ pseudo_inverse(covariance, THINNEST**2 / _RIDGE)
    return weighted, solved, (solved @ covariance - query) @ backward


def basis(x: Float[AnyArray, "n p"]) -> Float[AnyArray, "n p"]:
    """Orthonormal columns that span the centred ``x``, and a zero column for each collinear one."""
    x = x - x[0]
    return orthonormal(x - x.mean(axis=0))


def weighted_basis(
    span: Float[AnyArray, "n p"], precision: Float[AnyArray, " n"]
) -> Float[AnyArray, "n p+1"]:
    """Orthonormal columns for weighted least squares on a constant and a `basis`.

    They span those columns with each row multiplied by the root of its weight.
    """
    xp = namespace(span, precision)
    return orthonormal(root_of(precision)[:, None] * xp.column_stack([np.ones(len(span)), span]))


def orthonormal(x: Float[AnyArray, "n p"]) -> Float[AnyArray, "n p"]:
    """Each column less its part along the earlier ones, at length 1; zero if nothing is left."""
    xp = namespace(x)
    size = xp.abs(x).max(axis=0)
    x = x / xp.where(size > 0, size, 1)

    # Use Gram-Schmidt, not QR: two batched LAPACK calls can deadlock a CPU under vmap.
    def beyond(span: AnyArray, columns: AnyArray) -> AnyArray:
        return residualise(span, residualise(span, columns))

    def unit(rest: AnyArray, column: AnyArray) -> AnyArray:
        is_new = (rest**2).sum() > THINNEST**2 * (column**2).sum()
        return is_new * rest / xp.sqrt(xp.where(is_new, (rest**2).sum(), 1))

    if xp is jnp:
        return jax.lax.fori_loop(
            0, x.shape[1], lambda j, q: q.at[:, j].set(unit(beyond(q, x[:, j]), x[:, j])), 0 * x
        )
    # A panel of columns at a time, which leaves most of the work to matrix products.
    span = np.array(x, order="F")
    for start in range(0, x.shape[1], _PANEL):
        panel = span[:, start : start + _PANEL]
        panel[:] = beyond(span[:, :start], panel)
        for j in range(panel.shape[1]):
            panel[:, j] = unit(beyond(panel[:, :j], panel[:, j]), x[:, start + j])
    return span


@jax.default_matmul_precision("highest")
def coordinates_in(
    span: Float[AnyArray, "n p"], x: Float[AnyArray, "n p"], rows: Float[AnyArray, "k p"]
) -> Float[AnyArray, "k p"]:
    """Further ``rows`` of x, as rows of its `orthonormal` ``span``; NaN if x does not span them."""
    xp = namespace(span, x, rows)

    def substitute(known: AnyArray, item: tuple) -> tuple[AnyArray, AnyArray]:
        column, wanted, place = item
        pivot, rest = column @ place, wanted - known @ column
        return known + xp.outer(rest * (pivot != 0) / (pivot + (pivot == 0)), place), rest * (
            pivot == 0
        )

    items = x.T @ span, rows.T, np.eye(x.shape[1])
    solved, left_over = scan(substitute, xp.zeros(rows.shape), items)
    is_spanned = abs(left_over).max(axis=0) <= 2e-3 * (1 + abs(rows).max(axis=1))
    return xp.where(is_spanned[:, None], solved, np.nan)


def rank(span: AnyArray) -> AnyArray:
    """The number of columns of a `basis` that are in use."""
    return (span != 0).any(axis=0).sum()


def residualise(span: Float[AnyArray, "n p"], vectors: Float[AnyArray, " n *size"]) -> AnyArray:
    """What is left of ``vectors`` after least squares on orthonormal columns."""
    product = np.matmul if namespace(span, vectors) is np else matmul
    return vectors - product(span, product(span.T, vectors))
