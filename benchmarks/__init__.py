"""Timings and error measurements. None of this is installed."""
