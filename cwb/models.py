"""Regression models, which turn predictors into signed weights."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, as_numbers, is_concrete, namespace, refuse, to_device
from cwb.transport.matrices import pseudo_inverse

# Kernels that vanish outside [-1, 1], as functions of |u| inside it.
COMPACT_KERNELS = {
    "epanechnikov": lambda u: 1 - u**2,
    "quartic": lambda u: (1 - u**2) ** 2,
    "triangular": lambda u: 1 - u,
    "uniform": lambda u: 1 + 0 * u,
}
KERNELS = ("gaussian", "gausvar", *COMPACT_KERNELS)
_R_NAMES = {"gauss": "gaussian", "epan": "epanechnikov", "quar": "quartic", "rect": "uniform"}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Global:
    """The paper's global model: the weights of ordinary least squares."""


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Local:
    """Local linear regression.

    Args:
        bandwidth: One number, or one per predictor, in the predictors' units: the standard
            deviation of ``gaussian`` and ``gausvar``, and the half-width of the other kernels.
            It is traced, so ``vmap`` can sweep it. ``None`` has `fit` cross-validate.
        kernel: ``gaussian``, ``epanechnikov``, ``quartic``, ``uniform``, ``triangular`` or
            ``gausvar``; or R's ``gauss``, ``epan``, ``quar``, ``rect``.
        folds: Cross-validate in this many folds, which take the responses in turn along the
            predictors. ``None`` leaves out one response at a time.

    >>> Local(0.1, "epan")
    Local(bandwidth=0.1, kernel='epanechnikov')
    """

    bandwidth: Any = None
    kernel: str = "gaussian"
    folds: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        kernel = _R_NAMES.get(self.kernel, self.kernel)
        if kernel not in KERNELS:
            raise ValueError(f"unknown kernel {self.kernel!r}; choose from {', '.join(KERNELS)}")
        vars(self)["kernel"] = kernel
        if self.folds is not None:
            if not isinstance(self.folds, int | np.integer) or self.folds < 2:
                raise ValueError(f"folds must be a whole number, 2 or more, got {self.folds!r}")
            if self.bandwidth is not None:
                raise ValueError("give bandwidth or folds, not both: folds choose a bandwidth")
        if self.bandwidth is None:
            return
        bandwidth = as_numbers(self.bandwidth, "bandwidth")
        if bandwidth.ndim > 1:
            raise ValueError(f"bandwidth must be a number or a vector, got shape {bandwidth.shape}")
        if is_concrete(bandwidth):
            if not (np.isfinite(bandwidth) & (bandwidth > 0)).all():
                raise ValueError(f"bandwidth must be positive and finite, got {bandwidth.tolist()}")
            if bandwidth.ndim == 0:
                bandwidth = float(bandwidth)
            elif isinstance(self.bandwidth, list | tuple):
                bandwidth = tuple(bandwidth.tolist())
        vars(self)["bandwidth"] = bandwidth

    def __repr__(self) -> str:
        folds = f", folds={self.folds}" if self.folds else ""
        return f"Local(bandwidth={self.bandwidth!r}, kernel={self.kernel!r}{folds})"

    def tree_flatten(self) -> tuple[tuple[Any], tuple[str, int | None]]:
        return (self.bandwidth,), (self.kernel, self.folds)

    @classmethod
    def tree_unflatten(cls, static: tuple[str, int | None], leaves: tuple[Any]) -> Self:
        model = object.__new__(cls)
        vars(model).update(bandwidth=leaves[0], kernel=static[0], folds=static[1])
        return model


Model = Global | Local
GLOBAL = Global()


def weights(x: Any, at: Any, model: Model = GLOBAL) -> jax.Array:
    """The signed weight of each observation in the prediction at each query.

    With kernel weights ``k`` that sum to 1, and their mean ``m`` and covariance ``S`` of the
    predictors, ``w_i = k_i (1 + (x_i - m)ᵀ S⁺ (at - m))``.

    Args:
        x: Predictors, ``(n,)`` or ``(n, p)``. They may be collinear.
        at: Queries: ``()`` or ``(k,)`` for ``x`` of shape ``(n,)``, else ``(p,)`` or ``(k, p)``.
        model: `Global`, or `Local` with a bandwidth.

    Returns:
        ``(k, n)`` with rows that sum to 1, or ``(n,)`` for a single query.

    Raises:
        ValueError: If a query's window is empty or does not span it. When traced, that query's
            row is NaN instead.

    >>> weights([0, 1], 1.5).tolist()
    [-0.5, 1.5]
    """
    centred, origin = centre_predictors(x)
    rows = centred_weights(centred, centre_queries(at, origin), model)
    if is_concrete(rows):
        refuse(
            np.isnan(rows).any(axis=-1),
            "has degenerate weights: its window is empty or holds too few distinct points, or it "
            "lies off the line that collinear or constant predictors span. Widen the bandwidth, "
            "or query where there are data",
            "query",
        )
    return to_device(rows)


