"""Uncorrelated coordinates for the predictors: the ill-conditioned part of least squares.

Concrete predictors are whitened once, in float64 on the host. What is left is well conditioned,
so a fit answers alike in float32, inside and outside ``jit``.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwb.arrays import COARSEST, AnyArray, as_numbers, is_concrete, matmul, namespace, rounding_of
from cwb.data.notes import DataWarning
from cwb.phrases import listed, shown_names
from cwb.predictors.compensated import parts, product, total
from cwb.transport.numerics.jacobi import svd
from cwb.warnings import warn_caller

# The least singular value of the standardised predictors that double-float32 arithmetic resolves.
LEAST_SPREAD = 1e-11


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Whitening:
    """The affine map from centred predictors to uncorrelated ones of unit variance.

    Attributes:
        columns: The predictors' image. A direction in which they do not vary is a column of zeros,
            where a query's image is its distance from their span, in standard deviations.
        centre: What the map subtracts, in `parts`.
        matrix: What it then multiplies by, in `parts`.
        rounding: How far each predictor may have been rounded before it was given.
    """

    columns: Float[AnyArray, "n p"]
    centre: Float[AnyArray, "3 p"]
    matrix: Float[AnyArray, "3 p p"]
    rounding: Float[AnyArray, " p"]

    def queries(self, at: Float[AnyArray, "*k p"], origin: Float[AnyArray, " p"]) -> AnyArray:
        """``at - origin``, whitened; NaN for a traced query that is too coarsely rounded."""
        if is_concrete(self, at, origin):
            # The centre and the matrix are stored as three float32 pieces; sum them in float64.
            centre, matrix = (as_numbers(a, "x").sum(axis=0) for a in (self.centre, self.matrix))
            return _times(at - as_numbers(origin, "x") - centre, matrix)
        image = product(*total(parts(at), -origin[None], -self.centre), self.matrix)
        return image if is_concrete(at) else jnp.where(self.is_coarse(at, image), np.nan, image)

    def is_coarse(self, at: AnyArray, image: AnyArray) -> AnyArray:
        """Where rounding the queries, to float32 or JAX's float, visibly moves their ``image``."""
        error = (rounding_of(at)[..., None] * abs(self.matrix[0])).sum(axis=-2)
        return error > COARSEST * (1 + abs(image))


def input_rounding(x: Float[AnyArray, "n p"]) -> Float[AnyArray, " p"]:
    """A bound on each column's rounding error. Values exact in float32 count as rounded to it."""
    if not is_concrete(x):
        return rounding_of(x).max(axis=0)
    with np.errstate(over="ignore"):
        was_single = (x.astype(np.float32) == x).all()
    rounding = np.maximum(was_single * rounding_of(x), 4 * np.spacing(abs(x))).max(axis=0)
    return rounding + _printed_rounding(x)


def _printed_rounding(x: np.ndarray) -> np.ndarray:
    """The rounding of columns that were printed to 6 to 10 decimals. Fewer are taken as exact."""
    slack = 4 * np.spacing(abs(x).max(axis=0))
    with np.errstate(all="ignore"):
        fits = np.array([(abs(x.round(d) - x) <= slack).all(axis=0) for d in range(11)])
    decimals = fits.argmax(axis=0)
    is_printed = fits[-1].all() & (decimals >= 6) & (slack < 1e-12)
    return is_printed * np.minimum(0.5 * 10.0**-decimals, 1e-5 * np.ptp(x, axis=0))


def whiten(
    centred: Float[AnyArray, "n p"],
    origin: Float[AnyArray, " p"],
    rounding: Float[AnyArray, " p"],
    names: tuple[str, ...] | None = None,
    least: float = LEAST_SPREAD,
) -> Whitening:
    """Whiten by the singular value decomposition of the standardised predictors.

    Exactly collinear columns are no fault. A direction that seems real but is too thin to resolve
    is dropped with a warning or, when traced, makes the columns NaN.
    """
    xp = namespace(centred, origin, rounding)
    x = centred if xp is np else jax.lax.stop_gradient(jnp.asarray(centred))
    count, width = x.shape
    centre = x[0] + (x - x[0]).mean(axis=0)
    peak = abs(x - centre).max(axis=0)
    unit = xp.where(peak > 0, peak * ((x - centre) / xp.where(peak > 0, peak, 1)).std(axis=0), 1)
    standard = xp.pad((x - centre) / unit / count**0.5, ((0, max(width - count, 0)), (0, 0)))
    singular_values: AnyArray
    directions: AnyArray
    if xp is np:
        _, singular_values, rows = np.linalg.svd(np.nan_to_num(standard), full_matrices=False)
        directions = rows.T
    else:
        _, singular_values, directions = svd(standard)
    eps = float(xp.finfo(standard.dtype).eps)
    noise = (((rounding + input_rounding(x)) * (peak > 0) / unit)[:, None] * abs(directions)).sum(0)
    resolution = 4 * noise + max(least, 8 * eps)
    is_resolved = singular_values > resolution
    # Warn of a dropped direction unless it is surely exact collinearity. For x, x², x³, ... each
    # singular value is about the square of the last, which predicts the size of a real direction.
    next_singular_value = xp.where(is_resolved, singular_values, np.inf).min() ** 2 / 16
    # Warn too if a variable lies so many SDs from 0 that its square's direction would be dropped.
    origin_in_sds = ((abs(origin) * (peak > 0) / unit)[:, None] * directions**2).sum(axis=0)
    may_hide_square = 16 * resolution * origin_in_sds > 1
    is_lost = ~is_resolved & (
        (singular_values > 4 * noise + 100 * eps)
        | (singular_values > next_singular_value)
        | may_hide_square
    )
    matrix = directions / unit[:, None] / xp.where(is_resolved, singular_values, 1)
    columns: AnyArray
    if xp is np:
        if is_lost.any():
            _warn_of_loss(abs(directions[:, is_lost]).max(axis=1), shown_names(names, width))
        columns = _times(centred - centre, matrix) * is_resolved
    else:
        is_imprecise = is_resolved & (singular_values < noise / COARSEST + 1000 * eps)
        columns = jnp.where(
            (is_lost | is_imprecise).any(), np.nan, matmul(centred - centre, matrix) * is_resolved
        )
    return Whitening(columns, parts(centre), parts(matrix), rounding)


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    # Use einsum, not @: BLAS may round equal rows differently, which would break ties.
    return np.einsum("...i,ij->...j", rows, matrix)


def _warn_of_loss(loadings: np.ndarray, names: tuple[str, ...]) -> None:
    involved = [name for name, loading in zip(names, loadings, strict=True) if loading > 0.01]
    warn_caller(
        f"The predictors {listed(involved)} are too nearly collinear for their precision, so a "
        "direction of them is left out of the fit. Subtract a variable's mean before taking its "
        "powers, or drop one of them.",
        DataWarning,
    )
