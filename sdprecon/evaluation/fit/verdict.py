"""The verdict on an image, and on an attenuation map before there is one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sdprecon.evaluation.fit.checks import LIMITS, SIGMAS, run_checks, shortfall
from sdprecon.evaluation.fit.diagnosis import map_remedies, remedies
from sdprecon.evaluation.fit.diagnosis.advice import Advisor
from sdprecon.evaluation.fit.diagnosis.causes import likely_causes
from sdprecon.evaluation.fit.diagnosis.search import MAP_SEARCHES, maps_with_background, ranked
from sdprecon.evaluation.fit.misfit.air import Air
from sdprecon.evaluation.fit.misfit.coarse import CoarseModel
from sdprecon.evaluation.fit.misfit.matter import Matter
from sdprecon.evaluation.fit.misfit.strips import Strips, in_strips
from sdprecon.evaluation.fit.misfit.tof import Depths, Timing
from sdprecon.evaluation.fit.misfit.trials import Evidence, Trial
from sdprecon.evaluation.fit.modelled import Modelled
from sdprecon.evaluation.fit.sums import Pair, Sums, add_up
from sdprecon.geometry.grid import Placement
from sdprecon.model.likelihood import Likelihood
from sdprecon.model.measurement import Measurement

_SIGMAS_WITHOUT_IMAGE = 6.5
_ENOUGH_COUNTS = 1e5  # noise-equivalent; with fewer, a fault that moves a region by 10 % may pass


@dataclass(frozen=True, eq=False)
class Fit:
    """`record` is the `fit` of run.json. The rest is what its picture shows."""

    record: dict[str, Any]
    sums: Sums
    tof_profile: Pair | None


def judge_fit(
    likelihood: Likelihood, data: Measurement, image: np.ndarray, advisor: Advisor
) -> Fit:
    """Test an (x, y, z) image against `data`, which still has the counts that miss the image."""
    modelled = advisor.modelled
    sums, grid = add_up(data, likelihood, image), likelihood.system.grid
    strips = in_strips(sums, data, modelled)
    model = CoarseModel(strips, grid, likelihood.support.any(axis=2))
    given, profile = _as_given(sums, strips, model, modelled), None
    if data.layout.tof and data.layout.tof.bins > 1:
        depths = Depths(likelihood, image, sums, strips, model, given.summed_variance)
        given.evidence.depths = depths
        profile = depths.profile(*given.for_depths, Timing()) if depths.has_profile else None
    checks = run_checks(sums, given, modelled)
    ok = all(check.ok for check in checks.values())
    causes = [] if ok else likely_causes(checks, sums, given, data, advisor)
    record = {
        "ok": ok,
        "few_counts": given.evidence.equivalent_counts < _ENOUGH_COUNTS,
        "shortfall": round(shortfall(strips), 3),
        "causes": [cause._asdict() for cause in causes],
        "checks": {name: check.record() for name, check in checks.items()},
        "dispersion": float(f"{sums.bin_noise.dispersion:.3g}"),
        "views": int(sums.taken.sum()),
    }
    return Fit(record, sums, profile)


def _as_given(sums: Sums, strips: Strips, model: CoarseModel, modelled: Modelled) -> Trial:
    matter = None if strips.survival is None else Matter.of(strips, -np.log(strips.survival))
    air = Air(strips, matter)
    evidence = Evidence(strips, matter, air, not modelled.has("attenuation_map"))
    return Trial(evidence, model, matter, strips.background)


def map_doubts(data: Measurement, modelled: Modelled, placement: Placement) -> list[str]:
    """Say where the counts contradict the attenuation map. It needs no image, and sees less."""
    if modelled.survival is None or not modelled.has("attenuation_map"):
        return []
    sums = add_up(data, None, None)
    strips = in_strips(sums, data, modelled)
    if not strips.net.sum() > SIGMAS * np.sqrt(strips.counts.sum()):
        return []
    given = _as_given(sums, strips, CoarseModel(strips, None, None), modelled)
    level = next(remedies.background(given)).trial
    found = ranked(maps_with_background(given, level, MAP_SEARCHES[:3]), level, modelled, 0)
    if not found or found[0].trial.certainty(level) < _SIGMAS_WITHOUT_IMAGE:
        return []
    if map_remedies.attenuation_change(found[0].trial, level) < LIMITS["map"]:
        return []
    causes = map(Advisor(data.layout, None, modelled, placement).of, found)
    return [f"attenuation_map: the counts suggest {each.cause}: {each.advice}" for each in causes]


def verdict_text(record: dict[str, Any], where: str = "") -> str:
    """Say in words what a failed fit's record holds, with a line for each likely cause."""
    lines = [f"  - {cause['cause']}: {cause['advice']}" for cause in record["causes"]]
    return "\n".join([f"The image does not explain the counts{where}. Likely causes:", *lines])


def verdict_words(record: dict[str, Any]) -> str:
    """Give the verdict for the end of a summary line."""
    if not record["ok"]:
        return "FIT FAILED"
    return (
        "too few counts to see small faults, but fit ok" if record.get("few_counts") else "fit ok"
    )
