"""Responses on the line, and the fits to them beside the truth."""

import numpy as np
from pydantic import Field, PositiveInt

import cwb
from experiments.base import Distinct, Experiment
from experiments.designs import LineDesign
from experiments.drawing import colour_scale, density_curves, panels
from experiments.models import LocalSettings, Model
from experiments.output import Output


class Config(Experiment):
    """One data set of size n. The local model predicts only where `at` lies in [0, 1]."""

    n: int = Field(ge=2)
    responses_shown: PositiveInt
    at: Distinct[float]
    local: LocalSettings
    design: LineDesign = LineDesign()

    def run(self, output: Output) -> None:
        x, y = self.design.sample(output.key("data"), self.n)
        at = np.array(self.at)
        scale = colour_scale(x, at)
        figure, [axes] = panels(1, 3, sharex=True, sharey=True)
        shown = slice(self.responses_shown)
        density_curves(axes[0], y[shown], x[shown], scale)
        axes[0].set(title=f"{len(x[shown])} of {self.n} responses", ylabel="density")

        fits: list[tuple[str, Model, np.ndarray]] = [
            ("Global", cwb.Global(), at),
            ("Local", self.local.model(), at[(at >= 0) & (at <= 1)]),
        ]
        for ax, (name, model, points) in zip(axes[1:], fits, strict=True):
            ax.set_title(f"{name} fit; the truth is dashed")
            if len(points):
                density_curves(ax, cwb.predict(cwb.fit(x, y, model), points).value, points, scale)
                density_curves(ax, self.design.truth(points), points, scale, linestyle="--")
        for ax in axes:
            ax.set(xlabel="response", ylim=(0, None))
        figure.colorbar(scale, ax=axes, label="x", pad=0.02)
        output.figure(figure)
