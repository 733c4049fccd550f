"""Exact transport on the line."""
