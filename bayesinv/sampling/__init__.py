"""The choice of engine, the samplers, and their results."""