def centre_predictors(x: Any) -> tuple[AnyArray, AnyArray]:
    """Check predictors and split them into deviations and an origin, in float64 if concrete."""
    x = as_numbers(x, "x")
    if x.ndim not in (1, 2) or x.size == 0:
        raise ValueError(f"x must have shape (n,) or (n, p) and not be empty, got {x.shape}")
    if is_concrete(x):
        refuse(~np.isfinite(x.reshape(len(x), -1)).all(axis=1), "of x is NaN or infinite", "row")
        origin = np.asarray(x.mean(axis=0))
        # An origin that float32 holds exactly loses nothing when a fit is passed through jit.
        origin = np.where(np.abs(origin) < 1e38, origin, 0).astype(np.float32).astype(np.float64)
    else:
        origin = jax.lax.stop_gradient(x.mean(axis=0))
    return x - origin, origin


def centre_queries(at: Any, origin: AnyArray) -> AnyArray:
    """Check queries against the predictors' shape and take them from the same origin."""
    at, origin = as_numbers(at, "at"), as_numbers(origin, "x")
    batch_rank = at.ndim - origin.ndim
    if batch_rank not in (0, 1) or at.shape[batch_rank:] != origin.shape or at.size == 0:
        expected = f"({origin.size},) or (k, {origin.size})" if origin.ndim else "() or (k,)"
        raise ValueError(f"at must have shape {expected} to match x, got {at.shape}")
    if is_concrete(at):
        finite = np.isfinite(at).all(axis=-1) if origin.ndim else np.isfinite(at)
        refuse(~finite, "in `at` is NaN or infinite", "query")
    return at - origin


def check_model(model: Model, predictors: int) -> None:
    """Refuse what is not a model, or has the wrong number of bandwidths."""
    if not isinstance(model, Global | Local):
        raise TypeError(f"model must be cwb.Global() or cwb.Local(...), got {model!r}")
    if isinstance(model, Local) and model.bandwidth is not None:
        shape = as_numbers(model.bandwidth, "bandwidth").shape
        if shape not in ((), (1,), (predictors,)):
            raise ValueError(
                f"bandwidth has shape {shape}; give one number, or one for each of the "
                f"{predictors} predictors"
            )


def centred_weights(
    x: AnyArray, at: AnyArray, model: Model, multiplicity: AnyArray = 1.0
) -> AnyArray:
    """`weights` for centred input, on the host if concrete, with NaN rows where degenerate.

    ``multiplicity`` broadcasts to ``(k, n)`` and counts each observation that often: 0 leaves it
    out, as cross-validation and resampling need.
    """
    x = as_numbers(x, "x")
    single = at.ndim < x.ndim
    x = x.reshape(len(x), -1)
    at = at.reshape(-1, x.shape[1])
    check_model(model, x.shape[1])
    xp = namespace(x, at, model, multiplicity)
    with np.errstate(all="ignore"):
        mass = xp.ones((1, len(x))) * multiplicity
        if isinstance(model, Local):
            if model.bandwidth is None:
                raise ValueError("weights needs a bandwidth; cwb.fit can choose one from responses")
            bandwidth = as_numbers(model.bandwidth, "bandwidth")
            bandwidth = xp.where(bandwidth > 0, bandwidth, np.nan)
            mass = _kernel(xp, model.kernel, xp.abs(x - at[:, None]) / bandwidth, mass)
        with jax.default_matmul_precision("highest"):
            rows = _least_squares(xp, xp.asarray(x), at, mass)
    return rows[0] if single else rows


def _kernel(xp: Any, name: str, distance: AnyArray, multiplicity: AnyArray) -> AnyArray:
    """The product kernel ``(k, n)``, up to a factor per query, at distances ``(k, n, p)``."""
    if name in COMPACT_KERNELS:
        # Points on the window's rim must not fall in or out by rounding.
        slack = 1e-10 if distance.dtype == np.float64 else 4e-6
        outside = distance > (1 + slack if name == "uniform" else 1 - slack)
        return multiplicity * xp.where(outside, 0, COMPACT_KERNELS[name](distance)).prod(axis=-1)
    exponent = xp.where(multiplicity > 0, -0.5 * (distance**2).sum(axis=-1), -np.inf)
    peak = exponent.max(axis=-1, keepdims=True)
    # Beyond about 38 bandwidths the kernel is zero even in float64: the window is empty.
    mass = multiplicity * xp.exp(exponent - peak) * (peak > -708)
    return mass * (5 - distance**2).prod(axis=-1) if name == "gausvar" else mass


def _least_squares(xp: Any, x: AnyArray, at: AnyArray, mass: AnyArray) -> AnyArray:
    """Weights ``(k, n)`` of the linear fit at ``at``, for ``mass`` of shape ``(k or 1, n)``."""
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
