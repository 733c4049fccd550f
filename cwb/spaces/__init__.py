"""The spaces of distributions: a file for each, with its geometry."""

from cwb.spaces.base import Distributions

__all__ = ["Distributions"]
