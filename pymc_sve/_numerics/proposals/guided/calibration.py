"""The guided proposal's fitted constants. They change the filter's noise, and never its mean.

`python -m studies.constants proposal` fits them again, to the filter's noise on real series.
"""

from typing import NamedTuple


class Calibration(NamedTuple):
    # How much of the growth in a return's variance, which an increment causes, enters each part of
    # that increment's law. Fitted to the weights' variance on daily index and stock returns.
    growth_in_slope: float = 0.75
    growth_in_score: float = 0.65
    growth_in_skew: float = 1.1
    growth_in_tails: float = 0.37

    # For Student t returns. Fitted to the weights' variance by quadrature, over df from 3 to 15 and
    # |rho| from 0.5 to 0.92.
    em_gain: float = 1.1
    scale_uncertainty: float = 3.4
    student_tails: float = 0.36

    # The skew and the tails of a score's law in the implicit scheme, per unit of log U's slope.
    # Chosen by the weights' variance on three years of an index.
    score_skew: float = 0.3
    score_tails: float = 0.02
