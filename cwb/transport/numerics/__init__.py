"""Iteration, derivative rules and small linear algebra, for every space."""
