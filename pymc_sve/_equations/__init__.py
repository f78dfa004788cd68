"""The equations, a page for each: its model function, priors, checks, scheme and proposal.

`log`, `square_root` and `heston` are the ready ones, and `equation` is the user's own. Each has a
compiled half of the same name in `_numerics/dynamics/`. `state_space` and `simulate` take any.
"""

from . import heston, log, square_root  # noqa: F401  A stored tracker may name any of them.
