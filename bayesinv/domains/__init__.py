"""The places on which the unknown lives."""
