"""Models and solvers as a config names them."""

from typing import Literal

from pydantic import PositiveFloat, field_validator

import cwb
from experiments.base import Settings

Model = cwb.Global | cwb.Local
SolverName = Literal["sinkhorn", "sharp", "linear"]
SOLVERS = {"sinkhorn": cwb.Sinkhorn, "sharp": cwb.Sharp, "linear": cwb.Linear}


class LocalSettings(Settings):
    """The local model's kernel and bandwidth."""

    kernel: str
    bandwidth: PositiveFloat

    @field_validator("kernel")
    @classmethod
    def _is_a_kernel(cls, name: str) -> str:
        cwb.Local(1.0, name)
        return name

    def model(self) -> cwb.Local:
        """The model itself."""
        return cwb.Local(self.bandwidth, self.kernel)
