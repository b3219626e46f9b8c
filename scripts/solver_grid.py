"""The problems on which solvers are compared, in two halves.

The constants of `auto` were fixed on the training half; the benchmark reports the other.
"""

import itertools
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdprecon.config.request import as_changes
from sdprecon.datasets.description import load_request
from sdprecon.datasets.reading import read_dataset
from sdprecon.datasets.simulating import simulate
from sdprecon.datasets.sources import open_source
from sdprecon.runs.problem.problem import Problem

# A third of the D710's detectors and rings, on a grid to match.
_REDUCED: dict[str, Any] = {
    "scanner": {"detectors": 192, "radius_mm": 250, "bins": 81, "rings": 8, "ring_pitch_mm": 10,
                "span": 2},
    "image": {"shape": 72, "fov_mm": 320},
    "algorithm": {},
}  # fmt: skip
_TOF = {"scanner.tof": {"bins": 19, "bin_ps": 200, "fwhm_ps": 550}}


@dataclass(frozen=True)
class Case:
    name: str
    config: str
    settings: dict[str, Any]
    training: bool = False

    def problem(self, threads: int = 1, kept: Path | None = None) -> Problem:
        """The folder `kept` holds on to the counts: a change of rounding can draw other noise."""
        settings = self.settings | {"output.reference": "none"}
        request = load_request(self.config, None, as_changes(settings))
        if kept is None:
            return Problem(request, open_source(request, threads).load(0), threads)
        if not (kept / "dataset.yaml").exists():
            simulate(request, kept, force=True, threads=threads)
        return Problem(request, read_dataset(kept / "dataset.yaml"), threads)


def fdg_template() -> str:
    folder = Path(os.environ.get("SDPRECON_TEST_DATA", "")) / "fdg-brain-template"
    found = sorted(folder.glob("*.nii*"))
    if not found:
        raise SystemExit("Set SDPRECON_TEST_DATA to a folder that holds fdg-brain-template/*.nii")
    return str(found[0])


def cases_2d() -> list[Case]:
    """The paper's system: three phantoms, and counts and beta each over a factor of 100."""
    phantoms = {"brain": "brain", "uniform": "uniform", "fdg": fdg_template()}
    cases = []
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
        label = f"{name}, {counts:.1e}, beta {beta:g}" + ", PSF" * psf
        cases.append(Case(label, "brain_high.yaml", settings, training=(i + j + k) % 2 == 1))
    return cases


def cases_3d() -> list[Case]:
    """A reduced scanner, with and without TOF."""
    phantoms = {"acr": "acr", "fdg": fdg_template()}
    cases = []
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
        label = f"{'TOF' if tof else '3D'} {name}, {counts:.0e}, beta {beta:g}" + ", PSF" * i
        cases.append(Case(label, "acr.yaml", settings, training=(i + tof + k) % 2 == 1))
    return cases


def hard_cases() -> list[Case]:
    """The clinical model, and sparse scans without a background, at the derived beta."""
    kinds: dict[str, dict[str, Any]] = {
        "PSF and kappa": {"model.psf_fwhm_mm": 4.5, "prior.kappa": "computed"},
        "sparse": {"input.simulation.scatter_fraction": 0, "input.simulation.random_fraction": 0},
    }
    cases = []
    for (i, phantom), tof, (k, kind) in itertools.product(
        enumerate(("acr", "nema")), (0, 1), enumerate(kinds)
    ):
        settings = _REDUCED | (_TOF if tof else {}) | {"prior": {}} | kinds[kind]
        settings |= {"input.phantom": phantom, "input.simulation.counts": 2e5 if k else 3e6}
        label = f"{'TOF' if tof else '3D'} {phantom}, {kind}"
        cases.append(Case(label, "acr.yaml", settings, training=(i + tof + k) % 2 == 1))
    return cases


PAPER_CASES = [
    Case(name, f"{name}.yaml", {"algorithm": {}}) for name in ("brain_high", "brain_low")
]
FULL_D710 = Case("full D710 acr", "acr.yaml", {"algorithm": {}})
