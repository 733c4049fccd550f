"""A barycenter of samples that needs no transport solve."""

import equinox as eqx

from cwb.arrays import as_count
from cwb.grid import Grid
from cwb.solvers.charted import Charted
from cwb.spaces.dependence import DEFAULT_DIRECTIONS, DEFAULT_SWEEPS, Slices
from cwb.spaces.embedding import Embedding
from cwb.spaces.samples import Samples


class Sliced(Charted):
    """The barycenter in a sliced metric, which is not the paper's, and needs no transport solve.

    Along any direction the signed barycenter is that of the line. `fit` sorts each response along
    the axes and along fixed directions. A prediction has exactly the weighted margins. Its
    ranks start from the weighted Bures factors of the responses, with their far tails cut. They
    then move until the other projections have the weighted shapes, as nearly as those agree.

    Args:
        directions: How many directions, rounded up to a multiple of the dimension.
        sweeps: How many times the points are moved. The result's ``error`` is the squared distance
            from the shapes that is then left, as a share of the variance.

    >>> import cwb
    >>> y = cwb.Samples([[[0, 0], [2, 2]], [[1, 0], [5, 4]]])
    >>> mean = cwb.barycenter(y, [-1, 2], cwb.Sliced()).value.mean()
    >>> [round(each, 3) for each in mean.tolist()]
    [5.0, 3.0]
    """

    directions: int = eqx.field(static=True, default=DEFAULT_DIRECTIONS, kw_only=True)
    sweeps: int = eqx.field(static=True, default=DEFAULT_SWEEPS, kw_only=True)

    saved_as = "sliced"

    def __check_init__(self) -> None:
        as_count(self.directions, "directions")
        as_count(self.sweeps, "sweeps")

    def embed(self, y: Samples) -> Embedding:
        return Embedding.of(y, kind=Slices, directions=self.directions, sweeps=self.sweeps)

    def working_size(self, y: Samples, grid: Grid | None) -> int:
        return y.answer_size * (self.directions + y.dimension)

    def describe(self) -> list[str]:
        return [f"{self.directions} directions"]
