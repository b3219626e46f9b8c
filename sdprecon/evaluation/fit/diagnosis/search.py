"""Finds the remedies that remove a misfit, by trying each on the coarse model."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

from sdprecon.evaluation.fit.diagnosis import map_remedies, remedies
from sdprecon.evaluation.fit.misfit.trials import Remedy, Trial
from sdprecon.evaluation.fit.modelled import EFFICIENCIES, Modelled
from sdprecon.geometry.layout import Layout

type Search = Callable[[Trial], Iterator[Remedy]]

_AXIAL_MM = 6
_SLIP_MM = 14  # a shorter shift is likelier than a mirroring that comes to the same
_MOST_CAUSES = 3
_MOVES = {"shift", "mirror"}
_SIGMAS = 4.0
_LEAST_SHARE = 0.15  # of the misfit, that a remedy must remove
_MUCH_SCATTER = 1.6  # times the physics; matter that the map lacks scatters too
_NOISE = 30  # of a misfit
_AS_GOOD = 0.8
# A remedy with many numbers to choose can mimic others, so what it removes counts for less.
_CREDIT = {"truncation": 0.6, "grid": 0.85, "map scale": 0.7, "matter": 0.55, "detectors": 0.5}
_CREDIT |= {"mirror": 1.06, "reversed TOF": 1.4, "TOF bins": 0.9, "offset": 0.95}

MAP_SEARCHES: tuple[Search, ...] = (
    map_remedies.shifted,
    map_remedies.mirrored,
    map_remedies.completed,
    map_remedies.scaled,
)


def searches_for(layout: Layout) -> list[Search]:
    """A table has no sinogram that could be off its centre."""
    return [
        *MAP_SEARCHES,
        remedies.background,
        map_remedies.water_added,
        map_remedies.cold_body,
        remedies.larger_grid,
        remedies.timing,
        remedies.matter_beside,
        partial(remedies.detector_factors, radius_mm=layout.scanner.radius_mm),
        *([] if layout.crystals else [remedies.offset]),
    ]


def diagnose(given: Trial, layout: Layout, modelled: Modelled) -> list[Remedy]:
    """Take the remedy that removes the most, and then go on with what it leaves."""
    found, trial, left = list[Remedy](), given, searches_for(layout)
    while len(found) < _MOST_CAUSES and (trial is given or trial.beyond_noise):
        tried = {search: list(search(trial)) for search in left}
        least = _LEAST_SHARE * max(trial.misfit, 0.5 * given.misfit)
        if not (best := ranked(list(chain(*tried.values())), trial, modelled, least)):
            break
        found, trial = found + best, best[0].trial
        left = [s for s in left if not any(remedy.kind == best[0].kind for remedy in tried[s])]
        if best[0].kind in _MOVES:
            left = [search for search in left if search not in MAP_SEARCHES[:2]]
    return found


def maps_with_background(given: Trial, level: Trial, searches: Sequence[Search]) -> list[Remedy]:
    """Try changes of the map, each with its best background. `level` has that of the given map.

    A wrong map leaves counts beside the body, which a background would hide in part. So where the
    background changes much, the search begins without that change, and is then done again.
    """

    def tried_on(trial: Trial) -> list[Remedy]:
        return [remedy for search in searches for remedy in search(trial)]

    def refitted(trial: Trial) -> Trial:
        return next(remedies.background(trial)).trial

    if level.sigmas_below(given) < _SIGMAS or not (first := tried_on(given)):
        return tried_on(level)
    best = refitted(min((remedy.trial for remedy in first), key=lambda trial: trial.misfit))
    second = tried_on(replace(given, background=best.background))
    return [remedy._replace(trial=refitted(remedy.trial)) for remedy in second]


def ranked(tried: list[Remedy], before: Trial, modelled: Modelled, least: float) -> list[Remedy]:
    """Give the best of the remedies that remove the `least` misfit, and any twin of it.

    A mirror image of a body that is off the centre is much like a shifted one.
    """
    credit = dict(_CREDIT)
    if before.evidence.air.map_is_small or (modelled.scatter_scale or 1) > _MUCH_SCATTER:
        credit["truncation"] = 1.5
    if modelled.has(*EFFICIENCIES):
        credit["detectors"] = 0.35
    if not modelled.has("factors"):
        credit["water"] = 1.5
    if modelled.map_is_cut:  # a shift along the axis would only stand in for its missing end
        tried = [r for r in tried if r.kind != "shift" or abs(r.value.shift_mm[2]) < _AXIAL_MM]
    if any(r.kind == "shift" and math.hypot(*r.value.shift_mm) < _SLIP_MM for r in tried):
        credit["mirror"] = 0.95
    gains = [(credit.get(r.kind, 1) * _gain(r, before, least), r) for r in tried]
    gains = sorted((each for each in gains if each[0] > 0), key=lambda each: -each[0])
    if not gains:
        return []
    most, best = gains[0]
    twins = [r for gain, r in gains if gain > _AS_GOOD * most and {r.kind, best.kind} == _MOVES]
    return [best, *twins[:1]]


def _gain(remedy: Remedy, before: Trial, least: float) -> float:
    """The logarithm of the factor by which the misfit falls, or 0 if it may not fall at all."""
    removed = before.misfit - remedy.trial.misfit - remedy.numbers
    if removed < max(least, remedy.numbers) or remedy.trial.sigmas_below(before) < _SIGMAS:
        return 0.0
    whole = (1 + _LEAST_SHARE) * max(before.misfit, removed) + _NOISE
    return math.log(whole / (whole - removed))
