"""The problems on which `auto`'s estimate of its remaining distance is judged, in two halves.

The constants in sdprecon/solvers/distance.py were fitted on the training half.
"""

import itertools
from dataclasses import dataclass

from benchmarks.bench import Settings
from benchmarks.internals import Problem, load_problem

_RING = {"detectors": 192, "radius_mm": 300, "bins": 81}
_RINGS = {
    "detectors": 144,
    "radius_mm": 300,
    "bins": 61,
    "rings": 6,
    "ring_pitch_mm": 12,
    "span": 2,
}
_SCANNERS: dict[str, tuple[Settings, int, float]] = {  # with the grid's size, and the counts
    "2D": (_RING, 80, 1e6),
    "3D": (_RINGS, 48, 3e6),
    "TOF": (_RINGS | {"tof": {"bins": 13, "bin_ps": 250, "fwhm_ps": 550}}, 48, 5e5),
}
_FIELDS_MM = {"brain": 300, "uniform": 340, "acr": 300, "nema": 360, "torso": 380}
_PHANTOMS = {
    "2D": ("brain", "uniform", "nema", "torso"),
    "3D": ("acr", "torso"),
    "TOF": ("nema", "acr"),
}
_NO_BACKGROUND = {"input.simulation.scatter_fraction": 0, "input.simulation.random_fraction": 0}
# Each is the settings, and a factor on the derived beta.
_VARIANTS: dict[str, tuple[Settings, float]] = {
    "ordinary": ({}, 1),
    "ordinary, strong": ({}, 5),
    "ordinary, weak": ({}, 0.25),
    "ordinary, PSF": ({"model.psf_fwhm_mm": 7}, 1),
    "PSF and kappa": ({"model.psf_fwhm_mm": 7, "prior.kappa": "computed"}, 1),
    "no background": (_NO_BACKGROUND, 1),
    "4000 counts": ({"input.simulation.counts": 4e3}, 1),
    "1e11 counts": ({"input.simulation.counts": 1e11}, 1),
    "very weak": ({}, 0.02),
    "very strong": ({}, 200),
    "beta 0": ({"prior.beta": 0}, 1),
    "beta 1e6": ({"prior.beta": 1e6}, 1),
}
_NOT_WITH_TOF = "1e11 counts", "very weak", "very strong", "beta 0", "beta 1e6"  # these take long


@dataclass(frozen=True)
class Scan:
    """One problem. `strength` multiplies the beta that its `settings` would give."""

    name: str
    settings: Settings
    strength: float
    training: bool

    def problem(self) -> Problem:
        problem = load_problem(None, self.settings)
        if self.strength == 1:
            return problem
        beta = self.strength * problem.objective.beta
        return load_problem(None, self.settings | {"prior.beta": beta})


def scans() -> list[Scan]:
    """The variants on each scanner; a variant's phantoms alternate between the halves."""
    found = []
    for (kind, (scanner, size, counts)), (j, (variant, (changes, strength))) in itertools.product(
        _SCANNERS.items(), enumerate(_VARIANTS.items())
    ):
        if kind == "TOF" and variant in _NOT_WITH_TOF:
            continue
        for i, phantom in enumerate(_PHANTOMS[kind]):
            settings = {
                **{section: {} for section in ("model", "prior", "algorithm", "output")},
                "scanner": scanner,
                "image": {"shape": size, "fov_mm": _FIELDS_MM[phantom]},
                "input.phantom": phantom,
                "input.simulation": {"counts": counts, "scatter_fraction": 0.3,
                                     "random_fraction": 0.25, "psf_fwhm_mm": 7, "seed": j},
            }  # fmt: skip
            name = f"{kind} {phantom}, {variant}"
            found.append(Scan(name, settings | changes, strength, (i + j) % 2 == 0))
    return found
