"""Spaces of distributions: each knows its barycenter and its distance."""
