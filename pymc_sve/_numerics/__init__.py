"""Kernel fit, Euler scheme and particle filter: arrays in, arrays out, no PyMC."""
