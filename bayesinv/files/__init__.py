"""Measurement tables, matrices and saved results."""

from bayesinv.files.results import load, save
from bayesinv.files.table import read_table

__all__ = ["load", "read_table", "save"]
