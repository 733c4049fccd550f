"""The geometry of `Densities`, through entropic transport. Importing it loads ott-jax."""

from cwb.spaces.entropic.barycenters import barycenters, subset_sizes
from cwb.spaces.entropic.comparisons import entropic_cost, squared_distance, transport_map
from cwb.spaces.entropic.linear import embed, restore
from cwb.spaces.entropic.retries import mend

__all__ = [
    "barycenters",
    "embed",
    "entropic_cost",
    "mend",
    "restore",
    "squared_distance",
    "subset_sizes",
    "transport_map",
]
