"""Saved fits of older formats, as format 7 has them.

Formats 1 to 3 did not record which predictors are dates, or which ends of a grid are bounds. Both
are guessed here, and nowhere else.
"""

import numpy as np

from cwb.modules import Fields
from cwb.predictors.periods import as_dates
from cwb.predictors.schema import Column, Schema

# The tolerance for a date: each float64 rounding of a decimal year costs up to 7 microseconds.
_DATE_SLACK = np.timedelta64(30, "us")


def migrated(fields: Fields, version: int) -> Fields:
    """The fields of an older format, with those that later ones add."""
    fields = fields | {"x_loadings": np.zeros(0)}
    if version >= 5:  # Format 6 only adds solvers.
        return fields
    if version == 4:
        return fields | {"unit": np.array("")}
    if version == 2 and "gaussian_scale" not in fields:
        raise KeyError("gaussian_scale")
    absent = {name: np.zeros(0) for name in ("sizes", "units", "weights")}
    absent |= {"model_formula": np.array(""), "inferred": np.array(False)}
    fields = absent | fields | _schema(fields).to_fields()
    return fields | _bounded_ends(fields) if "grid_bounds" in fields else fields


def _bounded_ends(fields: Fields) -> Fields:
    """Which ends of the grid are bounds.

    If all ends were bounds, ``cwb fit`` saved a mask that is true everywhere. Otherwise an end of
    up to ten digits is taken for a typed bound, provided that some other end has the many digits of
    a computed one.
    """
    ends, mask = fields["grid_bounds"], fields["grid_mask"]
    if mask.size and mask.all():
        return {"grid_bounded": np.array(True), "grid_mask": np.zeros(0)}
    is_typed = np.char.mod("%.10g", ends).astype(float) == ends
    return {"grid_bounded": is_typed & ~is_typed.all()}


def _schema(fields: Fields) -> Schema:
    x, names = fields["x"].reshape(len(fields["x"]), -1), fields["predictor_names"]
    if names.shape not in ((0,), x.shape[1:]) or (names.size and names.dtype.kind != "U"):
        raise ValueError("predictor_names does not match x")
    plain = Schema.from_names(names.tolist(), x.shape[1])
    return Schema(tuple(map(_with_date, plain.columns, x.T)), plain.is_named)


def _with_date(column: Column, values: np.ndarray) -> Column:
    """The column as a date, if its values can hardly be anything else.

    A date in decimal years falls on a whole second, but so does a typed number such as 2020.5. A
    year has 365 = 5·73 or 366 = 6·61 days, so only a real date's fraction of the year has 73 or 61
    in its denominator.
    """
    years = values[values.round(6) != values]
    if column.kind != "number" or not (years.size and 1000 <= values.min() <= values.max() < 3000):
        return column
    dates = as_dates(years)
    start = dates.astype("M8[Y]")
    is_leap = (start + 1).astype("M8[D]") - start == np.timedelta64(366, "D")
    is_telling = (dates - start).astype(np.int64) % np.where(is_leap, 61, 73) != 0
    if not (is_telling.any() and (abs(as_dates(years, "us") - dates) < _DATE_SLACK).all()):
        return column
    is_monthly = (as_dates(values) == as_dates(values).astype("M8[M]")).all()
    return column._replace(kind="date", period="month" if is_monthly else None)
