"""Data in and out: tables, density estimates and saved fits."""

# `cwb.data.notes.DataWarning` is a released path, whichever module here is imported first.
from cwb.data import notes

__all__ = ["notes"]
