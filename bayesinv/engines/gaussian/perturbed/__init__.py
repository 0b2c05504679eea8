"""The engine for linear-Gaussian problems where nothing diagonalizes: perturbed least squares.

`systems` states the linear systems, `tuning` picks a preconditioner, and `solver` solves them. `evidence`, `search`
and `marginal` find the posterior of the unknown scales. `draws` and `moments` make the results for `engine`.
"""
