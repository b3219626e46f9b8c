"""The likely causes of the checks that failed, and their remedies."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sdprecon.evaluation.fit.checks import SIGMAS, Check, excess, radial_offset, true_dispersion
from sdprecon.evaluation.fit.sums import Sums
from sdprecon.model.measurement import Measurement

_OF_THE_SINOGRAM = {"sinogram", "radial", "views", "centre", "smoothness"}
_EFFICIENCIES = (
    "give the efficiencies as input.normalisation, with 0 in every gap and dead bin; "
    "`sdprecon normalise` finds them"
)
# A table has no sinogram, so what looks like a fault of one lies in its crystals.
_OF_RINGS = {"input.axes", "input.normalisation", "scanner.segment_order"}
_OF_RINGS |= {"scanner.radial_offset_bins", "scanner.angular_range_deg"}


class Cause(NamedTuple):
    """A mistake, the config key that puts it right, and a sentence that says how."""

    cause: str
    key: str
    advice: str


def likely_causes(checks: dict[str, Check], sums: Sums, data: Measurement) -> list[Cause]:
    """Return the causes, the likeliest first. One that fails every check is given alone."""
    causes = _of_a_sinogram(checks, sums, data)
    if data.events is None:
        return causes
    kept = [cause for cause in causes if cause.key not in _OF_RINGS]
    if len(data.events.detection.response.kinds):
        return [*kept, _PAIRS] if kept != causes else kept
    return [_CRYSTALS, *kept, _PAIRS] if kept != causes else [*kept, _CRYSTALS]


def _of_a_sinogram(checks: dict[str, Check], sums: Sums, data: Measurement) -> list[Cause]:
    failed = {name for name, check in checks.items() if not check.ok}
    if "tof_direction" in failed and checks["tof_direction"].size > 1.2 and not _axes_swapped(data):
        advice = (
            "reverse the TOF axis of the arrays, or the sign of the events' TOF column; a higher "
            "TOF bin lies nearer to detector 1"
        )
        return [Cause("a reversed TOF axis", "input.counts or input.events", advice)]
    if failed & _OF_THE_SINOGRAM and (cause := _of_the_layout(data)):
        return [cause]
    empty_paths = failed & {"smoothness", "poisson", "sinogram"} and _has_gaps(sums)
    gaps = [Cause("unmasked gaps", "input.normalisation", _EFFICIENCIES)] if empty_paths else []
    # Where the gaps seem to be masked already, a wrong term is the likelier reason for empty paths.
    if gaps and data.factors.min() > 0:
        return gaps
    causes = list(_of_the_terms(failed, sums, data)) or [
        Cause(
            "missing or wrong attenuation or normalisation",
            "input.attenuation_map",
            "give input.attenuation_map and input.normalisation, or check that they are the scan's",
        ),
        _SCATTER,
        Cause(
            "swapped axes or a wrong geometry",
            "input.axes",
            "check input.axes and scanner against the picture of `sdprecon info --plot`",
        ),
    ]
    return causes + gaps


_SCATTER = Cause(
    "missing scatter or randoms",
    "input.scatter",
    "give input.scatter, which may be `estimate`, and input.randoms or input.delayeds",
)
_CRYSTALS = Cause(
    "real crystals that are taken as ideal",
    "input.normalisation",
    "give scanner.crystal_depth_mm, or as input.normalisation what `sdprecon normalise` wrote",
)
_PAIRS = Cause(
    "pairs that the scanner does not count",
    "scanner.min_sector_difference",
    "check min_sector_difference, stops, field_radius_mm and max_axial_difference_mm in scanner",
)


def _net_counts(data: Measurement) -> np.ndarray:
    counts, background = (
        np.einsum("vbp->vb", a).astype(float) for a in (data.counts, data.background)
    )
    return counts - background


def _axes_swapped(data: Measurement) -> bool:
    """Every view sees the whole object, so the views' totals are more alike than the bins'."""
    if data.layout.views != data.layout.bins:
        return False
    net = _net_counts(data)
    return bool(net.sum(axis=1).std() > 2 * net.sum(axis=0).std())


def _of_the_layout(data: Measurement) -> Cause | None:
    if _axes_swapped(data):
        return Cause("swapped axes", "input.axes", "exchange view and bin in input.axes")
    layout = data.layout
    half, unpaired = layout.views // 2, 1 - layout.bins % 2
    if abs(layout.angular_range_deg) < 360 and half > 1:
        # Over 360 degrees, the second half of the views is the mirror image of the first.
        net = _net_counts(data)[:, unpaired:]
        first, second = net[:half], net[-half:]
        noise = np.square(np.diff(first, axis=0)).mean()
        mirrored, direct = (np.square(first - other).mean() for other in (second[:, ::-1], second))
        if mirrored - noise < 0.25 * (direct - noise) and direct > 1.1 * noise:
            advice = "set scanner.angular_range_deg: 360, with geometry: parallel"
            return Cause("views over 360 degrees", "scanner.angular_range_deg", advice)
    return None


def _of_the_terms(failed: set[str], sums: Sums, data: Measurement) -> Iterator[Cause]:
    if "centre" in failed:
        wanted = data.layout.radial_offset_bins - radial_offset(sums)[0]
        advice = f"try scanner.radial_offset_bins: {round(wanted, 1) + 0.0:g}"
        yield Cause("an off-centre sinogram", "scanner.radial_offset_bins", advice)
    if failed & {"sinogram", "radial", "views", "air"}:
        yield from _of_the_level("air" in failed, sums)
    # Any large fault roughens the residuals too, so these two come after the others.
    if "poisson" in failed:
        yield Cause(
            "counts that are not Poisson",
            "input.counts",
            f"their variance is {sums.bin_noise.dispersion:.2g} times their mean, and a derived "
            "beta assumes true counts; give the uncorrected prompts, and put any scale into "
            "input.factors or input.calibration",
        )
    if "smoothness" in failed:
        yield Cause("uneven detector efficiencies", "input.normalisation", _EFFICIENCIES)
    if "planes" in failed:
        yield Cause(
            "planes in another order, or without their efficiencies",
            "scanner.segment_order",
            "check scanner.segment_order, scanner.span and input.normalisation, and that "
            "image.shape has slices for the scanner's whole length",
        )
    if failed & {"tof_profile", "tof_direction"}:
        advice = "check bin_ps, fwhm_ps and mashing in scanner.tof, and the order of the TOF bins"
        yield Cause("wrong TOF bins", "scanner.tof", advice)
    refit_helps = _distance(sums.cells.counts, sums.refitted) < 0.5 * _distance(*sums.cells)
    if "image" in failed and refit_helps:
        advice = "lower prior.beta, or raise algorithm.iterations"
        yield Cause("too strong a prior or too few iterations", "prior.beta", advice)


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.abs(first - second).sum())


def _has_gaps(sums: Sums) -> bool:
    """Whether far more paths are empty than Poisson statistics predict."""
    counts, expected = sums.paths
    # Counts that were scaled up come in larger steps, and are more often zero.
    step = counts.min(where=counts > 0, initial=np.inf)
    chance = np.exp(-expected / max(min(step, true_dispersion(sums)), 1))
    likely_hit = chance < 0.5
    surplus = np.count_nonzero(counts[likely_hit] == 0) - chance[likely_hit].sum()
    return bool(surplus > 0.003 * likely_hit.sum() + SIGMAS * np.sqrt(chance[likely_hit].sum()))


def _of_the_level(in_air: bool, sums: Sums) -> Iterator[Cause]:
    """The causes of counts that the model lacks, or of a background above the counts."""
    counts, background = sums.cells.counts, sums.background
    trues = max(counts.sum() - background.sum(), 0.01 * counts.sum(), 1e-300)
    too_few = counts < background - 3 * np.sqrt(true_dispersion(sums) * background)
    if (background - counts)[too_few].sum() > 0.005 * trues:
        advice = "check the scale of the randoms, the scatter and any input.background"
        yield Cause("a background that is too high", "input.background", advice)
        return
    beyond = sums.coarse.forward(np.ones_like(sums.coarse_image)) == 0
    size, sigmas = excess(sums, beyond, trues)
    if size > 0.002 and sigmas > SIGMAS:
        advice = "enlarge image.fov_mm, or move image.centre_mm, so that the grid holds the object"
        causes = [_SCATTER, Cause("activity outside the grid", "image.fov_mm", advice)]
        # Scatter and randoms are faint, and much the same in every view. An object is not both.
        net = (counts - background) / np.where(sums.coarse.factors > 0, sums.coarse.factors, np.inf)
        by_view = (net * beyond).sum(axis=1)
        even = by_view.std() < 0.6 * by_view.mean() and net[beyond].max() < 0.2 * net.max()
        yield from causes if even else reversed(causes)
    elif in_air:
        yield _SCATTER
    if in_air:
        advice = (
            "check that the map covers the whole body, and input.position and input.origin_ras_mm"
        )
        yield Cause("an attenuation map that misses the activity", "input.attenuation_map", advice)
