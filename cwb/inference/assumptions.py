"""Which kind of noise a statistic allows for: the one asked for, or the one that the data show."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from cwb.arrays import AnyArray, as_numbers, is_concrete, namespace
from cwb.inference.autocorrelation import fit_shows_autocorrelation, shows_autocorrelation
from cwb.inference.checks import check_flag, check_key
from cwb.inference.clusters import Clustered
from cwb.inference.hypotheses import Hypothesis
from cwb.inference.noise import Errors, Exchangeable, Noise
from cwb.inference.serial import Modelled, Serial
from cwb.inference.sizes import affine_directions
from cwb.models.design import Design
from cwb.models.forecasts import Forecasts
from cwb.models.panel import are_repeated, time_order, units_of
from cwb.regression import Fit
from cwb.spaces.embedding import Embedding

# Fewer responses cannot tell autocorrelation from chance, and allowing for it costs most power.
_FEWEST_IN_SERIES = 12


@dataclasses.dataclass(frozen=True)
class Resampling:
    """A user's options for ``count`` resamples."""

    key: jax.Array
    count: int
    serial: bool | None = None
    exchangeable: bool = False

    def __post_init__(self) -> None:
        is_serial = self.serial is not None and check_flag(self.serial, "serial")
        if check_flag(self.exchangeable, "exchangeable") and is_serial:
            raise ValueError(
                "serially correlated responses are not exchangeable; give one of the two"
            )
        check_key(self.key)

    def of_fit(self, fit: Fit, embedding: Embedding) -> Noise:
        """An option that is set wins. Then come units, and then autocorrelation."""
        design, noise = fit.design, Noise(self.key, self.count)
        if self.exchangeable:
            return Exchangeable(self.key, self.count)
        if isinstance(design, Forecasts) and self.serial in (None, True):
            noise = Modelled(self.key, self.count, design.order())
        elif self.serial:
            noise = Serial(self.key, self.count)
        elif self.serial is None and len(fit.y) >= _FEWEST_IN_SERIES and not _has_units(design):
            order, is_serial = time_order(design)
            if not is_concrete(is_serial) or is_serial:
                is_serial &= fit_shows_autocorrelation(fit, embedding, order)
            noise = either(is_serial, Serial(self.key, self.count, order, is_serial), noise)
        return noise if self.serial else self.in_units(design, noise)

    def in_units(self, design: Design, otherwise: Noise) -> Noise:
        """Clustered noise, if the design's units repeat."""
        if design.units is None:
            return otherwise
        units = units_of(design)
        return either(are_repeated(units), Clustered(self.key, self.count, units), otherwise)

    def of_sequence(self, embedding: Embedding, residuals: Callable[[AnyArray], AnyArray]) -> Noise:
        """That of responses in their own order. A step or a trend does not count as noise."""
        is_serial, vectors = bool(self.serial), as_numbers(embedding.vectors, "y")
        if self.serial is None and len(vectors) >= _FEWEST_IN_SERIES:
            shows = functools.partial(
                shows_autocorrelation, vectors, affine_directions(embedding)[0]
            )
            is_serial = shows(residuals) & shows(_without_trend)
        return either(is_serial, Serial(self.key, self.count), Noise(self.key, self.count))


def _without_trend(values: AnyArray) -> AnyArray:
    line = np.linalg.qr(np.vander(np.arange(len(values)), 2))[0]
    return values - line @ (line.T @ values)


def _has_units(design: Design) -> bool:
    """Whether the design is known now to have units that repeat."""
    return design.units is not None and is_concrete(design.units)


def either(is_first: AnyArray, first: Noise, second: Noise) -> Noise:
    """The ``first`` kind of noise where a flag is set, which may be traced."""
    if is_concrete(is_first):
        return first if is_first else second
    return _Either(first.key, first.count, is_first, first, second)


@dataclasses.dataclass(frozen=True)
class _Either(Noise):
    """Both kinds are resampled, and the flag picks one."""

    is_first: AnyArray
    first: Noise
    second: Noise

    @property
    def serial(self) -> AnyArray:
        return self._picked(lambda noise: noise.serial)

    @property
    def clusters(self) -> AnyArray:
        return self._picked(lambda noise: noise.clusters)

    def pvalue(self, hypothesis: Hypothesis) -> AnyArray:
        return self._picked(lambda noise: noise.pvalue(hypothesis))

    def null_values(self, statistic: Partial, embedding: Embedding, residuals: Partial) -> AnyArray:
        return self._picked(lambda noise: noise.null_values(statistic, embedding, residuals))

    def degrees_of_freedom(self, *arguments: Any, **options: Any) -> Any:
        return self._picked(lambda noise: noise.degrees_of_freedom(*arguments, **options))

    def errors(self, *arguments: Any, **options: Any) -> list[Errors]:
        where = namespace(self.is_first).where
        return [
            Errors(block.common, *(where(is_used, part, 0) for part in block[1:]))
            for is_used, noise in ((self.is_first, self.first), (~self.is_first, self.second))
            for block in noise.errors(*arguments, **options)
        ]

    def _picked(self, answer: Callable[[Noise], Any]) -> Any:
        where = namespace(self.is_first).where
        return jax.tree.map(
            lambda *both: where(self.is_first, *both), answer(self.first), answer(self.second)
        )
