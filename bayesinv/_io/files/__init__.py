"""Measurement tables, matrices and saved results."""

from bayesinv._io.files.results import load, save
from bayesinv._io.files.table import read_table

__all__ = ["load", "read_table", "save"]
