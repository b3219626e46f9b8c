"""This module makes the config that `tune` writes."""

import os
from pathlib import Path
from typing import Any

from sdprecon.config.schema import Config
from sdprecon.runs.problem.problem import Problem
from sdprecon.solvers.tuning import Values


def tuned_config(problem: Problem, rows: list[Values | None], folder: Path) -> dict[str, Any]:
    """Return the problem's config with a row of parameters for each stage, for a file in `folder`.

    Earlier stages get their own rows, or they would take the tuned one and start otherwise.
    """
    values = problem.config.model_dump(exclude_unset=True, exclude_none=True, exclude={"sweep"})
    if problem.config.input.data:  # the dataset describes itself
        values.pop("scanner", None)
        values["input"] = {
            k: v for k, v in values["input"].items() if k in ("data", "bed", "frame_s")
        }
    values.setdefault("prior", {})["beta"] = problem.objective.beta
    values["prior"].pop("noise", None)
    algorithm, main = values["algorithm"], problem.stages[-1]
    algorithm |= {"subsets": main.subsets, "iterations": main.iterations}
    stages = (*algorithm.get("before", ()), algorithm)
    for stage, step, row in zip(stages, problem.stages, rows, strict=True):
        if row:
            stage.setdefault("parameters", {}).setdefault(step.name, {})[step.subsets] = row
    return _relative({key: values[key] for key in Config.model_fields if key in values}, folder)


def _relative(value: Any, folder: Path) -> Any:
    """The same values, with each path as seen from `folder`."""
    if isinstance(value, dict):
        return {key: _relative(item, folder) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_relative(item, folder) for item in value]
    if not isinstance(value, Path):
        return value
    # The name stays: a linked header finds its data beside the link.
    target = value.parent.resolve() / value.name
    if target.parts[:2] != folder.parts[:2]:  # sharing only the root, they never move together
        return target
    path = Path(os.path.relpath(target, folder)).as_posix()
    # Without the dot, a file named `uniform` or `1` would read as a word or a number.
    return path if path.startswith(".") else f"./{path}"
