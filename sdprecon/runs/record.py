"""This module describes how an image was made, as the plain values that go into run.json."""

import platform
from dataclasses import asdict
from importlib import metadata
from typing import Any

from sdprecon.config.schema import PARAMETER_NAMES
from sdprecon.runs.fingerprint import config_record
from sdprecon.runs.loop import Loop
from sdprecon.solvers.sdp import Sdp
from sdprecon.version import __version__


def describe(loop: Loop, stopped: str, reference: dict[str, Any]) -> dict[str, Any]:
    """Return the record of a loop that has ended, with every value derived from the data.

    `stopped` is the reason that `Loop.run` gave, and `reference` is the description that
    `find_reference` gave.
    """
    problem = loop.problem
    config, objective, stages = problem.config, problem.objective, []
    for step, solver, subsets in zip(problem.stages, loop.solvers, loop.subsets, strict=True):
        stage = {key: getattr(step, key) for key in ("name", "subsets", "iterations", "tolerance")}
        stage["subsets"] = subsets
        stage["tof"] = solver.objective.likelihood.uses_tof
        if isinstance(solver, Sdp):
            names = (*PARAMETER_NAMES[step.name], "t", "upper")
            stage["parameters"] = {name: getattr(solver.parameters, name) for name in names}
        stages.append(stage)
    prior, simulation = objective.prior.settings, problem.dataset.provenance.get("simulation", {})
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "numba")}
    depth = problem.dataset.measurement.layout.depth
    return {
        "stopped": stopped,
        "distance_doubt": loop.distance_doubt,
        "final": loop.progress.rows[-1],
        "reference": reference,
        "stages": stages,
        "prior": {
            "beta": objective.beta,
            "noise": config.prior.noise,
            **vars(prior),
            "kappa": prior.kappa is not None,
            "derivation": problem.derived.derivation,
        },
        "grid": asdict(problem.grid),
        "crystal_depth": depth and asdict(depth),
        "unit": problem.dataset.unit,
        "placement": asdict(problem.dataset.placement),
        "exam": problem.dataset.exam.record(),
        "ignored_counts": problem.likelihood.ignored_counts,
        "scatter": problem.dataset.scatter_facts,
        "doubts": problem.dataset.doubts,
        "seeds": {"noise": simulation.get("seed"), "subsets": config.algorithm.seed},
        "threads": problem.threads,
        "versions": {"sdprecon": __version__, "python": platform.python_version(), **libraries},
        "config": config_record(config),
    }
