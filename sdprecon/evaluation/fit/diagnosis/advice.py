"""Puts a remedy into words, with a key that this scan can change."""

from typing import NamedTuple, get_args

import numpy as np

from sdprecon.corrections.attenuation import WATER_PER_MM
from sdprecon.evaluation.fit.diagnosis.layout_faults import LayoutFaults
from sdprecon.evaluation.fit.diagnosis.remedies import Background
from sdprecon.evaluation.fit.misfit.matter import Move
from sdprecon.evaluation.fit.misfit.tof import Timing
from sdprecon.evaluation.fit.misfit.trials import Remedy
from sdprecon.evaluation.fit.modelled import ATTENUATION, EFFICIENCIES, Modelled
from sdprecon.geometry.grid import Grid, Placement, Position
from sdprecon.geometry.layout import Layout


class Cause(NamedTuple):
    """A mistake, the config key that puts it right, and a sentence that says how."""

    cause: str
    key: str
    advice: str


class Advisor:
    """Knows which keys a scan has set, and which its kind of scanner has at all."""

    def __init__(
        self,
        layout: Layout,
        grid: Grid | None,
        modelled: Modelled,
        placement: Placement,
        has_prior: bool = True,
    ) -> None:
        self._layout, self._grid, self._placement = layout, grid, placement
        self.modelled, self._has_prior = modelled, has_prior

    def of(self, remedy: Remedy) -> Cause:
        value = remedy.value
        match remedy.kind:
            case "shift":
                return self._shift(value)
            case "mirror":
                return self._mirror(value)
            case "truncation":
                advice = (
                    f"water where it lacks the body fits, and changes the factors by {value:.0%}; "
                    "give a map that covers the whole body, with the right voxel size"
                )
                return Cause("an attenuation map that is truncated", self._map_key, advice)
            case "map scale":
                advice = f"it fits with {value:.2g} times its values; check its unit, and any kvp"
                return Cause("an attenuation map of the wrong scale", self._map_key, advice)
            case "water":
                found = (
                    f"water in the activity's outline, {value / WATER_PER_MM:.0f} mm thick, fits"
                )
                return self._missing_attenuation(found)
            case "matter" | "cold body":
                return self._missing_attenuation(
                    f"matter that changes the factors by {value:.0%} fits"
                )
            case "detectors":
                return self.efficiencies(value)
            case "background":
                return self.background(value)
            case "offset":
                wanted = round(self._layout.radial_offset_bins - value, 1) + 0.0
                advice = f"try scanner.radial_offset_bins: {wanted:g}"
                return Cause("an off-centre sinogram", "scanner.radial_offset_bins", advice)
            case "grid":
                advice = (
                    f"enlarge image.fov_mm to about {10 * np.ceil(0.21 * value):.0f}, or move "
                    "image.centre_mm, so that the grid holds the object"
                )
                return Cause("activity outside the grid", "image.fov_mm", advice)
            case "reversed TOF":
                return self._reversed_tof()
        return self._timing(value)

    @property
    def _map_key(self) -> str:
        return "input." + next((k for k in ATTENUATION if self.modelled.has(k)), ATTENUATION[0])

    def _shift(self, move: Move) -> Cause:
        placement, shift = self._placement, np.rint(move.shift_mm).astype(int)
        advice = f"it fits when moved by {np.linalg.norm(move.shift_mm):.0f} mm"
        if not self.modelled.map_is_movable:
            advice += f", by {shift.tolist()} in the scanner's x, y and z; check where it lies"
            return Cause("an attenuation map that is shifted", self._map_key, advice)
        origin = np.rint(placement.origin_ras_mm - placement.signs * shift).astype(int)
        advice += f"; try input.origin_ras_mm: {origin.tolist()}"
        return Cause("an attenuation map that is shifted", "input.origin_ras_mm", advice)

    def _mirror(self, move: Move) -> Cause:
        signs = self._placement.signs * [-1 if n in move.flips else 1 for n in range(3)]
        axes = " and ".join("xyz"[axis] for axis in move.flips)
        key, advice = self._map_key, "check the direction of its axes"
        for position in get_args(Position) if self.modelled.map_is_movable else ():
            if (Placement(position).signs == signs).all():
                key, advice = "input.position", f"try input.position: {position}"
        advice = f"it fits when mirrored in the scanner's {axes}; {advice}"
        return Cause("an attenuation map that is mirrored", key, advice)

    def _missing_attenuation(self, found: str) -> Cause:
        if self.modelled.has(*ATTENUATION):
            advice = f"{found}; add what {self._map_key} lacks, such as the bed, a coil or the arms"
            return Cause("matter that the attenuation lacks", self._map_key, advice)
        advice = f"{found}; give input.attenuation_map"
        if self.modelled.has("factors"):
            advice += ", or check the attenuation in input.factors"
        return Cause("missing attenuation", "input.attenuation_map", advice)

    def background(self, found: Background) -> Cause:
        part = max(found.added, key=lambda name: abs(found.added[name]))
        added, given, has = found.added[part], found.given[part], self.modelled.has
        keys = ("scatter",) if part == "scatter" else ("randoms", "delayeds")
        key = next((key for key in (*keys, "background", "additive") if has(key)), None)
        if given > 0.01 and key:
            advice = (
                f"the counts fit with {1 + added / given:.2g} times as much; check the scale of"
            )
            advice += f" input.{key}, and that it is for this scan's duration"
            if key == "scatter" and self.modelled.scatter_scale is not None:
                advice = f"the counts fit with {1 + added / given:.2g} times the estimate; check "
                advice += "the attenuation map, the randoms and scanner.energy"
        else:
            name, more = (
                ("scatter" if part == "scatter" else "randoms"),
                "more" if added > 0 else "less",
            )
            advice = f"the counts fit with {more} {name}, by {abs(added):.0%} of the trues; "
            if key or added < 0:
                key = key or next((k for k in ("randoms", "delayeds") if has(k)), "background")
                advice += f"check that input.{key} holds the right amount"
            elif part == "scatter":
                key, advice = "scatter", advice + "give input.scatter, which may be `estimate`"
            else:
                key, advice = "delayeds", advice + "give input.delayeds or input.randoms"
        if added > 0:
            return Cause("missing scatter or randoms", f"input.{key}", advice)
        return Cause("a background that is too high", f"input.{key}", advice)

    def _reversed_tof(self) -> Cause:
        if self.modelled.has("events"):
            key, what = "input.events", "change the sign of the events' TOF column"
        else:
            key, what = "input.counts", "reverse the TOF axis of the arrays"
        advice = f"{what}; a higher value lies nearer to detector 1"
        return Cause("a reversed TOF axis", key, advice)

    def _timing(self, timing: Timing) -> Cause:
        tof = self._layout.tof
        assert tof is not None
        if timing.resolution != 1:
            advice = f"try scanner.tof.fwhm_ps: {timing.resolution * tof.fwhm_ps:.0f}"
        elif self._layout.crystals:
            advice = f"the times fit when multiplied by {timing.width:.2g}; they must be in ps"
        else:
            advice = f"they fit when {timing.width:.2g} times as wide; check scanner.tof.bin_ps"
        return Cause("wrong TOF bins", "scanner.tof", advice)

    def unfinished(self, size: float) -> Cause:
        key, advice = "algorithm.iterations", "raise algorithm.iterations"
        if self._has_prior:
            key, advice = "prior.beta", f"lower prior.beta, or {advice}"
        advice = f"the image misses the counts by {size:.0%}, and another would fit them; {advice}"
        return Cause("too strong a prior or too few iterations", key, advice)

    def efficiencies(self, size: float) -> Cause:
        found = f"the efficiencies are off by {size:.0%}"
        if key := next((key for key in EFFICIENCIES if self.modelled.has(key)), None):
            advice = f"{found}; check that input.{key} is this scanner's, and is up to date"
            return Cause("uneven detector efficiencies", f"input.{key}", advice)
        advice = f"{found}; give as input.normalisation what `sdprecon normalise` finds"
        if self._layout.crystals and not self._layout.depth:
            advice += ", or give scanner.crystal_depth_mm"
            return Cause("real crystals that are taken as ideal", "input.normalisation", advice)
        return Cause("uneven detector efficiencies", "input.normalisation", advice)

    def empty_paths(self, share: float) -> Cause:
        found = f"{share:.0%} of the lines that should count are empty"
        if self._layout.crystals:
            keys = "min_sector_difference, stops, field_radius_mm and max_axial_difference_mm"
            advice = f"{found}; check {keys} in scanner"
            return Cause(
                "pairs that the scanner does not count", "scanner.min_sector_difference", advice
            )
        if key := next((key for key in EFFICIENCIES if self.modelled.has(key)), None):
            return Cause("unmasked gaps", f"input.{key}", f"{found}, and are not 0 in input.{key}")
        advice = f"{found}; give as input.normalisation efficiencies with 0 in every gap"
        return Cause("unmasked gaps", "input.normalisation", advice)

    def planes(self, faults: LayoutFaults) -> Cause | None:
        """The cause of planes whose totals are off, if one is found."""
        layout, grid = self._layout, self._grid
        if not layout.crystals and (order := faults.better_order()):
            advice = f"they agree with scanner.segment_order: {order}"
            advice += "" if order == "ascending" else ", or with negative-first"
            return Cause("planes in another order", "scanner.segment_order", advice)
        if not layout.crystals and faults.lacks_ring_pairs():
            advice = (
                "they agree if each counts by its ring pairs, which input.normalisation must hold"
            )
            return Cause("planes without their efficiencies", "input.normalisation", advice)
        if grid and layout.scanner.rings > 1:
            length_mm, held_mm = np.ptp(layout.axial_mm()), grid.shape[2] * grid.voxel_mm[2]
            if held_mm < 0.9 * length_mm:
                advice = f"give image.shape the slices for the scanner's {length_mm:.0f} mm"
                return Cause("activity outside the grid", "image.shape", advice)
        return None
