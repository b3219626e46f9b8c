"""Plans the stages of a run, with every default filled in."""

from dataclasses import dataclass

from sdprecon.config.request import Request
from sdprecon.config.schema import AlgorithmSection, Parameters, Stage
from sdprecon.geometry.layout import Layout
from sdprecon.solvers.defaults import PILOT_SUBSETS, default_subsets
from sdprecon.solvers.svrg import svrg_subsets

DEFAULT_TOLERANCE = 0.003
_MOST_ITERATIONS = 300  # when only a tolerance is given


@dataclass(frozen=True)
class PlannedStage:
    """One stage of a run: an algorithm, with its number of subsets and its rule for stopping.

    With a `tolerance`, `iterations` is only the upper limit. `tof` says whether to use the data's
    TOF, if it has any. `row` holds the config's parameters for this algorithm and number of
    subsets, and may be empty. `has_row` is false where the config has rows, but none for this one.
    With `by_counts` the solver chooses its own subsets, and `subsets` serves only its start.
    With `rough` the tolerance is so wide that an early estimate of the distance may meet it.
    """

    name: str
    subsets: int
    iterations: int
    tolerance: float | None
    tof: bool
    row: Parameters
    has_row: bool
    by_counts: bool = False
    rough: bool = False


def plan_stages(request: Request, layout: Layout) -> list[PlannedStage]:
    """Return the stages in the order that they run: those of `algorithm.before`, then the main one.

    A stage with more subsets than the layout has views raises `InputError`.
    """
    main = request.config.algorithm
    plan = [_resolve(stage, main, layout) for stage in (*main.before, main)]
    for n, planned in enumerate(plan):
        if planned.subsets > layout.views:
            key = f"{stage_key(n, len(plan))}.subsets"
            raise request.error(key, f"{planned.subsets} is more than the {layout.views} views")
    return plan


def stage_key(n: int, stages: int) -> str:
    """Return the config's key for stage n, counted from 0, of a run with so many stages."""
    return "algorithm" if n == stages - 1 else f"algorithm.before.{n}"


def _resolve(stage: Stage, main: AlgorithmSection, layout: Layout) -> PlannedStage:
    name = stage.name or main.name or "auto"
    subsets = stage.subsets or main.subsets
    by_counts = name == "auto" and not subsets
    subsets = subsets or (svrg_subsets if name == "svrg" else default_subsets)(layout.views)
    tolerance = main.tolerance if stage is main else None
    iterations = stage.iterations
    if iterations is None and name == "auto":
        tolerance, iterations = tolerance or DEFAULT_TOLERANCE, _MOST_ITERATIONS
    elif iterations is None:
        iterations = 3 if name == "osem" else 25
    tables = {**main.parameters, **stage.parameters}
    row = next((rows.get(subsets) for key, rows in tables.items() if key == name), None)
    has_row = row is not None or not tables
    return PlannedStage(
        name, subsets, iterations, tolerance, stage.tof, row or Parameters(), has_row, by_counts
    )


def images_held(stages: list[PlannedStage], threads: int, pilot_views: int | None = None) -> int:
    """Estimate how many image-sized arrays a run holds, for the check of its memory.

    Beyond what every solver needs, each subset has a sensitivity, and svrg keeps one more image for
    each. auto has no such images, but eight of its own, which take the place of the pilot's. If
    beta or kappa is derived, `pilot_views` is the number of views, since that needs a default pilot
    too.
    """
    with_sensitivities = {stage.subsets for stage in stages if stage.name != "auto"}
    pilots = {stage.subsets for stage in stages[:1] if stage.name == "auto"}
    pilots |= {default_subsets(pilot_views)} if pilot_views else set()
    at_first = sum(min(subsets, PILOT_SUBSETS) for subsets in pilots - with_sensitivities)
    later = sum({"svrg": stage.subsets, "auto": 8}.get(stage.name, 0) for stage in stages)
    return 16 + threads + sum(with_sensitivities) + max(at_first, later)
