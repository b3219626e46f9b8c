"""This module describes how an image was made, as the plain values that go into run.json."""

import math
import platform
from dataclasses import asdict
from importlib import metadata
from typing import Any

from sdprecon.config.schema import PARAMETER_NAMES
from sdprecon.runs.fingerprint import config_record
from sdprecon.runs.loop import Loop
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.resolved_prior import ResolvedPrior
from sdprecon.solvers.sdp import Sdp
from sdprecon.version import __version__


def describe(loop: Loop, stopped: str, reference: dict[str, Any]) -> dict[str, Any]:
    """Return the record of a loop that has ended, with every value derived from the data.

    `stopped` is the reason that `Loop.run` gave, and `reference` is the description that
    `find_reference` gave.
    """
    problem = loop.problem
    ended = {"stopped": stopped, "final": loop.progress.rows[-1], "reference": reference}
    ignored = {"ignored_counts": problem.likelihood.ignored_counts}
    return ended | of_solution(loop) | of_problem(problem, problem.derived) | ignored


def describe_empty(problem: Problem) -> dict[str, Any]:
    """Return the record of a time frame that has no counts, so that nothing is solved."""
    final = {"iteration": 0, "data_passes": 0, "seconds": 0, "objective": 0, "nrmsd": math.nan}
    keys = "name", "subsets", "iterations", "tolerance"
    has_tof = bool(problem.dataset.measurement.tof)
    return {
        "stopped": "empty",
        "final": final,
        "reference": {"kind": "none"},
        "distance_doubt": None,
        "stages": [
            {key: getattr(stage, key) for key in keys} | {"tof": stage.tof and has_tof}
            for stage in problem.stages
        ],
        **of_problem(problem, ResolvedPrior(beta=problem.config.prior.beta or 0.0)),
        "ignored_counts": 0,
        "fit": None,
    }


def of_solution(loop: Loop) -> dict[str, Any]:
    """Return the part of the record that says how a loop's stages ran."""
    problem, stages = loop.problem, []
    for step, solver, subsets in zip(problem.stages, loop.solvers, loop.subsets, strict=True):
        stage = {key: getattr(step, key) for key in ("name", "subsets", "iterations", "tolerance")}
        stage["subsets"] = subsets
        stage["tof"] = solver.objective.likelihood.uses_tof
        if isinstance(solver, Sdp):
            names = (*PARAMETER_NAMES[step.name], "t", "upper")
            stage["parameters"] = {name: getattr(solver.parameters, name) for name in names}
        stages.append(stage)
    return {"distance_doubt": loop.distance_doubt, "stages": stages}


def of_problem(problem: Problem, derived: ResolvedPrior) -> dict[str, Any]:
    """Return the part of the record that says what was solved. It projects nothing."""
    config, simulation = problem.config, problem.dataset.provenance.get("simulation", {})
    prior = problem.prior_settings(derived.epsilon or 0.0)
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "numba")}
    depth = problem.dataset.measurement.layout.depth
    return {
        "prior": {
            "beta": derived.beta,
            "noise": config.prior.noise,
            **vars(prior),
            "kappa": prior.kappa is not None or config.prior.kappa == "computed",
            "derivation": derived.derivation,
        },
        "grid": asdict(problem.grid),
        "crystal_depth": depth and asdict(depth),
        "unit": problem.dataset.unit,
        "placement": asdict(problem.dataset.placement),
        "exam": problem.dataset.exam.record(),
        "scatter": problem.dataset.scatter_facts,
        "doubts": problem.dataset.doubts,
        "seeds": {"noise": simulation.get("seed"), "subsets": config.algorithm.seed},
        "threads": problem.threads,
        "versions": {"sdprecon": __version__, "python": platform.python_version(), **libraries},
        "config": config_record(config),
    }
