"""Chooses the causes of a failed fit, and their order."""

from collections.abc import Iterator

import numpy as np

from sdprecon.evaluation.fit.checks import SIGMAS, Check
from sdprecon.evaluation.fit.diagnosis import remedies
from sdprecon.evaluation.fit.diagnosis.advice import Advisor, Cause
from sdprecon.evaluation.fit.diagnosis.layout_faults import LayoutFaults
from sdprecon.evaluation.fit.diagnosis.remedies import Background
from sdprecon.evaluation.fit.diagnosis.search import diagnose
from sdprecon.evaluation.fit.misfit.trials import Remedy, Trial
from sdprecon.evaluation.fit.sums import Sums
from sdprecon.model.measurement import Measurement

_FLAT = 0.15  # of the other counts; scatter alone leaves less at the edges
_OF_THE_SINOGRAM = {"sinogram", "radial", "views", "centre", "smoothness", "map", "background"}
_OF_THE_MODEL = _OF_THE_SINOGRAM - {"smoothness"} | {"air", "tof_profile", "tof_direction"}


def likely_causes(
    checks: dict[str, Check], sums: Sums, given: Trial, data: Measurement, advisor: Advisor
) -> list[Cause]:
    """Return the causes, the likeliest first. One that fails every check is given alone."""
    failed = {name for name, check in checks.items() if not check.ok}
    faults, layout = LayoutFaults(data, sums), data.layout
    rough = failed & {"smoothness", "poisson", "sinogram"}
    if "centre" in failed and given.evidence.strips.is_mostly_peaks:
        rough = set()  # a point's trace beside the model's would pass for a gap
    if rough and (share := faults.empty_share(0)):
        return [advisor.empty_paths(share)]
    if failed & (_OF_THE_SINOGRAM | {"image"}) and not layout.crystals:
        if faults.axes_are_swapped():
            return [Cause("swapped axes", "input.axes", "exchange view and bin in input.axes")]
        if faults.covers_360_degrees():
            advice = "set scanner.angular_range_deg: 360, with geometry: parallel"
            return [Cause("views over 360 degrees", "scanner.angular_range_deg", advice)]
    planes = checks.get("planes", Check(0, 0, 0))
    if not planes._replace(limit=planes.limit / 2).ok and (cause := advisor.planes(faults)):
        return [cause]
    if rough and (share := faults.empty_share(1 / 3)):
        return [advisor.empty_paths(share)]
    causes: list[Cause] = []
    # The image takes missing randoms for activity, and many remedies then seem to help.
    if not sums.rows.background.any() and (share := _flat_share(sums)) > _FLAT:
        causes.append(advisor.background(Background({"rest": share}, {"rest": 0})))
    if failed & (_OF_THE_MODEL | {"scatter_scale"}):
        causes += map(advisor.of, diagnose(given, layout, advisor.modelled))
    causes += _of_the_rest(checks, failed, sums, advisor)
    if failed == {"image"}:
        causes += _of_the_image(checks, given, advisor)
    advice = (
        f"no remedy that was tried mends {', '.join(sorted(failed))}; compare scanner with the "
        "picture of `sdprecon info --plot`, and check that all terms are this scan's"
    )
    return list({cause.cause: cause for cause in causes}.values()) or [
        Cause("an unknown cause", "scanner", advice)
    ]


def _of_the_image(checks: dict[str, Check], given: Trial, advisor: Advisor) -> Iterator[Cause]:
    """The refit fits, but it may reach a little beyond the grid, and may be negative."""
    grid, reach_mm = given.model.grid, given.evidence.strips.object_mm / 1.1
    if grid and reach_mm > np.abs(grid.axis_mm(0)).max() + grid.voxel_mm[0]:
        yield advisor.of(Remedy("grid", reach_mm, given))
    if checks["background"].sigmas > SIGMAS:
        yield from map(advisor.of, remedies.background(given))
    yield advisor.unfinished(checks["image"].size)


def _of_the_rest(
    checks: dict[str, Check], failed: set[str], sums: Sums, advisor: Advisor
) -> Iterator[Cause]:
    """Any large fault roughens the residuals too, so these come after the others."""
    if "scatter_scale" in failed:
        yield Cause(
            "scatter far from what the physics gives",
            "input.attenuation_map",
            f"the counts beside the object hold {advisor.modelled.scatter_scale:.2g} times as "
            "much; check that the map has all the matter, and scanner.energy and the randoms",
        )
    if "poisson" in failed:
        yield Cause(
            "counts that are not Poisson",
            "input.counts",
            f"their variance is {sums.bin_noise.dispersion:.2g} times their mean, and a derived "
            "beta assumes true counts; give the uncorrected prompts, and put any scale into "
            "input.factors or input.calibration",
        )
    if "smoothness" in failed:
        yield advisor.efficiencies(checks["smoothness"].size)


def _flat_share(sums: Sums) -> float:
    """The counts that are spread evenly over all radial bins, over the rest."""
    counts, factors = (each.sum(axis=(0, 2)) for each in (sums.rows.counts, sums.rows.factors))
    flat = np.quantile(counts[factors > 0] / factors[factors > 0], 0.1) * factors.sum()
    return float(flat / max(counts.sum() - flat, 1e-300))
