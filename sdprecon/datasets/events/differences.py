"""What the events' time differences show: the coincidence window, and whether they are in ps."""

import numpy as np

from sdprecon.errors import InputError
from sdprecon.geometry.scanner import MM_PER_PS

_SAMPLE = 2**18
_LEAST_EVENTS = 200
_MOST_STRAYS = 0.01  # of the events
_EDGE, _STRAY = 1.05, 1.25  # factors on the window: within rounding of it, and clearly beyond it
_TAIL = 2.0
_MEDIAN_PER_FWHM = 0.2864  # the median size of a Gaussian error
_TOO_NARROW = 0.35  # of the spread that the lines show; mm are 0.15 or 0.3 of ps


class Differences:
    """The sizes of the prompts' time differences: the longest, and a sample of the others."""

    def __init__(self) -> None:
        self.longest_ps, self._sample = 0.0, list[np.ndarray]()

    def add(self, tof_ps: np.ndarray) -> None:
        """Take some more of them."""
        self.longest_ps = max(self.longest_ps, float(tof_ps.max()), -float(tof_ps.min()))
        if (room := _SAMPLE - sum(map(len, self._sample))) > 0:
            self._sample.append(np.abs(tof_ps[:room]))

    def window_ps(self, doubts: list[str]) -> float:
        """Give half of the coincidence window. Randoms fill it, so it ends where times thin out.

        That is the longest time that has others close below it, and all the way down.
        """
        if not self._sample:
            return 0.0
        sizes = np.sort(np.concatenate(self._sample))
        edges = sizes[int(len(sizes) * (1 - _MOST_STRAYS)) :]

        def between(low: float, high: float) -> np.ndarray:
            return np.searchsorted(sizes, high * edges, "right") - sizes.searchsorted(low * edges)

        filled = np.minimum(between(0.6, 0.8), between(0.8, 1)) >= max(5, 1e-4 * len(sizes))
        edges = edges[filled & (between(1 / _EDGE, 1) >= 5)]
        if not len(edges) or self.longest_ps <= _EDGE * edges[-1]:
            return self.longest_ps
        # Without randoms there is no edge, but a tail of trues, whose last few are no strays.
        if between(0.8, 1)[-1] < between(0.6, 0.8)[-1] / 2 and self.longest_ps < _TAIL * edges[-1]:
            return self.longest_ps
        if self.longest_ps > _STRAY * edges[-1]:
            doubts.append(
                f"a few stray events have time differences of up to {self.longest_ps:,.0f} ps; the "
                f"coincidence window is taken to end with the others, at {edges[-1]:,.0f} ps"
            )
        return float(edges[-1])


def unit_doubts(tof_ps: np.ndarray, ends_mm: np.ndarray, fwhm_ps: float) -> list[str]:
    """Refuse time differences that cannot be in ps, given their (2, 3, events) crystals.

    Seen from all sides, a source is as wide along the lines as across them, and the timing's own
    error only adds to that.
    """
    if len(tof_ps) < _LEAST_EVENTS:
        return []
    (x1, y1, _), (x2, y2, _) = ends_mm
    across_mm = np.abs(x1 * y2 - x2 * y1) / np.maximum(np.hypot(x2 - x1, y2 - y1), 1e-6)
    across_ps, found_ps = np.median(across_mm) / MM_PER_PS, np.median(np.abs(tof_ps))
    # Most of a few coarse TOF bins may be the middle one, which leaves the median at 0.
    found_ps = max(found_ps, np.quantile(np.abs(tof_ps), 0.95) / 2.9)
    error_ps, length_mm = _MEDIAN_PER_FWHM * fwhm_ps, np.linalg.norm(np.diff(ends_mm, axis=0), 2, 1)
    found = f"the time differences are typically {found_ps:.3g}"
    advice = (
        "The column tof_ps must be t2 - t1 in ps, and not in ns, s or mm; "
        "call a column of TOF bin numbers tof_bin, in `columns`"
    )
    expected = f"{np.hypot(across_ps, error_ps):.0f} ps"
    cause = f"{found}, but scanner.tof.fwhm_ps and the source's width should give about {expected}"
    narrow = found_ps < _TOO_NARROW * np.hypot(across_ps, error_ps)
    if 0 < found_ps < min(error_ps / 2, _TOO_NARROW * across_ps):
        raise InputError(f"{cause}. {advice}")
    if found_ps > 10 * np.max(length_mm) / MM_PER_PS + 10 * fwhm_ps:
        raise InputError(f"{found}, which as ps is far longer than light takes. {advice}")
    return [f"{cause}. {advice}"] if narrow else []
