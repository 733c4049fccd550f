"""Data in and out: tables, density estimates and saved fits."""

from cwb.data import notes as notes
