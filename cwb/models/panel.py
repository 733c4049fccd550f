"""The layout of a panel: which responses share a unit, and which follow each other in time."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from cwb.arrays import AnyArray, as_numbers, is_concrete, namespace, refuse
from cwb.grouping import Codes, codes_of, count_of, group_totals
from cwb.models.design import Design
from cwb.predictors.schema import Predictor
from cwb.predictors.times import names_a_time, time_predictors

# A category with fewer levels is taken for a few groups to compare, and not for a sample of units.
FEWEST_UNITS = 5
# Units and times are crossed if, on average, each meets this many of the other.
_CROSSED = 1.5


def read_labels(labels: Any, count: int, option: str) -> tuple[tuple[Any, ...], Codes]:
    """The distinct ones of ``count`` concrete labels in order of appearance, and their codes."""
    if np.shape(labels) != (count,):
        raise ValueError(
            f"{option} must hold one label for each of {count} responses, got shape "
            f"{np.shape(labels)}"
        )
    given = np.asarray(labels, object).tolist()
    missing = [label is None or str(label) in ("nan", "NaT", "<NA>") for label in given]
    refuse(missing, f"has no label in {option}", "response")
    numbers = {label: number for number, label in enumerate(dict.fromkeys(given))}
    return tuple(numbers), np.array([numbers[label] for label in given])


def given_units(cluster: Any, count: int) -> AnyArray:
    """The units that ``cluster=`` gives as labels or ``False``; ``None`` for a name or nothing."""
    if cluster is None or isinstance(cluster, str):
        return None
    if isinstance(cluster, bool | np.bool_):
        if cluster:
            raise ValueError("cluster=True names no unit; give labels, or a predictor's name")
        return np.arange(count)
    if not is_concrete(cluster):
        return codes_of(cluster)
    labels, codes = read_labels(cluster, count, "cluster")
    # Numbers keep their order, as they do when traced.
    return codes_of(np.array(labels)[codes]) if np.asarray(cluster).dtype.kind in "iuf" else codes


def with_units(design: Design, units: AnyArray, cluster: Any = None) -> Design:
    """The design with the units that ``cluster`` names, or else these, or else the default."""
    name = design.schema.unit if cluster is None else str(getattr(cluster, "name", None) or "")
    if isinstance(cluster, str):
        predictor = design.schema.resolve(cluster, "cluster=")
        name, units = predictor.name, labels_of(design, predictor)
    elif units is None:
        name, units = crossed_category(design)
    if units is not None:
        units = codes_of(units)
        if is_concrete(units) and not are_repeated(units):
            name, units = "", None
    schema = dataclasses.replace(design.schema, unit=name)
    return dataclasses.replace(design, schema=schema, units=None if units is None else 1.0 * units)


def units_of(design: Design) -> Codes:
    """The number of each response's unit, in a design that has units."""
    return as_numbers(design.units, "units").astype(int)


def are_repeated(units: Codes) -> Bool[AnyArray, ""]:
    """Whether there are several units, and some have several responses."""
    return (count_of(units) > 1) & (count_of(units) < len(units))


def labels_of(design: Design, predictor: Predictor, rows: AnyArray = None) -> Float[AnyArray, " k"]:
    """A number for the predictor's value in these centred ``rows``; by default the data's."""
    columns = np.array(predictor.columns)
    block = (design.predictors if rows is None else rows)[:, columns]
    if not predictor.levels:
        return block[:, 0]
    return 1.0 * (block + as_numbers(design.origin, "x")[columns]).argmax(axis=1)


def categories(design: Design) -> list[Predictor]:
    """The predictors that may name a unit, those with the most levels first."""
    levels = {each: len(each.levels) for each in design.schema.predictors if each.levels}
    levels |= {} if design.expansion is None else design.expansion.coded
    named = [each for each in design.schema.predictors if each.name == design.schema.unit]
    others = (each for each in levels if each.kind != "date" and not names_a_time(each.name))
    return list(dict.fromkeys([*named, *sorted(others, key=lambda each: -levels[each])]))


def own_effects(design: Design) -> list[Predictor]:
    """The categories of a concrete design whose every level belongs to a single unit."""
    if design.units is None:
        return []
    coded = {} if design.expansion is None else design.expansion.coded

    def is_nested(labels: np.ndarray) -> bool:
        return count_of(codes_of(labels, units_of(design))) == count_of(codes_of(labels))

    labelled = (each for each in categories(design) if each.levels or each in coded)
    return [each for each in labelled if is_nested(labels_of(design, each))]


