"""A quantile or a moment of the prediction against one predictor, with its band."""

import textwrap
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cwb.inference import bootstrap
from cwb.phrases import shorten
from cwb.plot.items import check_fit, gather
from cwb.plot.measures import measure_for
from cwb.plot.style import (
    ALERT,
    DASHES,
    PLAIN,
    caption,
    legend,
    name_axes,
    one_axes,
    palette,
    root,
    tick_dates,
)
from cwb.plot.sweeps import MOST_CURVES, Sweep, sweep_for
from cwb.regression import Fit, predict

Entries = list[tuple[dict[str, Any], str]]

_MARKERS = "x+1234"


def effect(
    fit: Fit,
    predictor: int | str | None = None,
    statistic: Any = "mean",
    *,
    axis: Any = None,
    at: Mapping[Any, Any] | None = None,
    span: Any = None,
    band: bool = True,
    key: jax.Array | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Figure:
    """A statistic of the prediction against one predictor, with its band and the responses' own.

    A categorical predictor gives points with error bars. Extrapolations are dashed or hollow.

    Args:
        fit: What `fit` returned.
        predictor: The one on the axis, by name or number; by default the first numeric one.
        statistic: ``"mean"``, ``"sd"``, ``"median"``, ``"correlation"``, one or several quantile
            levels, or a function from one distribution to a number, an array or a dict of them.
        axis: The response's variable, by number or name, or two for a correlation.
        at: Values of the predictors by name. A list gives a curve for each value or, for
            ``predictor`` itself, the points. By default a number is held at its median, and each
            label gets a curve.
        span: ``(low, high)`` of ``predictor``, as numbers or dates; ``None`` is the data's end.
        band: Whether to run `bootstrap`, which is slow on a grid.
        key: Its random key; by default always the same one.
        ax: Where to draw.
        **options: For `bootstrap`, such as ``level``, ``resamples`` or ``new_response``.

    >>> import cwb
    >>> y = cwb.Quantiles([[m, m + 1] for m in (0, 2, 1, 3, 5, 4, 6, 8, 7, 9)], names="hours")
    >>> cwb.plot.effect(cwb.fit(range(10), y), span=(0, 12)).axes[0].get_ylabel()
    'mean of hours'
    """
    check_fit(fit)
    if not band and (unused := sorted(options.keys() - {"grid"})):
        raise TypeError(f"band=False runs no bootstrap, so {unused[0]} has no use")
    sweep, measure = sweep_for(fit, predictor, at, span), measure_for(statistic, fit.y, axis)
    if not 0 < len(measure.labels) <= MOST_CURVES:
        raise ValueError(f"statistic must give 1 to {MOST_CURVES} numbers: {len(measure.labels)}")
    own, notes = measure.of_each(fit.y), []
    with warnings.catch_warnings():
        if band:  # The bootstrap gives the same warnings.
            warnings.simplefilter("ignore")
        prediction = predict(fit, sweep.queries, grid=options.get("grid"))
    items = gather(prediction, sweep.queries, fit)
    is_missing = items.is_missing
    # A user's function need not cope with NaN.
    estimate = np.full((len(items), len(measure.labels)), np.nan)
    if not is_missing.all():
        estimate[~is_missing] = measure.of_each(items.y[~is_missing])
    low = high = np.full_like(estimate, np.nan)
    faults = [list(words) for words in items.faults]
    if band:
        key = jax.random.key(0) if key is None else key
        found = bootstrap(fit, sweep.queries, key, measure.function, **options)
        low, high = np.asarray(found.low, np.float64), np.asarray(found.high, np.float64)
        for index in np.flatnonzero(~np.isfinite(high - low).all(axis=1) & ~is_missing):
            faults[index].append("no interval")
        kind = "a new response" if options.get("new_response") else "the regression"
        notes.append(f"{100 * found.level:g}% intervals for {kind}")
    if sweep.held:
        notes.append(f"held at {', '.join(sweep.held)}")

    ax = one_axes(ax, 6.8, 4.0)
    shape = len(sweep.labels), len(sweep.values), len(measure.labels)
    table = np.stack([estimate, low, high]).reshape(3, *shape)
    outside = items.extrapolated.reshape(shape[:2])
    places, seen = _positions(ax, sweep)
    shifts = _shifts(sweep, places)
    colours, entries = _colours(sweep.labels, measure.labels)
    _responses(ax, sweep, seen, shifts, own, colours, fit)
    draw = _curve if sweep.is_curve else _error_bars
    for curve, entry in np.ndindex(shape[::2]):
        x, numbers = places + shifts[curve], table[:, curve, :, entry]
        draw(ax, x, numbers, outside[curve], colours[curve, entry])
        if min(shape[::2]) > 1 and curve == shape[0] - 1:
            _label_end(ax, x, numbers[0], measure.labels[entry])
    if outside.any():
        hollow = {"marker": "o", "markerfacecolor": "white", "linestyle": "none"}
        style = {"linestyle": DASHES} if sweep.is_curve else hollow
        entries.append(({"color": "0.3", "linewidth": 1.0, **style}, "extrapolated"))
    if sweep.is_curve:
        _shade_beyond(ax, places, sweep.predictor.observed)
    entries += _mark_faults(ax, (places + shifts[:, None]).ravel(), faults)
    name_axes(ax, sweep.predictor.name, measure.title)
    text = "; ".join(notes)
    caption(ax, textwrap.fill(text[:1].upper() + text[1:], 70))
    if entries:
        legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
    return root(ax)


def _positions(ax: Axes, sweep: Sweep) -> tuple[np.ndarray, np.ndarray]:
    """Mark the axis, and place the points on it, and the responses: NaN for those left out."""
    main = sweep.predictor
    if main.is_categorical:
        places, seen = np.arange(len(sweep.values)), main.places(sweep.values)
        texts = main.spelt(sweep.values)
        is_crowded = len(texts) * max(map(len, texts)) > 50
        slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if is_crowded else {}
        ax.set_xticks(places, texts, **slant, **PLAIN)
        ax.set_xlim(-0.6, len(places) - 0.4)
        return places, np.where(seen < 0, np.nan, seen)
    places, seen = sweep.values[:, 0], main.observed[:, 0]
    ax.ticklabel_format(axis="x", useOffset=False)
    if unit := main.described.date_unit:
        tick_dates(ax.xaxis, places.tolist(), unit)
    is_inside = (seen >= places[0]) & (seen <= places[-1]) | (len(places) == 1)
    return places, np.where(is_inside, seen, np.nan)


def _shifts(sweep: Sweep, places: np.ndarray) -> np.ndarray:
    """How far to move each curve's error bars aside, so that they do not hide each other."""
    count = len(sweep.labels)
    room = 0 if sweep.is_curve else min(np.diff(places), default=1)
    return 0.6 * room * (np.arange(count) - (count - 1) / 2) / count


def _colours(curves: list[str], numbers: list[str]) -> tuple[np.ndarray, Entries]:
    """A colour for each curve and number, and their legend. Several curves take the colours."""
    labels = curves if len(curves) > 1 else [shorten(label) for label in numbers]
    colours = palette(len(labels))
    entries: Entries = [
        ({"color": colour, "linewidth": 1.8}, label)
        for colour, label in zip(colours, labels, strict=True)
    ]
    spread = colours[:, None] if len(curves) > 1 else colours
    table = np.broadcast_to(spread, (len(curves), len(numbers), 4))
    # Higher quantiles lie higher, and so do their labels.
    return table, (entries if len(curves) > 1 else entries[::-1]) * (len(labels) > 1)


def _areas(fit: Fit, count: int) -> np.ndarray:
    """Each response's area if ``count`` are drawn. It follows the weight, or else the size."""
    known = fit.weights, fit.sizes
    amounts = np.asarray(next((v for v in known if v is not None), np.ones(len(fit.y))), np.float64)
    usual = np.clip(2000 / max(count, 1), 5, 18)
    return np.clip(usual * amounts / amounts.mean(), 1.5, 150)


def _responses(
    ax: Axes,
    sweep: Sweep,
    seen: np.ndarray,
    shifts: np.ndarray,
    own: np.ndarray,
    colours: np.ndarray,
    fit: Fit,
) -> None:
    """Draw the responses' own values: in a curve's colour, or grey if they belong to several."""
    owners, curve = sweep.members.sum(axis=0), sweep.members.argmax(axis=0)
    shown, is_shared = (owners > 0) & np.isfinite(seen), owners > 1
    x, areas = seen + np.where(is_shared, 0, shifts[curve]), _areas(fit, int(shown.sum()))
    for entry, values in enumerate(own.T):
        tints = np.where(is_shared[:, None], (0.5, 0.5, 0.5, 1), colours[curve, entry])
        ax.scatter(x[shown], values[shown], areas[shown], tints[shown], alpha=0.45, linewidths=0)


def _curve(ax: Axes, x: np.ndarray, numbers: np.ndarray, outside: np.ndarray, colour: Any) -> None:
    estimate, low, high = numbers
    ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.plot(x, np.where(outside, np.nan, estimate), color=colour, linewidth=1.8)
    if outside.any():
        # The dashes run on to the nearest point inside.
        dashed = np.convolve(outside, np.ones(3))[1:-1] > 0
        ax.plot(x, np.where(dashed, estimate, np.nan), color=colour, linestyle=DASHES)


def _error_bars(
    ax: Axes, x: np.ndarray, numbers: np.ndarray, outside: np.ndarray, colour: Any
) -> None:
    estimate, low, high = numbers
    ax.vlines(x, low, high, color=colour, linewidth=1.8, zorder=3)
    point: dict[str, Any] = {"marker": "D", "markersize": 5, "linestyle": "none", "zorder": 4}
    ax.plot(x[~outside], estimate[~outside], color=colour, **point)
    if outside.any():
        ax.plot(x[outside], estimate[outside], color=colour, markerfacecolor="white", **point)


def _label_end(ax: Axes, x: np.ndarray, values: np.ndarray, label: str) -> None:
    for last in np.flatnonzero(np.isfinite(values))[-1:]:
        place: dict[str, Any] = {"textcoords": "offset points", "va": "center", **PLAIN}
        ax.annotate(shorten(label), (x[last], values[last]), (5, 0), fontsize="small", **place)
    ax.margins(x=0.09)


def _shade_beyond(ax: Axes, places: np.ndarray, observed: np.ndarray) -> None:
    first, last = places[[0, -1]]
    for start, end in ((first, min(observed.min(), last)), (max(observed.max(), first), last)):
        if start < end:
            ax.axvspan(start, end, color="0.95", linewidth=0, zorder=0)


def _mark_faults(ax: Axes, x: np.ndarray, faults: list[list[str]]) -> Entries:
    """A row of marks along the axis for each kind of failure."""
    entries: Entries = []
    for row, word in enumerate(sorted({word for words in faults for word in words})):
        style: dict[str, Any] = {"color": ALERT, "marker": _MARKERS[row], "linestyle": "none"}
        flagged = x[[word in words for words in faults]]
        heights = np.full(len(flagged), 0.025 + 0.035 * row)
        ax.plot(flagged, heights, transform=ax.get_xaxis_transform(), markersize=4.5, **style)
        entries.append((style, word))
    return entries
