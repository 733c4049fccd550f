"""A panel as a treated unit and its donors, by period."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from cwb.arrays import as_numbers, is_concrete
from cwb.data.notes import DataWarning
from cwb.phrases import counted, listed
from cwb.predictors.centring import centre_predictors
from cwb.predictors.frames import read_predictors
from cwb.predictors.queries import read_values
from cwb.predictors.schema import Predictor, Schema
from cwb.predictors.times import time_predictors
from cwb.warnings import warn_caller


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Panel:
    """The ``labels`` of the units, the treated one first, and the ``times``, ``earlier`` first."""

    unit: Predictor
    time: Predictor
    labels: tuple[Any, ...]
    times: tuple[float, ...]
    earlier: int


def read_panel(
    x: Any, treated: Any, start: Any, count: int
) -> tuple[Panel, Int[np.ndarray, "units times"]]:
    """The treated unit's periods and the donors that have them all, and each one's row of x."""
    values, schema = read_predictors(x)
    if not is_concrete(values, treated, start):
        raise TypeError("x, treated and start decide shapes, so they cannot be traced")
    centred, origin = centre_predictors(values)
    if len(centred) != count:
        raise ValueError(f"x has {len(centred)} rows, but y has {count} responses")
    schema = schema or Schema.from_names(None, origin.size)
    rows = as_numbers(values, "x").reshape(-1, len(schema.columns))
    unit, time, labels, treated = _unit_and_time(schema, rows, treated)
    places: dict[tuple, int] = {}
    for row, cell in enumerate(zip(labels, time.values(rows), strict=True)):
        if places.setdefault(cell, row) != row:
            raise ValueError(
                f"{unit.name} {cell[0]!r} has two responses at {time.name} "
                f"{time.spell([cell[1]])[0]}; a synthetic control takes one a unit and period"
            )
    times = sorted(when for label, when in places if label == treated)
    first = read_values(time, start, rows)
    earlier = int(np.less(times, first).sum()) if first.size == 1 else 0
    if not 0 < earlier < len(times):
        span = " to ".join(time.spell([times[0], times[-1]]))
        raise ValueError(
            "start must be one time that leaves the treated unit a period before it, and one from "
            f"it on. Its {time.name} runs from {span}; got {start!r}"
        )
    others = sorted(set(labels) - {treated})
    donors = [label for label in others if all((label, when) in places for when in times)]
    lacking = sorted(set(others) - set(donors))
    if len(donors) < 2:
        raise ValueError(
            f"a synthetic control takes 2 or more donors that have all {len(times)} periods of the "
            f"treated unit, but {len(donors)} of {len(others)} do. Leave out the periods "
            "that most lack"
        )
    if lacking:
        warn_caller(
            f"Left out {counted(len(lacking), 'donor')} without every period of the treated unit: "
            f"{listed(lacking)}. To keep them, leave out those periods.",
            DataWarning,
        )
    cells = np.array([[places[label, when] for when in times] for label in [treated, *donors]])
    return Panel(unit, time, (treated, *donors), tuple(times), earlier), cells


def _unit_and_time(schema: Schema, rows: np.ndarray, treated: Any) -> tuple[Any, ...]:
    """Those two predictors, each row's unit, and ``treated`` as x has it."""
    if len(schema.predictors) < 2:
        raise ValueError(
            "x must hold a unit and a time, so give both as predictors, as in "
            "from_table(table, [unit, time], ...)"
        )
    if np.ndim(treated):
        raise ValueError(f"treated must be one unit's label, got {treated!r}")
    named = time_predictors(schema)
    labels = {p: list(map(_label, p.values(rows))) for p in schema.predictors if p not in named}
    spelt = {unit: {str(label): label for label in own} for unit, own in labels.items()}
    wanted = str(_label(treated.item() if hasattr(treated, "item") else treated))
    if not (units := [unit for unit in labels if wanted in spelt[unit]]):
        known = listed(next(iter(spelt.values()), ()))
        raise ValueError(f"treated is {treated!r}, which is none of the units in x: {known}")
    units = [unit for unit in units if unit.levels] or units
    pairs = [(u, t) for u in units for t in named or labels if t != u and not t.levels]
    if len(pairs) != 1 and (schema.is_named or len(schema.predictors) > 2):
        raise ValueError(
            f"cannot tell the unit and the time among {listed(p.name for p in schema.predictors)}. "
            "Give x only those two, with the time as dates or under a name such as 'time'"
        )
    unit, time = pairs[0]
    return unit, time, labels[unit], spelt[unit][wanted]


def _label(value: str | float) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value
