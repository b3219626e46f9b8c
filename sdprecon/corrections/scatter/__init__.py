"""Scatter, simulated from the attenuation map and fitted to the counts. See docs/corrections.md."""

from sdprecon.corrections.scatter.estimate import (
    MOST_ROUNDS,
    Estimator,
    estimate_scatter,
    single_scatter,
)
from sdprecon.corrections.scatter.result import Scatter

__all__ = ["MOST_ROUNDS", "Estimator", "Scatter", "estimate_scatter", "single_scatter"]
