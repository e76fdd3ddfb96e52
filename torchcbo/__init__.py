"""Gradient-free optimization over functions and network weights, in PyTorch."""
