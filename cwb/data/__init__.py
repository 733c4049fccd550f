"""Data in and out: tables, density estimates and saved fits."""
