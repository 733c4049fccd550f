"""The paper's local model."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers, is_concrete, namespace
from cwb.backends import batch_size
from cwb.blocks import in_batches, in_turn
from cwb.crossvalidation import CANDIDATES, choose_bandwidth, describe_edges
from cwb.models.base import Model
from cwb.models.kernels import COMPACT_KERNELS, KERNELS, R_NAMES, kernel_masses
from cwb.models.least_squares import linear_weights
from cwb.models.precision import Precision, or_ones
from cwb.modules import Fields, replaced
from cwb.predictors.schema import Schema
from cwb.spaces.embedding import Embedding


class Local(Model):
    """The paper's local model: least squares under a kernel around each query.

    The weights are ``s_iL,h(x) / n``, as in equation (8) of Fan and Müller (2021):
    ``s_iL,h(x) = K_h(X_i - x) (1 - μ₁ᵀ μ₂⁻¹ (X_i - x)) / (μ₀ - μ₁ᵀ μ₂⁻¹ μ₁)``, where μ_j is the
    mean of ``K_h(X_i - x)`` times the j-th power of ``X_i - x``.

    Args:
        bandwidth: One number, or one per predictor, in the predictors' units: the standard
            deviation of ``gaussian`` and ``gausvar``, and the half-width of the other kernels.
            It is traced, so ``vmap`` can sweep it. ``None`` has `fit` cross-validate.
        kernel: ``gaussian``, ``epanechnikov``, ``quartic``, ``uniform``, ``triangular`` or
            ``gausvar``; or R's ``gauss``, ``epan``, ``quar``, ``rect``.
        folds: Cross-validate in this many folds, which take the responses in turn along the
            predictors. ``None`` leaves out one at a time. The responses of a unit stay together.

    >>> Local(0.1, "epan")
    Local(bandwidth=0.1, kernel='epanechnikov')
    """

    bandwidth: Any = None
    kernel: str = eqx.field(static=True, default="gaussian")
    folds: int | None = eqx.field(static=True, default=None, kw_only=True)

    saved_as = "local"

    def __post_init__(self) -> None:
        kernel = R_NAMES.get(self.kernel, self.kernel)
        if kernel not in KERNELS:
            raise ValueError(f"unknown kernel {self.kernel!r}; choose from {', '.join(KERNELS)}")
        self.kernel = kernel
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
        self.bandwidth = bandwidth

    def weights(
        self, x: Float[AnyArray, "n p"], at: Float[AnyArray, "k p"], precision: Precision = None
    ) -> AnyArray:
        x, at = as_numbers(x, "x"), as_numbers(at, "at")
        multiplicity = as_numbers(or_ones(precision, len(x)), "precision")[None]
        return LocalLinear(self.kernel).weights(x, multiplicity, self._bandwidth(), at)

    def weights_among(
        self,
        x: AnyArray,
        at: AnyArray,
        members: AnyArray,
        counts: np.ndarray,
        precision: Precision = None,
    ) -> AnyArray:
        if not self.has_weights_of(Local):
            return super().weights_among(x, at, members, counts, precision)
        multiplicity = members * or_ones(precision, len(x))
        return LocalLinear(self.kernel).weights(x, multiplicity, self._bandwidth(), at)

    @property
    def runs_on_host(self) -> bool:
        return self.has_weights_of(Local)

    @property
    def why_nan(self) -> str:
        if not self.has_weights_of(Local):
            return super().why_nan
        return (
            "its window is empty, or holds too few distinct points to fit a line to the query. "
            "Widen the bandwidth= (--bandwidth), or query where there are data"
        )

    def for_predictors(self, names: tuple[str, ...] | None, count: int) -> Self:
        """A categorical predictor's one bandwidth serves each of its indicator columns."""
        shape = () if self.bandwidth is None else self._bandwidth().shape
        if shape in ((), (1,), (count,)):
            return self
        groups = [each.columns for each in Schema.from_names(names, count).predictors]
        if shape != (len(groups),):
            raise ValueError(
                f"bandwidth has shape {shape}; give one number, or one for each of the "
                f"{len(groups)} predictors"
            )
        owners = {column: k for k, columns in enumerate(groups) for column in columns}
        return replaced(self, bandwidth=tuple(self.bandwidth[owners[j]] for j in range(count)))

    def tuned(
        self,
        x: AnyArray,
        embed: Callable[[], Embedding],
        precision: Precision = None,
        units: AnyArray = None,
    ) -> tuple[Self, Any]:
        if self.bandwidth is not None or not self.has_weights_of(Local):
            return self, None
        smoother, precision = LocalLinear(self.kernel), or_ones(precision, len(x))
        bandwidth, search = choose_bandwidth(x, embed, smoother, self.folds, precision, units)
        return replaced(self, bandwidth=bandwidth, folds=None), search

    def nested_residual_matrices(
        self, x: AnyArray, tested: np.ndarray, searched: bool, precision: Precision = None
    ) -> AnyArray:
        if not self.has_weights_of(Local):
            return super().nested_residual_matrices(x, tested, searched, precision)
        smoother, precision = LocalLinear(self.kernel), or_ones(precision, len(x))
        xp = namespace(x, precision, self.bandwidth, tested)
        bandwidths = xp.broadcast_to(self._bandwidth(), (1, x.shape[1]))
        if searched:
            bandwidths = xp.where(tested, smoother.candidates(x).T[::-5], bandwidths)
        used = xp.vstack([~tested, np.ones(bandwidths.shape)])

        def residual_maker(model: tuple[AnyArray, AnyArray]) -> AnyArray:
            columns, size = x * model[0], min(batch_size(x.size), len(x))
            weights = functools.partial(smoother.weights, columns, precision[None], model[1])
            return np.eye(len(x)) - in_batches(weights, columns, size)

        return in_turn(residual_maker, (used, xp.vstack([bandwidths[0], bandwidths])))

    def describe(self, names: tuple[str, ...] | None) -> tuple[str, dict[str, str]]:
        if not self.has_weights_of(Local):
            return super().describe(names)
        widths = [f"{width:.4g}" for width in np.ravel(self.bandwidth)]
        if names and len(widths) > 1:
            widths = _by_predictor(widths, Schema.from_names(names, len(widths)))
        return f"local, {self.kernel} kernel", {"bandwidth": ", ".join(widths)}

    def remarks(self, search: Any, names: tuple[str, ...] | None) -> list[str]:
        return [] if search is None else describe_edges(self.bandwidth, search, names)

    def to_fields(self) -> Fields:
        return {"kernel": self.kernel, "bandwidth": np.asarray(self.bandwidth, np.float64)}

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        return cls(fields["bandwidth"].tolist(), str(fields["kernel"]))

    def __repr__(self) -> str:
        folds = f", folds={self.folds}" if self.folds else ""
        return f"{type(self).__name__}(bandwidth={self.bandwidth!r}, kernel={self.kernel!r}{folds})"

    def _bandwidth(self) -> AnyArray:
        if self.bandwidth is None:
            raise ValueError("weights needs a bandwidth; cwb.fit can choose one from responses")
        return as_numbers(self.bandwidth, "bandwidth")


