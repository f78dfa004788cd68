"""The paper's allocation: the finest level, and each level's draws, for an error of epsilon."""

import math


def paper_finest_level(epsilon: float, exponent: float) -> int:
    """The least L with 2^(-L (2H + 1)) <= epsilon^2, for a kernel t^H."""
    return max(math.ceil(-2 * math.log2(epsilon) / (2 * exponent + 1) - 1e-9), 0)


def paper_draws(epsilon: float, exponent: float, level: int, finest: int) -> float:
    """The paper's M_l, with its unstated constant taken as one."""
    return epsilon**-2 * 2 ** (-level * (exponent + 1.5)) * 2 ** (-finest * (exponent - 0.5))
