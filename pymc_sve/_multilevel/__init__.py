"""Multilevel estimates: combining per-level traces, and planning and running them."""
