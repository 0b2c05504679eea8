"""A variational approximation for images and volumes under edge-preserving or bounded priors."""
