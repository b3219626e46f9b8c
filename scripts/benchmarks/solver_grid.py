"""The problems on which solvers are compared, in two halves.

The constants of `auto` were fitted on the training half; the benchmarks report the other.
"""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.bench import Bench, Settings
from benchmarks.internals import Problem, load_problem

# A third of the D710's detectors and rings, on a grid to match.
_REDUCED: Settings = {
    "scanner": {"detectors": 192, "radius_mm": 250, "bins": 81, "rings": 8, "ring_pitch_mm": 10,
                "span": 2},
    "image": {"shape": 72, "fov_mm": 320},
    "algorithm": {},
}  # fmt: skip
_TOF = {"scanner.tof": {"bins": 19, "bin_ps": 200, "fwhm_ps": 550}}
_TINY = {"image": {"shape": 24, "fov_mm": 320}, "input.simulation.counts": 5e4}


@dataclass(frozen=True)
class Scan:
    name: str
    config: str | Path
    settings: Settings
    training: bool = False

    def problem(self) -> Problem:
        return load_problem(self.config, self.settings | {"output.reference": "none"})

    def tiny(self) -> Scan:
        return replace(self, settings=self.settings | _TINY)


def held_out(scans: list[Scan]) -> list[Scan]:
    return [scan for scan in scans if not scan.training]


def _fdg_template(bench: Bench) -> str:
    return str(next((bench.data / "fdg-brain-template").glob("*.nii*")))


def scans_2d(bench: Bench) -> list[Scan]:
    """The paper's system: three phantoms, and counts and beta each over a factor of 100."""
    phantoms = {"brain": "brain", "uniform": "uniform", "FDG": _fdg_template(bench)}
    scans = []
    for (i, name), (j, counts), (k, beta) in itertools.product(
        enumerate(phantoms), enumerate((6.8e5, 6.8e6, 6.8e7)), enumerate((0.02, 0.2, 2))
    ):
        psf = (i + 2 * j + k) // 2 % 2
        settings = {
            "input.phantom": phantoms[name],
            "input.simulation.counts": counts,
            "model.psf_fwhm_mm": 6.59 * psf,
            "prior.beta": beta,
            "algorithm": {},
            "model.support": "cylinder",
        }
        label = f"2D {name}, {counts:.1e}, beta {beta:g}{', PSF' if psf else ''}"
        scans.append(Scan(label, "brain_high.yaml", settings, training=(i + j + k) % 2 == 1))
    return scans


def scans_3d(bench: Bench) -> list[Scan]:
    """A reduced scanner, with and without TOF."""
    phantoms = {"ACR": "acr", "FDG": _fdg_template(bench)}
    scans = []
    for (i, name), tof, (k, (counts, beta)) in itertools.product(
        enumerate(phantoms), (0, 1), enumerate(((1e6, 10), (1e7, 1)))
    ):
        settings = _REDUCED | (_TOF if tof else {})
        settings |= {
            "input.phantom": phantoms[name],
            "input.simulation.counts": counts,
            "model.psf_fwhm_mm": 4.5 * i,
            "prior.beta": beta,
        }
        label = f"{'TOF' if tof else '3D'} {name}, {counts:.0e}, beta {beta}{', PSF' if i else ''}"
        scans.append(Scan(label, "acr.yaml", settings, training=(i + tof + k) % 2 == 1))
    return scans


def hard_scans() -> list[Scan]:
    """The clinical model, and sparse scans without a background, at the derived beta."""
    kinds: dict[str, Settings] = {
        "PSF and kappa": {"model.psf_fwhm_mm": 4.5, "prior.kappa": "computed"},
        "sparse": {"input.simulation.scatter_fraction": 0, "input.simulation.random_fraction": 0},
    }
    scans = []
    for (i, phantom), tof, (k, kind) in itertools.product(
        enumerate(("acr", "nema")), (0, 1), enumerate(kinds)
    ):
        settings = _REDUCED | (_TOF if tof else {}) | {"prior": {}} | kinds[kind]
        settings |= {"input.phantom": phantom, "input.simulation.counts": 2e5 if k else 3e6}
        label = f"{'TOF' if tof else '3D'} {phantom.upper()}, {kind}"
        scans.append(Scan(label, "acr.yaml", settings, training=(i + tof + k) % 2 == 1))
    return scans
