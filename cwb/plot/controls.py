"""A treated unit, its synthetic control and the placebos."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure, FigureBase

from cwb.arrays import is_concrete
from cwb.inference.synthetic import SyntheticControl
from cwb.phrases import shorten
from cwb.plot import layout
from cwb.plot.colours import palette
from cwb.plot.layout import DASHES, INK, Style
from cwb.plot.measures import measure_for


def synthetic_control(
    control: SyntheticControl,
    statistic: Any = "mean",
    *,
    axis: Any = None,
    figure: FigureBase | None = None,
) -> Figure:
    """A statistic of the treated unit and its control, beside every unit's distance from its own.

    Args:
        control: What `cwb.synthetic_control` returned.
        statistic: As in `effect`.
        axis: As in `effect`. By default the first variable.
        figure: An empty figure or subfigure to draw in.

    >>> import cwb
    >>> x = {"town": ["a", "b", "c"] * 2, "year": [1] * 3 + [2] * 3}
    >>> y = cwb.Quantiles([[1, 3], [0, 2], [4, 6], [7, 9], [1, 3], [5, 7]])
    >>> cwb.plot.synthetic_control(cwb.synthetic_control(x, y, "a", 2)).axes[0].get_xlabel()
    'year'
    """
    if not (isinstance(control, SyntheticControl) and is_concrete(control)) or control.pvalue.ndim:
        raise TypeError("control must be one record from cwb.synthetic_control, outside jit")
    is_joint = callable(statistic) or (isinstance(statistic, str) and statistic == "correlation")
    measure = measure_for(statistic, control.observed, 0 if axis is None and not is_joint else axis)
    panel, times, figure = control.panel, control.times, layout.canvas(figure, 10, 4)
    left, right = cells = [layout.one_axes(ax) for ax in figure.subplots(1, 2)]
    name = shorten(f"{panel.unit.name} {panel.labels[0]}")
    solid: Style = {"color": INK, "linewidth": 1.8}
    dashed: Style = solid | {"linestyle": DASHES, "linewidth": 1.3}
    faint: Style = {"color": "0.75", "linewidth": 0.7}
    colours = palette(len(measure.labels))
    for y, style in ((control.observed, solid), (control.counterfactual.value, dashed)):
        for curve, colour in zip(measure.of_each(y).T, colours, strict=True):
            left.plot(times, curve, **style | {"color": colour})
    entries = [(solid, name), (dashed, "its control")]
    if len(colours) > 1:
        entries += [({"color": c}, label) for c, label in zip(colours, measure.labels, strict=True)]
    right.plot(times, np.asarray(control.placebos)[1:].T, **faint)
    right.plot(times, np.asarray(control.placebos)[0], **solid)
    right.set_ylim(bottom=0)
    legends = entries, [(solid, name), (faint, f"placebos (p = {float(control.pvalue):.2g})")]
    titles = measure.title, "distance from the control"
    for ax, own, title in zip(cells, legends, titles, strict=True):
        ax.axvline(times[panel.earlier - 1 : panel.earlier + 1].mean(), color="0.4", linewidth=0.8)
        layout.tick_values(ax.xaxis, panel.time, times)
        layout.name_axes(ax, panel.time.name, title)
        layout.legend(ax, own, loc="lower left", bbox_to_anchor=(0, 1), ncols=min(len(own), 3))
    return layout.root(figure)