def own_regressors(design: Design) -> Bool[AnyArray, " q"]:
    """A flag for each regressor that sets a single unit apart, as that unit's own effect does."""
    regressors = design.regressors
    if design.units is None:
        return np.zeros(regressors.shape[1], bool)
    xp, units = namespace(regressors), units_of(design)
    gaps = abs(regressors - xp.sort(regressors, axis=0)[len(regressors) // 2])
    touched = group_totals(1.0 * (gaps > 1e-5 * gaps.max(axis=0)).T, units) > 0
    return are_repeated(units) & (touched.sum(axis=1) == 1)


def held_out_together(design: Design) -> Codes | None:
    """The units that a fold keeps whole. Other units cannot predict one that has its own effect."""
    if design.units is None:
        return None
    units, has_own = units_of(design), own_regressors(design).any()
    return namespace(units, has_own).where(has_own, np.arange(len(units)), units)


def regressors_of(design: Design, predictor: Predictor) -> Bool[np.ndarray, " q"]:
    """A flag for each regressor in which the predictor has a part."""
    expansion = design.expansion
    own = predictor.columns if expansion is None else expansion.predictors.get(predictor.name, ())
    return np.isin(np.arange(design.regressors.shape[1]), own)


def time_column(design: Design, along: str | int | None) -> int:
    """The column of x that ``along`` names; by default the only time, or the only number."""
    schema, count = design.schema, design.origin.size
    if design.modes is not None:
        raise ValueError(
            "this needs a predictor that is time, but the predictors are distributions"
        )
    if isinstance(along, str):
        candidates = [schema.resolve(along, "along=")]
    elif along is not None:
        candidates = [schema.owner(along % count)] if -count <= along < count else []
    else:
        labelled = categories(design)
        candidates = time_predictors(schema) or [p for p in schema.predictors if p not in labelled]
    if len(candidates) != 1 or candidates[0].levels:
        raise ValueError(
            "along= (--along) must name the one predictor that is time, and holds numbers or dates"
        )
    return candidates[0].columns[0]


def series_of(design: Design, time: Float[AnyArray, " n"]) -> Codes:
    """The series that each response belongs to: its unit's, split by categories while times tie."""
    series = np.zeros(len(time), int)
    if design.units is not None:
        series = units_of(design) * are_repeated(units_of(design))
    for each in categories(design):
        finer = codes_of(series, labels_of(design, each))
        series = namespace(finer, time).where(has_ties(series, time), finer, series)
    return series


def has_ties(series: Codes, time: Float[AnyArray, " n"]) -> Bool[AnyArray, ""]:
    """Whether some series has two responses at one time."""
    return count_of(codes_of(series, time)) < len(time)


def time_order(design: Design) -> tuple[Int[AnyArray, " n"], Bool[AnyArray, ""]]:
    """The responses by series and time, or else as they stand; and whether that is an order."""
    times, is_sorted = time_predictors(design.schema), is_in_order(design)
    if len(times) != 1 or times[0].levels:
        return np.arange(len(design.centred)), is_sorted
    time = labels_of(design, times[0])
    series = series_of(design, time)
    xp, is_tied = namespace(series, time), has_ties(series, time)
    return xp.where(is_tied, np.arange(len(time)), xp.lexsort((time, series))), ~is_tied | is_sorted


def is_in_order(design: Design) -> Bool[AnyArray, ""]:
    """Whether the rows are sorted by a date, by one predictor, or by numbers like year, month."""
    x, predictors = design.predictors, design.schema.predictors
    steps = x[1:] - x[:-1]
    dates = steps[:, np.array([each.columns[0] for each in predictors if each.is_time], int)]
    is_sorted = ((dates >= 0).all(axis=0) & dates.any(axis=0)).any()
    is_sorted |= ((steps > 0).all(axis=0) | (steps < 0).all(axis=0)).any()
    if numbers := [x[:, each.columns[0]] for each in predictors if not each.levels]:
        is_sorted |= (codes_of(*numbers) == np.arange(len(x))).all()
    return is_sorted


def crossed_category(design: Design) -> tuple[str, AnyArray]:
    """The name and the units of the category that is crossed with time, if there is one."""
    times = [labels_of(design, each) for each in time_predictors(design.schema)]
    coded = {} if design.expansion is None else design.expansion.coded
    candidates = [
        c for c in categories(design) if (len(c.levels) or coded.get(c, 0)) >= FEWEST_UNITS
    ]
    if not (times and candidates):
        return "", None
    units, time = codes_of(labels_of(design, candidates[0])), codes_of(*times)
    xp, cells = namespace(units, time), count_of(codes_of(units, time))
    is_crossed = cells >= _CROSSED * xp.maximum(count_of(units), count_of(time))
    if is_concrete(is_crossed) and not is_crossed:
        return "", None
    return candidates[0].name, xp.where(is_crossed, units, np.arange(len(units)))
