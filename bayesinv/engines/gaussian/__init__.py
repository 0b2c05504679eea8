"""Linear-Gaussian problems: their standard form, closed form and iterations."""
