"""Predictors and queries: their values, names, labels and dates."""
