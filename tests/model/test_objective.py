from dataclasses import replace

import numpy as np
import pytest
from geometries import distance
from hypothesis import given
from hypothesis import strategies as st
from oracles import GEOMETRIES, Case

from sdprecon.datasets.terms.doubts import measurement_doubts
from sdprecon.errors import InputError
from sdprecon.model.prior import PriorSettings


def stir_prior(kind):
    kappa = np.random.default_rng(2).uniform(0.5, 2, GEOMETRIES[kind][1].shape)
    return PriorSettings(2, 0.05, "stir", kappa.astype(np.float32))


CASES = {
    "2d": {},
    "2d with empty and dead bins": {"counts": 2e3, "dead_share": 0.1, "background_share": 0},
    "2d with a psf": {"psf_fwhm_mm": 12, "prior": stir_prior("2d")},
    "3d": {"kind": "3d", "counts": 5e3, "prior": stir_prior("3d"), "beta": 5},
    "3d with a psf": {"kind": "3d", "psf_fwhm_mm": 20},
    "tof": {"kind": "tof", "counts": 2e4, "dead_share": 0.1},
    "tof with a psf": {"kind": "tof", "psf_fwhm_mm": 20, "background_share": 0},
}


def rough(case):
    return case.flat() * np.random.default_rng(1).uniform(0.3, 2, case.grid.shape).astype("f4")


@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient_are_those_of_the_formula(name):
    case = Case(**CASES[name])
    objective, image = case.objective(), rough(case)
    value, gradient = case.phi(image)
    # With TOF the sensitivity comes from the other projector, whose nodes lie differently.
    close = 1e-3 if case.kind == "tof" else 1e-5
    assert objective.value(image) == pytest.approx(value, abs=close * case.counts)
    assert distance(objective.gradient(image) * case.support, gradient) < 10 * close


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_the_slope_of_the_value(name):
    case = Case(**CASES[name])
    objective, image = case.objective(), rough(case)
    gradient = objective.gradient(image) * case.support
    for move in (image * np.sign(gradient), image * (gradient > 0), image):
        rise = objective.value(image + 0.01 * move) - objective.value(image - 0.01 * move)
        scale = np.sum(np.abs(gradient * move), dtype=float)
        assert rise / 0.02 == pytest.approx(np.sum(gradient * move, dtype=float), abs=1e-3 * scale)


@given(st.sampled_from(list(GEOMETRIES)), st.data())
def test_any_number_of_subsets_adds_up_to_the_whole(kind, data):
    case = Case(kind, beta=10)
    count = data.draw(st.integers(1, case.layout.views))
    objective, image = case.objective(), rough(case)
    subsets = objective.subsets(count)
    gradients = [objective.subset_gradient(image, subset) * case.support for subset in subsets]
    assert sorted(np.concatenate([s.views for s in subsets])) == list(range(case.layout.views))
    assert distance(sum(gradients), objective.gradient(image) * case.support) < 1e-5
    assert distance(gradients[-1], case.phi(image, count - 1, count)[1]) < 0.01


def test_without_tof_the_counts_of_a_line_are_summed():
    case = Case("tof", beta=0)
    image, lines = rough(case), np.prod(case.layout.shape)
    trues, background, counts = (
        values.reshape(lines, -1).sum(axis=1)
        for values in (case.matrix @ image.ravel(), case.background, case.measured)
    )
    expected = trues.sum() - counts @ np.log(trues + background)
    assert case.objective().without_tof().value(image) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("kind", GEOMETRIES)
def test_counts_that_no_image_can_explain_are_ignored_aloud(kind):
    case = Case(kind, background_share=0, dead_share=0.1)
    clean, image = case.objective(), rough(case)
    dead = np.flatnonzero(case.factors.repeat(len(case.measured) // case.factors.size) == 0)
    case.measured[dead[::40]] = 3
    stray = case.objective()
    ignored = stray.likelihood.ignored_counts - clean.likelihood.ignored_counts
    assert ignored == 3 * len(dead[::40]) > 0
    assert "counts lie in dead bins" in measurement_doubts(case.measurement())[-1]
    assert stray.value(image) == clean.value(image)


def test_an_empty_image_has_a_finite_gradient_that_points_upwards():
    case = Case(background_share=0)
    gradient = case.objective().gradient(np.zeros(case.grid.shape, np.float32))[case.support]
    assert np.isfinite(gradient).all()
    assert gradient.max() < 0


def test_data_without_counts_or_without_a_live_bin_is_refused():
    case = Case()
    with pytest.raises(InputError, match="no counts"):
        replace(case, counts=1e-9).objective()
    case.factors[:] = 0
    with pytest.raises(InputError, match="sees no voxel"):
        case.objective()
