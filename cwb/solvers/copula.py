"""Margins and dependence, regressed apart."""

import numpy as np

from cwb.arrays import to_device
from cwb.modules import unchecked
from cwb.phrases import distinct, shown_names
from cwb.solvers.charted import Charted
from cwb.spaces import padding
from cwb.spaces.base import Distributions
from cwb.spaces.dependence import NormalScores
from cwb.spaces.embedding import Embedding
from cwb.spaces.gaussians import Gaussians
from cwb.spaces.samples import Samples
from cwb.transport.points import copulas


class Copula(Charted):
    """A quantile regression for each margin, and a Bures regression of their Gaussian copula.

    This is the model of Park and Gaynanova (arXiv 2603.07014). It keeps bounds, and the part of an
    atom that the responses share. A summary says which part of the distribution changed: see
    `Fit.parts`. It cannot hold clusters, or any dependence but a monotone one. Its answers have at
    least 2,048 points.

    >>> import cwb
    >>> y = cwb.Samples([[[0, 0], [2, 2]], [[1, 0], [5, 4]]])
    >>> mean = cwb.barycenter(y, [-1, 2], cwb.Copula()).value.mean()
    >>> [round(each, 3) for each in mean.tolist()]
    [5.0, 3.0]
    """

    saved_as = "copula"

    def embed(self, y: Samples) -> Embedding:
        return Embedding.of(y, kind=NormalScores)

    def parts(self, y: Samples) -> dict[str, Distributions]:
        """Each variable's samples, and the Gaussians of the copulas."""
        parts: list[Distributions] = [y.marginal(axis) for axis in range(y.dimension)]
        if y.dimension > 1:
            matrices = copulas.correlations(*padding.at_capacity(y.points, y.mass))
            means, matrices = (
                to_device(np.zeros((len(y), y.dimension))),
                padding.cropped(matrices, len(y)),
            )
            gaussians = unchecked(Gaussians, means=means, covariances=matrices, names=y.names)
            parts.append(gaussians.sampled_like(y))
        names = distinct([*shown_names(y.names, y.dimension, "y"), "dependence"])
        return dict(zip(names, parts, strict=False))
