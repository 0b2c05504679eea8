"""Linear problems with a Gaussian prior, whose heavy-tailed noise is Gaussian given a precision for each reading."""
