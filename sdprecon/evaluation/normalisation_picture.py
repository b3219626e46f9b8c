"""Draws what a normalisation found: the crystals' efficiencies, and their response by angle."""

import io
from typing import Any

import numpy as np

from sdprecon.corrections.detector.fitting import Fit
from sdprecon.corrections.detector.symmetry import places_of
from sdprecon.evaluation.display import one_line
from sdprecon.model.listmode.detection import ACROSS_SINES, TILT_SINES

_ENOUGH = 2e-5  # of all the counts, at one node of the angles
_MOST_CELLS = 2**22


def normalisation_png(fit: Fit, title: str) -> bytes:
    """Return a PNG picture of the unrolled scanner, of a block, and of the response."""
    from matplotlib.figure import Figure

    figure = Figure((12, 7), layout="constrained")
    panels = figure.subplot_mosaic([["crystals"] * 3, ["block", "angles", "kinds"]])
    figure.suptitle(one_line(title), parse_math=False)
    detection, places = fit.detection, places_of(fit.detection.crystals)
    values, around = detection.efficiencies, places.side * (places.across.max() + 1) + places.across
    width = max(3 * float(values[values > 0].std()), 0.02)
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": 1 - width, "vmax": 1 + width}
    style["aspect"] = "auto"

    axes = panels["crystals"]
    axes.set(title="Efficiency of each crystal", xlabel="Around the scanner", ylabel="Along z")
    figure.colorbar(axes.imshow(_means(values, places.along, around), **style), ax=axes)
    if fit.dead.any():
        axes.plot(around[fit.dead], places.along[fit.dead], "kx", label="Dead")
        axes.legend(loc="upper right")

    axes, (across, along) = panels["block"], fit.crystals.block
    by_place = fit.crystals.by_place / fit.crystals.by_place.mean()
    block = _means(by_place, places.along % along, places.across % across)
    axes.set(
        title=f"By the place in a block of {across} x {along}", xlabel="Across", ylabel="Along z"
    )
    figure.colorbar(axes.imshow(block, **style), ax=axes)

    counts, response = fit.counts.angles, detection.response.values
    seen = counts.sum(axis=0) > _ENOUGH * counts.sum()
    across_deg, tilt_deg = (np.degrees(np.arcsin(sines)) for sines in (ACROSS_SINES, TILT_SINES))
    axes, mean = panels["angles"], np.where(seen, response.mean(axis=0), np.nan)
    axes.set(title="Response, where it was measured", xlabel="Across, deg", ylabel="Tilt, deg")
    figure.colorbar(axes.pcolormesh(across_deg, tilt_deg, mean.T, shading="gouraud"), ax=axes)

    axes = panels["kinds"]
    axes.set(title="Response of each kind of crystal", xlabel="Across, deg")
    for curve, own in zip(response[:, :, 0], counts.sum(axis=2), strict=True):
        axes.plot(across_deg, np.where(own > 50 * _ENOUGH * own.sum(), curve, np.nan), linewidth=1)
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=90)
    return stream.getvalue()


def _means(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The mean of the live crystals in each cell. An irregular scanner has its cells merged."""
    while (rows.max() + 1) * (columns.max() + 1) > _MOST_CELLS:
        rows, columns = rows // 2, columns // 2
    sums, counts = np.zeros((2, rows.max() + 1, columns.max() + 1))
    np.add.at(sums, (rows, columns), values)
    np.add.at(counts, (rows, columns), values > 0)
    return np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
