"""One factor of a term, bound to the data: its predictor, its functions and its basis."""

import equinox as eqx
import numpy as np

from cwb.arrays import AnyArray, is_concrete, name_first
from cwb.phrases import listed
from cwb.predictors.formulas.bases import Basis, Codes, Indicators, Line, Polynomials, Waves
from cwb.predictors.formulas.calls import TRANSFORMS, Atom, Call, unwrapped
from cwb.predictors.formulas.splines import Splines
from cwb.predictors.formulas.values import Values, transformed
from cwb.predictors.schema import Schema

_NEEDS = {
    "log": "log() needs a positive number",
    "sqrt": "sqrt() needs a number that is not negative",
    "year": "year() needs a date",
    "month": "month() needs a date",
}


class Variable(eqx.Module):
    """A predictor's columns of x, after any log, sqrt, year or month in its atom."""

    origin: AnyArray
    atom: Atom = eqx.field(static=True)
    source: tuple[int, ...] = eqx.field(static=True)

    def values(self, deviations: AnyArray) -> Values:
        """The values at these rows of x."""
        values = self._given(deviations)
        for function in self._transforms():
            values = transformed(values, function)
        return values

    def check(self, deviations: np.ndarray, noun: str) -> None:
        """Raise for the first concrete row outside a function's domain."""
        values = self._given(deviations)
        for function in self._transforms():
            before, values = values, transformed(values, function)
            flags = np.isfinite(before.deviations) & ~np.isfinite(values.deviations)
            self.refuse(flags, deviations, noun, _NEEDS[function])

    def refuse(self, flags: np.ndarray, deviations: np.ndarray, noun: str, cause: str) -> None:
        """Raise for the first flagged row, with its value."""
        if flags.any():
            value = np.asarray(self._given(deviations).whole)[flags][0]
            raise ValueError(
                f"{name_first(flags, noun)} has {unwrapped(self.atom)[0]} = {value:.12g}, where "
                f"{self.atom} is not defined: {cause}."
            )

    def _given(self, deviations: AnyArray) -> Values:
        if len(self.source) == 1:
            return Values(self.origin[0], deviations[..., self.source[0]])
        return Values(self.origin, deviations[..., np.array(self.source)])

    def _transforms(self) -> list[str]:
        return [function for function in unwrapped(self.atom)[1] if function in TRANSFORMS]


class Factor(eqx.Module):
    """A variable with its basis, whose full form has ``width`` columns."""

    variable: Variable
    basis: Basis
    width: int = eqx.field(static=True)

    def check(self, deviations: np.ndarray, noun: str) -> None:
        """Raise for the first concrete row at which the factor is not defined."""
        self.variable.check(deviations, noun)
        if isinstance(self.basis, Codes):
            values = self.variable.values(deviations)
            unseen = np.isnan(self.basis.columns(values, False)[..., 0])
            cause = f"the data's levels are {listed(self.basis.levels, most=12)}"
            self.variable.refuse(unseen & np.isfinite(values.deviations), deviations, noun, cause)


def bind_factor(atom: Atom, schema: Schema, centred: AnyArray, origin: AnyArray) -> Factor:
    """The factor of a resolved atom, with what its basis takes from the data."""
    name, functions = unwrapped(atom)
    predictor = schema.resolve(name)
    source = np.array(predictor.columns)
    variable = Variable(origin[source], atom, predictor.columns)
    if is_concrete(centred, origin):
        variable.check(centred, "row")
        if "month" in functions and not predictor.date_unit:
            _check_months(centred[:, source] + origin[source], name)
    values = variable.values(centred)
    if not predictor.levels:
        return Factor(variable, *_basis(atom, values))
    if is_concrete(values) and not np.allclose(values.whole.sum(axis=1), 1, atol=1e-4):
        raise ValueError(
            f"The columns {listed(schema.names[j] for j in source)} do not sum to 1 in every "
            "row. Give a column for every level, or name each one in backticks."
        )
    return Factor(variable, Indicators(predictor.levels), len(predictor.levels))


def _basis(atom: Atom, values: Values) -> tuple[Basis, int]:
    match atom:
        case Call("poly", _, (degree,)):
            return Polynomials.of(values, atom), int(degree)
        case Call("spline", _, (df,)):
            return Splines.of(values, atom), int(df)
        case Call("harmonic", _, (_, count)):
            return Waves.of(values, atom), 2 * int(count)
        case Call("C"):
            codes = Codes.of(values, atom)
            return codes, len(codes.levels)
    return Line.of(values), 1


def _check_months(years: np.ndarray, name: str) -> None:
    """Refuse plain numbers that `month` would misread as decimal years.

    For example, 2020 + 1/12 is meant as February, but as a decimal year it is 31 January.
    """
    if (years == years.round()).all():
        raise ValueError(f"month() needs dates, but {name!r} holds whole years.")
    if (abs(12 * years - (12 * years).round()) < 0.007).all() and np.ptp(years) > 0.08:
        raise ValueError(
            f"month() needs dates, but {name!r} counts twelfths of a year. Write "
            f"{Call('harmonic', name, (1, 2))} for the seasons, or give the month as a column."
        )
