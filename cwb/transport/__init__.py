"""Entropic transport on grids.

Nothing is imported here: ott-jax loads matplotlib, so it waits until a grid is solved on.
"""
