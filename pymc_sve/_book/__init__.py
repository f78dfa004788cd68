"""A book of assets. Only `follow.py` needs PyMC, so a what-if starts without it."""
