"""Few counts are solved on their events, to the same image, and frames share their work."""

import math
from dataclasses import replace

import numpy as np
import pytest
from geometries import distance
from hypothesis import given
from hypothesis import strategies as st
from oracles import Case, iterated

from sdprecon.model.lazy import LazySinogram, ScaledSinogram, SparseSinogram, total, values_at
from sdprecon.model.objective import make_likelihood
from sdprecon.model.system import subset_views
from sdprecon.projection.cylinder.sparse import LineWalk


@pytest.fixture
def walking(monkeypatch):
    """A function that forces the choice between events and the sinogram."""

    def choose(events):
        monkeypatch.setattr(LineWalk, "most_entries", math.inf if events else -1)
        monkeypatch.setattr(LineWalk, "is_quicker", lambda *_: events)

    return choose


@given(
    st.sampled_from([2, -1, np.s_[:], np.s_[1:4], [3, 0], np.s_[2, 1], np.s_[:, :, 1:3]])
    | st.sampled_from([np.s_[..., 0], np.s_[[1, 2], [0, 1]], np.arange(5) > 2, np.s_[None]]),
    st.integers(0, 2**32),
)
def test_a_lazy_sinogram_reads_as_its_array(index, seed):
    random = np.random.default_rng(seed)
    whole = random.poisson(0.3, (5, 3, 4)).astype(np.float32)
    lines = np.sort(random.integers(whole.size, size=9))
    for lazy in (SparseSinogram.of(whole), ScaledSinogram(2 * whole, 0.5)):
        np.testing.assert_array_equal(lazy[index], whole[index], strict=True)
        np.testing.assert_array_equal(values_at(lazy, lines), whole.ravel()[lines])
        np.testing.assert_array_equal(1 + lazy * whole, 1 + whole**2)
        assert total(lazy) == lazy.sum() == whole.sum()
        with pytest.raises(TypeError, match="cannot be changed"):
            lazy += 1


@pytest.mark.parametrize(
    "settings", [{}, {"background_share": 0, "psf_fwhm_mm": 14}, {"dead_share": 0.2}]
)
@pytest.mark.parametrize("kind", ["3d", "tof"])
def test_events_give_the_objective_and_gradient_of_the_plain_formula(walking, kind, settings):
    walking(True)
    case = Case(kind, counts=2e3, **settings)
    objective, image = case.objective(), case.flat() + case.truth
    assert len(objective.without_tof().likelihood.terms.counts) < math.prod(case.layout.shape) / 2
    value, gradient = case.phi(image)
    assert objective.value(image) == pytest.approx(value, rel=1e-4)
    assert distance(objective.gradient(image) * case.support, gradient) < 1e-3


@pytest.mark.parametrize("name", ["auto", "osem", "bsrem", "sdp-p2", "svrg"])
@pytest.mark.parametrize(("kind", "tof"), [("3d", True), ("tof", True), ("tof", False)])
def test_the_choice_leaves_the_image_the_same(walking, kind, tof, name):
    case, images = Case(kind, counts=6e3, psf_fwhm_mm=8), []
    for events in (True, False):
        walking(events)
        solver = case.solver(name=name, tof=tof, subsets=4, iterations=2)
        images.append(iterated(solver, case.flat(), 2).image)
        assert (solver.objective.likelihood.system.listed_lines is not None) == events
    assert distance(*images) < 1e-4


@pytest.mark.parametrize("kind", ["3d", "tof"])
def test_counts_that_nothing_explains_are_left_out_either_way(walking, kind):
    case, found = Case(kind, counts=3e3, background_share=0, dead_share=0.1), []
    case.measured[:: len(case.measured) // 400] += 1
    for events in (True, False):
        walking(events)
        likelihood = case.objective().likelihood
        found.append((likelihood.missed_counts, likelihood.ignored_counts, likelihood.counts))
    assert found[0] == found[1]
    assert 0 < found[0][0] < found[0][1]


class Listed(LazySinogram):
    """It answers only the questions whose cost follows the events."""

    def __init__(self, values):
        super().__init__(values.shape)
        self._values = values

    def view(self, view):
        raise AssertionError("a whole view was read")

    def at(self, lines):
        return self._values.ravel()[lines]

    def total(self):
        return float(self._values.sum())


@pytest.mark.parametrize("events", [True, False])
@pytest.mark.parametrize("kind", ["2d", "3d", "tof"])
def test_a_frame_is_the_likelihood_of_its_own_data(walking, kind, events):
    walking(events)
    case, subsets = Case(kind, counts=2e3), subset_views(Case(kind).layout.views, 3)
    space = case.grid, case.support, 8.0
    whole = make_likelihood(Case(kind).measurement(), *space, subsets=subsets)
    data = replace(case.measurement(), factors=case.factors / 4)
    own = make_likelihood(data, *space)
    lazy = replace(data, counts=SparseSinogram.of(data.counts))
    if events and kind != "2d":
        lazy = replace(lazy, factors=Listed(data.factors), background=Listed(data.background))
    projected, frame = whole.system.views_projected, whole.for_frame(lazy, 0.25)

    image = case.flat() * 4
    assert frame.uniform_level == pytest.approx(own.uniform_level, rel=1e-5)
    for ours, theirs in ((frame, own), (frame.without_tof(), own.without_tof())):
        assert ours.value(image) == pytest.approx(theirs.value(image), rel=1e-6)
        ratios = (each.ratio_backprojection(image, subsets[1]) for each in (ours, theirs))
        assert distance(*ratios) < 1e-6
    assert distance(*(each.system.sensitivities(subsets)[2] for each in (frame, own))) < 1e-6
    assert whole.system.views_projected == projected
