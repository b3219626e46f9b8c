"""The picture of a test of fit: the residual sinogram, and profiles of counts against the model."""

import numpy as np

from sdprecon.evaluation import display
from sdprecon.evaluation.fit.sums import Pair
from sdprecon.evaluation.fit.verdict import Fit

_TOP_PX, _HEIGHT_PX, _WIDTH_PX, _GAP_PX, _BAR_ROOM_PX = 66, 240, 250, 20, 56
_MOST_COLUMNS = 64
_LEAST_RANGE = 5.0  # of the colour scale, in standard deviations
_COUNTS, _MODEL, _BACKGROUND = (120, 190, 255), (255, 150, 60), (170, 170, 170)


def fit_png(fit: Fit) -> bytes:
    """Draw the residuals of the cells in units of their noise, and the profiles beside them."""
    from sdprecon.evaluation.sheet import Sheet

    sums = fit.sums
    by_row = [values.sum(axis=2) for values in sums.rows.pair]
    columns = np.arange(0, sums.layout.bins, sums.layout.bins // _MOST_COLUMNS + 1)
    counts, expected = (np.add.reduceat(values, columns, axis=1) for values in by_row)
    profiles = {
        "radial bins": Pair(*(values.sum(axis=0) for values in by_row)),
        "views": Pair(*(values.sum(axis=1) / sums.taken for values in by_row)),
        "planes": sums.planes.pair if sums.layout.planes > 1 else None,
        "TOF bins (trues)": fit.tof_profile,
    }
    shown = {name: pair for name, pair in profiles.items() if pair}
    column = _WIDTH_PX + _GAP_PX
    sheet = Sheet(_GAP_PX + _BAR_ROOM_PX + column * (1 + len(shown)), _TOP_PX + _HEIGHT_PX + 34)
    causes = [cause["cause"] for cause in fit.record["causes"]]
    title = (
        f"The image does not explain the counts: {causes[0]}?"
        if causes
        else "The image explains the counts"
    )
    if fit.record["few_counts"] and not causes:
        title += ", but they are too few to show small faults"
    sheet.text(title, sheet.width / 2, 18, size=15, room=sheet.width - _GAP_PX)

    variance = max(sums.bin_noise.scale(), sums.path_noise.dispersion) * (counts + expected) / 2
    residuals = (counts - expected) / np.sqrt(variance + 1e-3 * variance.mean() + 1e-300)
    limit = max(float(np.quantile(np.abs(residuals), 0.99)), _LEAST_RANGE)
    colours = display.palette(display.DIFFERENCE_COLOURS)
    sheet.paste(
        display.levels(residuals, -limit, limit), colours, _GAP_PX, _TOP_PX, _WIDTH_PX, _HEIGHT_PX
    )
    sheet.colour_bar(colours, -limit, limit, "", column + 6, _TOP_PX, _HEIGHT_PX)
    sheet.text("(counts - model) / noise", _GAP_PX + _WIDTH_PX / 2, _TOP_PX - 14)
    sheet.text("radial bins across, views down", _GAP_PX + _WIDTH_PX / 2, _TOP_PX + _HEIGHT_PX + 16)
    for n, (name, pair) in enumerate(shown.items(), 1):
        x, top = _GAP_PX + _BAR_ROOM_PX + n * column, 1.05 * max(map(np.max, pair)) or 1.0
        curves = [(pair.counts / top, _COUNTS), (pair.expected / top, _MODEL)]
        if name == "radial bins":
            curves.insert(0, (sums.rows.background.sum(axis=(0, 2)) / top, _BACKGROUND))
        sheet.plot(curves, x, _TOP_PX, _WIDTH_PX, _HEIGHT_PX)
        sheet.text(name, x + _WIDTH_PX / 2, _TOP_PX + _HEIGHT_PX + 16)
    middle = (sheet.width + _BAR_ROOM_PX + column) / 2
    sheet.text(
        "from zero up: counts in blue, the model in orange, its background in grey",
        middle,
        _TOP_PX - 14,
    )
    return sheet.png()
