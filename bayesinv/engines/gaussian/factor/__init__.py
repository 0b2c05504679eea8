"""A problem's standard form, and the ways to it."""
