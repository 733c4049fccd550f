"""The hypothesis that some of a fit's regressors have no effect."""

from typing import NamedTuple

import numpy as np

from cwb.arrays import AnyArray, as_numbers, is_concrete
from cwb.data.notes import DataWarning
from cwb.inference.leverage import LEAST_SHARE
from cwb.inference.projections import Projections
from cwb.inference.sizes import Block, unequal_sizes, weighted_blocks
from cwb.inference.smoothers import Smoothers
from cwb.models.least_squares import basis
from cwb.models.precision import or_ones, root_of
from cwb.regression import Fit
from cwb.spaces.embedding import Embedding
from cwb.warnings import warn_caller

_NO_RESIDUAL = (
    "The effect tested rests on responses that the model fits exactly, as in a category of one. "
    "Their noise is unknown, so the p-value is 1. To pool the noise, give exchangeable=True."
)


class Hypothesis(NamedTuple):
    """A fit, a flag for each ``tested`` regressor, and the ``models`` with and without those."""

    fit: Fit
    embedding: Embedding
    tested: np.ndarray
    models: Projections | Smoothers

    def weighted_vectors(self) -> AnyArray:
        """The embedded responses, each times the root of its weight in the fit."""
        roots = root_of(or_ones(self.fit.design.precision, len(self.fit.y)))
        return roots[:, None] * as_numbers(self.embedding.vectors, "vectors")

    def allowing_for_sizes(self) -> tuple[Projections | Smoothers, list[Block]]:
        """The models and the responses, weighted by the noise of the samples' sizes."""
        fit, design, models = self.fit, self.fit.design, self.models
        precision, blocks = weighted_blocks(
            fit, self.embedding, basis(design.columns(~self.tested))
        )
        if isinstance(models, Smoothers):
            is_reweighted = design.precision is None and unequal_sizes(fit.y) is not None
            if is_reweighted and design.model.takes_precision():
                models = Smoothers.of(design, self.tested, precision, fit.search is not None)
            return models, blocks
        # Give no weight to a response that the model fits exactly: its noise cannot be estimated.
        has_residual = models.residual_shares() > LEAST_SHARE
        models = Projections.of(design, self.tested, has_residual * precision)
        if is_concrete(models) and not models.tested_rank():
            warn_caller(_NO_RESIDUAL, DataWarning)
        return models, [block.scaled(has_residual) for block in blocks]
