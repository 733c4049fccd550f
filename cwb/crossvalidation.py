"""A released path to `BandwidthWarning`. The search itself is in `cwb.models.bandwidth`."""

from cwb.warnings import BandwidthWarning

__all__ = ["BandwidthWarning"]
