"""Carrying a fit forward as new data arrive."""
