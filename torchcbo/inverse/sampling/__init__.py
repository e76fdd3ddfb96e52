"""Markov chains of the exact posterior, which start from the Gaussians that `invert` has found."""
