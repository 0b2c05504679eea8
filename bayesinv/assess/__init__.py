"""Judging results: comparison, checks and calibration."""
