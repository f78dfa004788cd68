"""What can go wrong with a fit, in words that give the remedy.

Sampling warns of these, and `diagnose` puts the same checks in a table.
"""

from typing import NamedTuple

from ..._model.problem import Problem
from ..._support.remedies import Setting


class Finding(NamedTuple):
    passed: bool
    finding: str
    remedy: str = ""

    @property
    def warning(self) -> str:
        """Empty if the check passed."""
        return "" if self.passed else f"{self.finding} {self.remedy}".strip()


def easier_model(problem: Problem) -> str:
    changes = [*problem.measurement.robust_options]
    if problem.priors == "paper" and problem.defaulted:
        changes.append(Setting("priors", "wide"))
    listed = " and ".join(map(str, changes))
    return f"The model may suit these data better with {listed}." if changes else ""
