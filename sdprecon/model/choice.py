"""Choosing the system and the likelihood for a measurement."""

from collections.abc import Sequence

import numpy as np

from sdprecon.geometry.grid import Grid, Triple
from sdprecon.model.likelihood import Likelihood
from sdprecon.model.listmode.likelihood import ListModeLikelihood
from sdprecon.model.listmode.system import ListModeSystem
from sdprecon.model.measurement import Measurement
from sdprecon.model.system import System


def make_likelihood(
    data: Measurement,
    grid: Grid,
    support: np.ndarray,
    psf_fwhm_mm: float | Triple = 0.0,
    threads: int = 1,
    subsets: Sequence[np.ndarray] = (),
) -> Likelihood:
    """Return the likelihood of a sinogram or of a list of events. No solver can tell which."""
    system, likelihood = (
        (ListModeSystem, ListModeLikelihood) if data.events else (System, Likelihood)
    )
    return likelihood(data, system(data, grid, support, psf_fwhm_mm, threads), support, subsets)
