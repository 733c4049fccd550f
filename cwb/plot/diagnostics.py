"""How well a fit describes its own responses."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from cwb.phrases import shorten
from cwb.plot import shapes
from cwb.plot.heat import Surfaces
from cwb.plot.items import Items, check_fit, gather
from cwb.plot.joint import MOST_PANELS, PANEL_INCHES, axis_pairs
from cwb.plot.style import (
    ALERT,
    DASHES,
    INK,
    PLAIN,
    arrangement,
    canvas,
    caption,
    legend,
    name_axes,
    one_axes,
    root,
    tick_dates,
    title_panel,
)
from cwb.regression import Fit, predict

_USUAL_COUNT = 4


def observed_fitted(
    fit: Fit, indices: Any = None, *, axes: Any = None, figure: FigureBase | None = None
) -> Figure:
    """Some responses beside the fit's predictions at the same predictor values.

    Args:
        fit: What `fit` returned.
        indices: Which responses; by default four, spread along the first predictor.
        axes: The two variables to show, by number or name; needed if there are more.
        figure: An empty figure or subfigure to draw in.

    >>> import cwb
    >>> fit = cwb.fit([0, 1, 2], cwb.Quantiles([[0, 1, 2], [1, 2, 4], [3, 4, 5]]))
    >>> [ax.get_title() for ax in cwb.plot.observed_fitted(fit, [0, 2]).axes]
    ['x = 0', 'x = 2']
    """
    check_fit(fit)
    x = np.asarray(fit.x)
    if indices is None:
        order = np.argsort(x.reshape(len(x), -1)[:, 0], kind="stable")
        indices = order[np.unique(np.linspace(0, len(x) - 1, _USUAL_COUNT).round().astype(int))]
    indices = np.arange(len(x))[np.atleast_1d(indices)]
    if not 0 < 2 * len(indices) <= MOST_PANELS:
        raise ValueError(f"indices must choose 1 to {MOST_PANELS // 2} responses")
    observed = gather(fit.y[indices], x[indices], fit)
    chosen = axis_pairs(observed, axes)
    if len(chosen) > 1:
        raise ValueError(f"the responses have {fit.y.dimension} variables: choose two with axes=")
    fitted = gather(predict(fit, x[indices]), x[indices], fit)
    rows, columns = (2, len(indices)) if chosen else arrangement(len(indices))
    figure = canvas(figure, PANEL_INCHES * columns + 1.2, PANEL_INCHES * rows + 0.5)
    cells = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    if chosen:
        _heat_rows(cells, observed, fitted, chosen[0])
    else:
        _curve_pairs(cells, observed, fitted)
    return root(figure)


def residuals(fit: Fit, r_squared: Any = None, *, ax: Axes | None = None) -> Figure:
    """Each response's distance from its fitted value, against the first numeric predictor.

    Outliers by Tukey's rule are labelled with their predictors' values or, if the predictors have
    no names, with their index in ``fit.y``.

    Args:
        fit: What `fit` returned.
        r_squared: What `r_squared` returned for this fit; computed if not given.
        ax: Where to draw.

    >>> import cwb
    >>> fit = cwb.fit([0, 1, 2], cwb.Quantiles([[0, 1, 2], [1, 2, 4], [3, 4, 5]]))
    >>> cwb.plot.residuals(fit).axes[0].get_ylabel()
    'residual Wasserstein distance'
    """
    check_fit(fit)
    if r_squared is None:
        from cwb import inference

        r_squared = inference.r_squared(fit)
    distances = np.asarray(r_squared.residuals, np.float64)
    if distances.shape != (len(fit.y),):
        raise ValueError(f"r_squared has {distances.size} residuals, but the fit has {len(fit.y)}")
    columns = fit.schema.table(fit.x)
    name = min(columns, key=lambda name: isinstance(columns[name][0], str))
    ax, positions = one_axes(ax), np.array(columns[name])
    if positions.dtype.kind == "U":
        levels, positions = np.unique(positions, return_inverse=True)
        ax.set_xticks(range(len(levels)), [shorten(level) for level in levels], **PLAIN)
    predictors = dict(zip(columns, fit.schema.predictors, strict=True))
    if unit := predictors[name].date_unit:
        tick_dates(ax.xaxis, columns[name], unit)
    first, median, third = np.quantile(distances, [0.25, 0.5, 0.75])
    far = distances > third + 1.5 * (third - first)
    ax.scatter(positions, distances, s=22, c=np.where(far, ALERT, INK), linewidths=0)
    outliers = sorted(np.flatnonzero(far).tolist(), key=lambda k: -distances[k])[:10]
    spelt = [
        each.spell(each.values(fit.design.predictors[outliers] + fit.design.origin))
        for each in fit.schema.predictors
    ]
    labels = map(", ".join, zip(*spelt, strict=True)) if fit.predictor_names else map(str, outliers)
    _annotate(ax, np.column_stack([positions, distances]), dict(zip(outliers, labels, strict=True)))
    ax.axhline(median, color="0.5", linewidth=0.8, linestyle=DASHES, zorder=0)
    ax.set_ylim(0, 1.1 * np.nan_to_num(distances).max() or 1)
    caption(ax, f"R² = {float(r_squared.value):.3f}; the dashed line is the median")
    name_axes(ax, name, "residual Wasserstein distance")
    return root(ax)


def cross_validation(fit: Fit, *, figure: FigureBase | None = None) -> Figure:
    """The held-out error against the bandwidth, with the choice marked; a panel per predictor.

    Args:
        fit: A fit whose model was `Local` with no bandwidth.
        figure: An empty figure or subfigure to draw in.

    >>> import cwb
    >>> y = cwb.Quantiles([[m, m + 1] for m in (0, 3, 2, 5, 6, 4, 5, 2, 2, 0)])
    >>> cwb.plot.cross_validation(cwb.fit(range(10), y, cwb.Local())).axes[0].get_xlabel()
    'bandwidth for x'
    """
    check_fit(fit)
    if fit.search is None:
        raise ValueError("this fit did not cross-validate; fit with model=cwb.Local() to do so")
    bandwidths, errors = np.atleast_2d(fit.search.bandwidths), np.atleast_2d(fit.search.errors)
    count = len(bandwidths)
    choices = np.broadcast_to(getattr(fit.model, "bandwidth", np.nan), count)
    figure = canvas(figure, 3.4 * count + 1.8, 3.6)
    cells = figure.subplots(1, count, sharey=True, squeeze=False)[0]
    for k, ax in enumerate(map(one_axes, cells)):
        usable = np.isfinite(errors[k])
        ax.plot(bandwidths[k, usable], errors[k, usable], "o-", color=INK, markersize=3.5)
        choice: dict[str, Any] = {"color": ALERT, "linestyle": DASHES, "linewidth": 1.2}
        ax.axvline(choices[k], **choice)
        edge = ", at the edge of the search" if np.ravel(fit.search.at_edge)[k] else ""
        entries = [(choice, f"chosen: {choices[k]:.3g}{edge}")]
        if not usable.all():
            cross: dict[str, Any] = {"marker": "x", "color": "0.55", "linestyle": "none"}
            excluded = bandwidths[k, ~usable]
            ax.plot(excluded, 0.03 + 0 * excluded, transform=ax.get_xaxis_transform(), **cross)
            entries.append((cross, "excluded: an empty window"))
        _log_axis(ax.xaxis, ax.set_xscale)
        legend(ax, entries, loc="lower left", bbox_to_anchor=(0, 1))
        name_axes(ax, f"bandwidth for {fit.schema.titles[k]}")
    finite = errors[np.isfinite(errors)]
    if finite.size and finite.max() > 20 * finite.min() > 0:
        _log_axis(cells[0].yaxis, cells[0].set_yscale)
    name_axes(cells[0], y="mean squared held-out distance")
    return root(figure)


def _annotate(ax: Axes, points: np.ndarray, labels: dict[int, str]) -> None:
    """Label some points, each a line lower for every label before it that it might cover."""
    reach = np.ptp(points[:, 0]) / 10, points[:, 1].max() / 25
    chosen = points[list(labels)]
    for k, (point, label) in enumerate(zip(chosen, labels.values(), strict=True)):
        near = (np.abs(chosen[:k] - point) <= reach).all(axis=1).sum()
        ax.annotate(
            label, point, (4, 3 - 10 * near), textcoords="offset points", fontsize="small", **PLAIN
        )


def _log_axis(axis: Any, set_scale: Any) -> None:
    set_scale("log")
    decades = np.ptp(np.log10(axis.get_view_interval()))
    axis.get_major_locator().set_params(subs=(1, 2, 5) if decades < 3 else (1,))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def _both(observed: Items, fitted: Items) -> Any:
    """One batch, so that the two share their range and scale."""
    batches = observed.y.matched([observed.y, fitted.y])
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)


def _heat_rows(cells: np.ndarray, observed: Items, fitted: Items, pair: tuple[int, int]) -> None:
    surfaces = Surfaces(_both(observed, fitted), pair)
    for index, ax in enumerate(cells.ravel()):
        surfaces.heat(ax, index)
    across, up = (observed.names[axis] for axis in pair)
    for index, (top, bottom) in enumerate(cells.T):
        title_panel(top, observed.label(index))
        title_panel(bottom, "", fitted.remark(index))
        name_axes(bottom, x=across)
    for ax, row in zip(cells[:, 0], ("observed", "fitted"), strict=True):
        ax.set_ylabel(f"{row}\n{shorten(up, 32)}", **PLAIN)
    surfaces.colour_bar(cells)


def _curve_pairs(cells: np.ndarray, observed: Items, fitted: Items) -> None:
    both, count, columns = _both(observed, fitted), len(observed), cells.shape[1]
    points, rows = shapes.curve(both, 0)
    for ax in cells.ravel()[count:]:
        ax.remove()
    for index, ax in enumerate(map(one_axes, cells.ravel()[:count])):
        ax.fill_between(points, rows[index], color="0.8", linewidth=0)
        ax.plot(points, rows[count + index], color=INK)
        title_panel(ax, observed.label(index), fitted.remark(index))
        is_lowest = index + columns >= count
        ax.tick_params(labelbottom=is_lowest)
        name_axes(
            ax, observed.names[0] if is_lowest else None, None if index % columns else "density"
        )
    first = cells[0, 0]
    first.set(xlim=points[[0, -1]], ylim=(0, 1.2 * np.nan_to_num(rows).max() or 1))
    legend(first, [({"color": "0.8", "linewidth": 6}, "observed"), ({"color": INK}, "fitted")])
