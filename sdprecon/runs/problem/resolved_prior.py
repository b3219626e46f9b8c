"""Holds the parts of the objective that a run keeps from its start to its end."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

FIRST_DERIVATION, DERIVATION = 1, 2


@dataclass(frozen=True, eq=False)
class ResolvedPrior:
    """The prior's beta, epsilon and computed (x, y, z) kappa, as far as they are known.

    A checkpoint stores this value, so a resumed run derives nothing again. What is None is still to
    be found, by the formulas of number `derivation`. Those of release 0.1.0 are number 1, and serve
    only to continue its runs, whose checkpoints hold none of the values.
    """

    derivation: int = DERIVATION
    beta: float | None = None
    epsilon: float | None = None
    kappa: np.ndarray | None = None

    def completed_by(self, record: dict[str, Any] | None) -> ResolvedPrior:
        """Take a missing beta and epsilon from the same run's run.json, if it has one.

        Deriving them again could round differently, on another CPU or number of threads.
        """
        if record is None or self.beta is not None:
            return self
        return replace(self, beta=record["prior"]["beta"], epsilon=record["prior"]["epsilon"])


def derivation_of(record: dict[str, Any]) -> int:
    """Return the number of the formulas that gave the beta and kappa of this run.json."""
    return record["prior"].get("derivation", FIRST_DERIVATION)
