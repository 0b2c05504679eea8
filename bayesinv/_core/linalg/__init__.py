"""Linear algebra with no knowledge of problems: arrays in, arrays out."""