class LocalLinear(NamedTuple):
    """Least squares under the kernel of this name."""

    kernel: str

    @np.errstate(all="ignore")
    def weights(
        self,
        x: Float[AnyArray, "n p"],
        multiplicity: Float[AnyArray, "#k n"],
        bandwidth: Float[AnyArray, "*p"],
        at: Float[AnyArray, "k p"],
    ) -> Float[AnyArray, "k n"]:
        """The weights at each query, with each observation counted ``multiplicity`` times."""
        xp = namespace(x, at, bandwidth, multiplicity)
        distance = xp.abs(x - at[:, None]) / xp.where(bandwidth > 0, bandwidth, np.nan)
        return linear_weights(x, at, kernel_masses(self.kernel, distance, multiplicity))

    @np.errstate(all="ignore")
    def candidates(self, x: AnyArray) -> AnyArray:
        """``(p, CANDIDATES)`` bandwidths for ``(n, p)`` predictors, from local to nearly global.

        The narrowest still reaches two distinct values from anywhere in the predictor's range, so
        that windows between the observations are not empty either.
        """
        xp = namespace(x)
        span, gaps = xp.ptp(x, axis=0), xp.diff(xp.sort(x, axis=0), axis=0)
        # Move the gaps between distinct values to the front.
        gaps = xp.take_along_axis(gaps, xp.argsort(gaps == 0, axis=0, stable=True), axis=0)
        last_gap = gaps[xp.maximum((gaps > 0).sum(axis=0) - 1, 0), np.arange(x.shape[1])]
        reach = xp.vstack([(gaps[1:] + gaps[:-1]) / 2, gaps[0], last_gap]).max(axis=0)
        if self.kernel in COMPACT_KERNELS:
            low, high = 1.02 * reach, 4 * span
        else:
            low, high = xp.maximum(reach / 6, span / len(x) / 2), 2 * span
        return xp.where(span > 0, low * (high / low) ** np.linspace(0, 1, CANDIDATES)[:, None], 1).T


def _by_predictor(widths: list[str], schema: Schema) -> list[str]:
    """Each column's bandwidth with its name, given once for a category whose levels share it."""
    parts = []
    for each in schema.predictors:
        if len({widths[j] for j in each.columns}) == 1:
            parts.append(f"{widths[each.columns[0]]} for {each.name}")
        else:
            parts += [f"{widths[j]} for {schema.titles[j]}" for j in each.columns]
    return parts
