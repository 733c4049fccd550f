"""Responses held as samples, where the solvers are compared."""
