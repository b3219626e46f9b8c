"""The paper's headline: P1 and P2 need about half of BSREM's iterations, with its own values."""

import itertools

import numpy as np
import pytest

from sdprecon.config.request import as_changes
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import Source
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.solving import make_solver, start_image
from sdprecon.runs.problem.stages import plan_stages


def images(problem, config, name, subsets):
    chosen = as_changes({"algorithm.name": name, "algorithm.subsets": subsets})
    (step,) = plan_stages(load_request(config, None, chosen), problem.dataset.measurement.layout)
    assert step.has_row
    solver = make_solver(problem, step)
    state = solver.start(start_image(problem))
    while True:
        yield state.image
        state = solver.iterate(state)


def iterations_needed(config, settings):
    request = load_request(config, None, as_changes(settings))
    problem = Problem(request, Source(request, 1).load(), 1)
    value = problem.objective.value
    for subsets in (12, 24):
        goal = value(next(itertools.islice(images(problem, config, "bsrem", subsets), 40, None)))
        for name in ("sdp-p1", "sdp-p2"):
            first = zip(range(41), images(problem, config, name, subsets), strict=False)
            yield (config, subsets, name), next((n for n, f in first if value(f) <= goal), np.inf)


@pytest.mark.parametrize("phantom", ["generated", "template"])
@pytest.mark.slow
def test_p1_and_p2_reach_bsrems_40_iterations_in_26_on_average_and_30_at_worst(phantom, request):
    settings = {}
    if phantom == "template":
        folder = request.getfixturevalue("shared_data") / "fdg-brain-template"
        settings = {"input.phantom": folder / "CN_PET_TEMPLATE.nii", "input.slice": 40}
    needed = {
        case: count
        for config in ("brain_high.yaml", "brain_low.yaml")
        for case, count in iterations_needed(config, settings)
    }
    assert np.mean(list(needed.values())) <= 26, needed
    assert max(needed.values()) <= 30, needed
