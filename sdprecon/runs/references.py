"""Finds or computes the reference image, against which the NRMSD is measured.

A computed reference is cached under a digest of the data and the objective, so it is computed only
once.
"""

import io
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sdprecon.config.schema import Parameters
from sdprecon.errors import RunError
from sdprecon.runs.fingerprint import digest
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.solving import sdp_parameters
from sdprecon.runs.problem.stages import PlannedStage
from sdprecon.solvers.converged import RESIDUAL, converge
from sdprecon.solvers.sdp import Sdp
from sdprecon.system.atomic import replacing
from sdprecon.system.caches import cache_folder
from sdprecon.system.locks import locked
from sdprecon.system.progress import progress_bar
from sdprecon.version import __version__

_PAPER_SUBSETS, _PAPER_ITERATIONS = 24, 1000
_log = logging.getLogger(__name__)

Reference = tuple[np.ndarray | None, dict[str, Any]]


def find_reference(problem: Problem, data_digest: Callable[[], str] | None) -> Reference:
    """Return the reference as an (x, y, z) array, or None, and what run.json says about it.

    The setting `output.reference` decides. "paper" is 1000 iterations of BSREM with 24 subsets, and
    "converged" minimises the objective and warns if it falls short; both can take much longer than
    the run itself. Otherwise the image that came with the config or the dataset is used.

    `data_digest()` identifies the counts in the cache. Without it the cache is not used.
    """
    kind = problem.config.output.reference
    if kind not in ("paper", "converged"):
        given = problem.images.reference
        return given, {"kind": "none" if given is None else "image"}
    objective, prior = problem.objective, problem.objective.prior.settings
    key = digest(
        __version__, kind, data_digest and data_digest(), problem.dataset.voxel_units,
        problem.likelihood.system.layout, problem.grid, problem.likelihood.support,
        problem.config.model.psf_fwhm_mm, objective.beta, prior.kappa, replace(prior, kappa=None),
        kind == "paper" and _paper_solver(problem).parameters,
    )  # fmt: skip
    compute = _paper if kind == "paper" else _converged
    folder = cache_folder("references") if data_digest else None
    if folder is None:
        found = compute(problem)
    else:
        path = folder / f"{key[:32]}.npz"
        with locked(path.with_suffix(".lock"), wait=True):
            try:
                found = dict(np.load(io.BytesIO(path.read_bytes())))
            except Exception:  # missing or damaged
                found = compute(problem)
                with suppress(RunError), replacing(path, unguarded=True) as stream:
                    np.savez(stream, **found)
    image = found.pop("image")
    if not found.get("residual", 0) <= RESIDUAL:
        _log.warning(
            f"The reference has not converged: after {found['iterations']} iterations its "
            f"optimality residual is {found['residual']:.1e}, above {RESIDUAL:g}; "
            "small NRMSD values mean little"
        )
    return image, {"kind": kind} | {name: np.asarray(value).item() for name, value in found.items()}


def _paper_solver(problem: Problem) -> Sdp:
    subsets = min(_PAPER_SUBSETS, problem.likelihood.system.layout.views)
    row = problem.config.algorithm.parameters.get("bsrem", {}).get(subsets, Parameters())
    stage = PlannedStage("bsrem", subsets, _PAPER_ITERATIONS, None, True, row, True)
    return Sdp(problem.objective, subsets, sdp_parameters(problem, stage))


def _paper(problem: Problem) -> dict[str, Any]:
    _log.info("Computing the paper's reference, 1000 iterations of BSREM; later runs reuse it")
    solver = _paper_solver(problem)
    state = solver.start(problem.likelihood.support.astype(np.float32))
    with progress_bar("reference", _PAPER_ITERATIONS) as advance:
        for _ in range(_PAPER_ITERATIONS):
            state = solver.iterate(state)
            advance()
    if not np.isfinite(state.image).all():
        raise RunError("The paper's reference diverged; try --reference converged")
    return {"image": state.image, "iterations": state.iteration}


def _converged(problem: Problem) -> dict[str, Any]:
    _log.info("Computing the converged reference; later runs reuse it")
    with progress_bar("reference", None) as advance:
        return vars(converge(problem.objective, problem.pilot.image, None, advance))
