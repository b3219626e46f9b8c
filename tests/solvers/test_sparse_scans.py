"""The parts of `auto` that follow the counts: its snapshot, its subsets and its heavy lines."""

from dataclasses import replace

import numpy as np
import pytest
from geometries import distance
from hypothesis import given
from hypothesis import strategies as st
from oracles import GEOMETRIES, Case, iterated
from support import SMALL_2D, write_config

import sdprecon
from sdprecon.compute.simd import LANES
from sdprecon.model import likelihood_kernels as kernels
from sdprecon.projection.batches import packed
from sdprecon.solvers.auto import Auto, AutoState, heavy, upgraded_state
from sdprecon.solvers.auto.snapshot import take_snapshot


def snapshot_of(case, image):
    objective = case.objective()
    snapshot_integrals = np.empty(len(objective.likelihood.terms.counts), np.float32)
    return objective, snapshot_integrals, take_snapshot(objective, image, snapshot_integrals)


@given(st.integers(1, 3 * LANES), st.floats(-25, 25), st.integers(0, 2**32))
def test_the_kernels_logarithm_is_numpys(size, exponent, seed):
    random = np.random.default_rng(seed)
    means = np.float32(10 ** (exponent + random.uniform(-3, 3, size)))
    counts, nothing = np.float32(random.integers(0, 100, size)), np.zeros(0, np.float32)
    starts, planes = np.array([0, size]), np.zeros(0, np.uint16)
    terms = kernels.EntryTerms(counts, counts * 0 + 1, means, starts, planes, False, np.float32(0))
    out = kernels.PassBuffers(np.empty(1), np.empty(0, np.int64), nothing)
    conversion = kernels.Conversion(kernels.MEAN, True, nothing, nothing)
    kernels.convert_integrals(
        means * 0, packed(np.array([0]), np.array([size])), terms, conversion, out
    )
    assert out.logs[0] == pytest.approx(
        counts @ np.log(means, dtype=float), abs=1e-7 * float(counts.sum())
    )


@pytest.mark.parametrize(
    "settings", [{}, {"counts": 3e3, "background_share": 0, "psf_fwhm_mm": 14}]
)
@pytest.mark.parametrize("kind", GEOMETRIES)
def test_a_snapshot_and_its_changes_give_the_gradient_elsewhere(kind, settings):
    case = Case(kind, beta=0, **settings)
    anchor = case.flat()
    objective, snapshot_integrals, snapshot = snapshot_of(case, anchor)
    assert (snapshot.heavy is not None) == bool(settings)
    assert snapshot.value == objective.value(anchor)

    move = (case.truth - anchor) / 2
    ratios = snapshot.ratios + objective.likelihood.ratio_change(
        move, np.arange(case.layout.views), snapshot_integrals
    )
    if snapshot.heavy:
        ratios += snapshot.heavy.ratio_change(move)
    mean = np.maximum(case.forward(anchor + move) + case.background, 1e-300)
    assert distance(ratios * case.support, case.back(case.measured * (mean > 1e-9) / mean)) < 1e-3


@pytest.mark.parametrize("counts", [1e5, 1e7])
def test_the_noise_is_the_poisson_variance_of_the_ratios(counts):
    case = Case(counts=counts)
    mean, seen = case.forward(case.truth) + case.background, case.back(case.rows() * 1.0)
    variance = (case.matrix.power(2).T @ (1 / mean)).reshape(seen.shape)
    noise = snapshot_of(case, case.truth)[2].noise
    inner = np.s_[4:-4, 4:-4]
    # At high counts only the spread of the factors is left, which is an upper limit too.
    spread = (case.matrix.power(2).T @ np.full(len(mean), 0.1)).reshape(seen.shape)
    least, most = (
        np.mean((v / seen.clip(1e-9) ** 2)[inner]) for v in (variance, variance + spread)
    )
    assert 0.6 * least < noise[inner].mean() < 1.6 * most


def test_fewer_counts_get_fewer_subsets_unless_they_are_given(tmp_path):
    def subsets(counts, **algorithm):
        settings = {"input.simulation.counts": counts, "algorithm": {"iterations": 1} | algorithm}
        config = write_config(tmp_path, SMALL_2D)
        run = sdprecon.reconstruct(
            config=config, settings=settings, out=tmp_path / "run", force=True
        )
        return run.record["stages"][0]["subsets"]

    assert 1 <= subsets(500) <= 2 < subsets(1e6)
    assert subsets(500, subsets=11) == 11


def test_a_state_of_release_0_2_0_keeps_its_momentum_and_step():
    image = np.ones((2, 2, 1), np.float32)
    stored = {"image": image, "ahead": image, "previous": image, "moves": np.ones((3, 2, 2))}
    state = AutoState(**upgraded_state(stored | {"iteration": 3, "age": 48, "caution": 0.55}))
    assert (state.iteration, state.momentum_count, state.step_scale) == (3, 48, 0.55)


def test_heavy_lines_hasten_a_scan_without_a_background(monkeypatch):
    case = Case("3d", counts=2e4, background_share=0)

    def error():
        problem = case.problem()
        return distance(
            iterated(Auto(problem.objective), problem.pilot.image, 4).image, case.minimiser
        )

    with_them = error()
    monkeypatch.setattr(heavy, "_MOST_HEAVY", 0)
    assert with_them < 0.8 * error()


@pytest.mark.parametrize("kind", GEOMETRIES)
def test_every_row_of_the_log_has_the_objective_of_its_image(kind):
    case, values = Case(kind), []
    solver = Auto((problem := case.problem()).objective)
    state = solver.start(problem.pilot.image)
    for _ in range(3):
        values.append((solver.open_iteration(state), case.phi(state.image)[0]))
        state = solver.iterate(state)
    found, expected = np.transpose(values)
    np.testing.assert_allclose(found, expected, rtol=1e-4 if kind == "tof" else 1e-6)


@pytest.mark.parametrize(("kind", "counts"), [("3d", 150), ("tof", 300)])
def test_a_nearly_empty_scan_reaches_its_minimiser_sooner_without_many_subsets(kind, counts):
    case = Case(kind, counts=counts)
    problem = case.problem()

    def passes(subsets):
        solver, system = Auto(problem.objective, subsets), problem.likelihood.system
        state, before = solver.start(problem.pilot.image), system.views_projected
        while distance(state.image, case.minimiser) > 0.01:
            state = solver.iterate(state)
            assert state.iteration < 100
        return system.data_passes(system.views_projected - before)

    assert passes(None) < 0.75 * passes(4)


def test_two_subsets_give_way_to_one_if_the_objective_rises():
    case = Case("3d", counts=300)
    solver = Auto((problem := case.problem()).objective)
    state = iterated(solver, problem.pilot.image, 3)
    assert (state.subsets, solver.remaining(state).whole < 1) == (2, True)
    state = solver.iterate(replace(state, value=-np.inf, half_rise=np.inf))
    assert (state.subsets, state.step_scale, solver.remaining(state).whole) == (1, 1, np.inf)
    for _ in range(20):
        state = solver.iterate(state)
    assert distance(state.image, case.minimiser) < 0.003
