"""How well a fit describes its own responses."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from cwb import inference
from cwb.faults import report
from cwb.limits import MAX_PANELS
from cwb.phrases import shorten
from cwb.plot import layout
from cwb.plot.items import check_fit, gather
from cwb.plot.layout import ALERT, DASHES, INK, PLAIN, Style
from cwb.plot.pictures import Curves, Surfaces
from cwb.regression import Fit
from cwb.solvers.batches import barycenters

_USUAL_COUNT = 4


def observed_fitted(
    fit: Fit, indices: Any = None, *, axes: Any = None, figure: FigureBase | None = None
) -> Figure:
    """Some responses beside their fitted values, which for `Autoregressive` are one step ahead.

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
    if not 0 < 2 * len(indices) <= MAX_PANELS:
        raise ValueError(f"indices must choose 1 to {MAX_PANELS // 2} responses")
    observed = gather(fit.y[indices], x[indices], fit)
    pair, count = observed.one_pair(axes), len(indices)
    weights = fit.design.fitted_weights(indices)
    fitted = gather(report(barycenters(fit.y, weights, fit.solver, fit.embedding)), x[indices], fit)
    # Join observed and fitted in one batch, so that they share their range and scale.
    batches = observed.y.matched([observed.y, fitted.y])
    both = jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)
    rows = layout.panel_rows(figure, 2 if pair else 1, count, share=True)
    for index in range(count):
        layout.title_panel(rows[-1, index], "", fitted.remark(index))
        layout.title_panel(rows[0, index], observed.label(index))
    if pair:
        surfaces = Surfaces(both, pair)
        for index, ax in enumerate(rows.flat):
            surfaces.fill(ax, index)
        surfaces.colour_bar(rows)
        layout.name_outer_axes(rows.ravel(), *surfaces.names)
        for ax, kind in zip(rows[:, 0], ("observed", "fitted"), strict=True):
            ax.set_ylabel(f"{kind}\n{shorten(surfaces.names[1], 32)}", **PLAIN)
    else:
        curves = Curves(both)
        curves.top *= 1.1  # room for the legend
        for index, ax in enumerate(map(layout.one_axes, rows[0])):
            ax.fill_between(curves.points, curves.heights[index], color="0.8", linewidth=0)
            curves.outline(ax, count + index, color=INK)
        layout.name_outer_axes(rows[0], *curves.names)
        grey: Style = {"color": "0.8", "linewidth": 6}
        layout.legend(rows[0, 0], [(grey, "observed"), ({"color": INK}, "fitted")])
    return layout.root(rows[0, 0])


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
        r_squared = inference.r_squared(fit)
    distances = np.asarray(r_squared.residuals, np.float64)
    if distances.shape != (len(fit.y),):
        raise ValueError(f"r_squared has {distances.size} residuals, but the fit has {len(fit.y)}")
    x = np.asarray(fit.x).reshape(len(fit.y), -1)
    predictor = min(fit.schema.predictors, key=lambda each: bool(each.levels))
    ax, positions = layout.one_axes(ax), np.array(predictor.values(x))
    if predictor.levels:
        levels, positions = np.unique(positions, return_inverse=True)
        layout.tick_labels(ax, predictor.spell(levels.tolist()))
    else:
        layout.tick_values(ax.xaxis, predictor, positions)
    first, median, third = np.quantile(distances, [0.25, 0.5, 0.75])
    is_outlier = distances > third + 1.5 * (third - first)
    ax.scatter(positions, distances, s=22, c=np.where(is_outlier, ALERT, INK), linewidths=0)
    outliers = sorted(np.flatnonzero(is_outlier).tolist(), key=lambda k: -distances[k])[:10]
    spelt = [each.spell(each.values(x[outliers])) for each in fit.schema.predictors]
    labels = map(", ".join, zip(*spelt, strict=True)) if fit.predictor_names else map(str, outliers)
    _annotate(ax, np.column_stack([positions, distances]), dict(zip(outliers, labels, strict=True)))
    ax.axhline(median, color="0.5", linewidth=0.8, linestyle=DASHES, zorder=0)
    ax.set_ylim(0, 1.1 * np.nan_to_num(distances).max() or 1)
    layout.caption(ax, f"R² = {float(r_squared.value):.3f}; the dashed line is the median")
    layout.name_axes(ax, predictor.name, "residual Wasserstein distance")
    return layout.root(ax)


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
        raise ValueError(
            "this fit did not cross-validate a bandwidth; fit with model=cwb.Local() to do so. "
            "plot.path has a lasso's curve"
        )
    bandwidths, errors = np.atleast_2d(fit.search.bandwidths), np.atleast_2d(fit.search.errors)
    count = len(bandwidths)
    choices = np.broadcast_to(getattr(fit.model, "bandwidth", np.nan), count)
    figure = layout.canvas(figure, 3.4 * count + 1.8, 3.6)
    cells = figure.subplots(1, count, sharey=True, squeeze=False)[0]
    for k, ax in enumerate(map(layout.one_axes, cells)):
        usable = np.isfinite(errors[k])
        ax.plot(bandwidths[k, usable], errors[k, usable], "o-", color=INK, markersize=3.5)
        choice: Style = {"color": ALERT, "linestyle": DASHES, "linewidth": 1.2}
        ax.axvline(choices[k], **choice)
        edge = ", at the edge of the search" if np.ravel(fit.search.at_edge)[k] else ""
        entries = [(choice, f"chosen: {choices[k]:.3g}{edge}")]
        if not usable.all():
            cross: Style = {"marker": "x", "color": "0.55", "linestyle": "none"}
            excluded = bandwidths[k, ~usable]
            ax.plot(excluded, 0.03 + 0 * excluded, transform=ax.get_xaxis_transform(), **cross)
            entries.append((cross, "excluded: an empty window"))
        layout.make_logarithmic(ax.xaxis)
        layout.legend(ax, entries, loc="lower left", bbox_to_anchor=(0, 1))
        layout.name_axes(ax, f"bandwidth for {fit.schema.titles[k]}")
    finite = errors[np.isfinite(errors)]
    if finite.size and finite.max() > 20 * finite.min() > 0:
        layout.make_logarithmic(cells[0].yaxis)
    layout.name_axes(cells[0], y="mean squared held-out distance")
    return layout.root(figure)


def _annotate(ax: Axes, points: np.ndarray, labels: dict[int, str]) -> None:
    """Label some points. A label moves down a line for each earlier label that is near it."""
    reach = np.ptp(points[:, 0]) / 10, points[:, 1].max() / 25
    chosen = points[list(labels)]
    for k, (point, label) in enumerate(zip(chosen, labels.values(), strict=True)):
        near = (np.abs(chosen[:k] - point) <= reach).all(axis=1).sum()
        ax.annotate(
            label, point, (4, 3 - 10 * near), textcoords="offset points", fontsize="small", **PLAIN
        )
