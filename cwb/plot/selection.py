"""The path of a lasso."""

import numpy as np
from matplotlib.figure import Figure, FigureBase

from cwb.models import Lasso
from cwb.phrases import shorten
from cwb.plot import layout
from cwb.plot.colours import MOST_IN_LEGEND, palette
from cwb.plot.items import check_fit
from cwb.plot.layout import ALERT, BESIDE, DASHES, INK, Style
from cwb.regression import Fit


def path(fit: Fit, *, figure: FigureBase | None = None) -> Figure:
    """Each predictor's effect against a lasso's penalty, above the held-out errors.

    The strongest of the selected predictors are named. Penalties fall from left to right.

    Args:
        fit: A fit whose model was `Lasso`.
        figure: An empty figure or subfigure to draw in.

    >>> import cwb
    >>> y = cwb.Quantiles([[m, m + 1] for m in (0, 2, 1, 3, 5, 4, 6, 8, 7, 9)])
    >>> cwb.plot.path(cwb.fit(range(10), y, cwb.Lasso())).axes[1].get_xlabel()
    'penalty'
    """
    check_fit(fit)
    if not isinstance(model := fit.model, Lasso):
        raise ValueError("only a lasso has a path; fit with model=cwb.Lasso()")
    figure = layout.canvas(figure, 6.8, 5.1)
    cells = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    choice: Style = {"color": ALERT, "linestyle": DASHES, "linewidth": 1.2}
    for ax in map(layout.one_axes, cells):
        ax.axvline(model.penalty, **choice)
    effects = {each: float(model.effects[each.columns[0]]) for each in fit.schema.predictors}
    named = sorted(filter(effects.get, effects), key=lambda each: -effects[each])[:MOST_IN_LEGEND]
    others = [each.columns[0] for each in effects if each not in named]
    cells[0].plot(model.penalties, np.asarray(model.path)[:, others], color="0.75", linewidth=0.7)
    entries = []
    for each, colour in zip(named, palette(len(named)), strict=False):
        style: Style = {"color": colour, "linewidth": 1.8}
        cells[0].plot(model.penalties, model.path[:, each.columns[0]], **style)
        entries.append((style, shorten(each.name)))
    layout.legend(cells[0], [*entries, (choice, f"penalty {model.penalty:.3g}")], **BESIDE)
    layout.name_axes(cells[0], y="effect of a standard deviation")
    cells[1].plot(model.penalties, model.errors, "o-", color=INK, markersize=3)
    layout.name_axes(cells[1], y="held-out error")
    layout.make_logarithmic(cells[-1].xaxis)
    cells[-1].invert_xaxis()
    layout.name_axes(cells[-1], "penalty")
    return layout.root(figure)
