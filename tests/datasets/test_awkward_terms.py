"""Terms as real files have them: junk in dead bins, rounding, factors for each TOF bin."""

import numpy as np
import pytest
from analytic import DISCS, PARALLEL, disc_sinogram, save_nifti
from geometries import RINGS, TOF, distance, layout_of
from scipy import optimize
from support import write_config

import sdprecon
from sdprecon import InputError
from sdprecon.corrections.normalisation import geometric_efficiencies
from sdprecon.formats.interfile.sinogram import write_sinogram
from sdprecon.geometry.grid import Placement

QUICK = {"algorithm.iterations": 3}


def image_of(tmp_path, name, **arrays):
    for key, values in arrays.items():
        np.save(tmp_path / f"{name}_{key}.npy", values)
    terms = {key: f"{name}_{key}.npy" for key in arrays}
    config = write_config(tmp_path, {"scanner": PARALLEL, "input": terms}, f"{name}.yaml")
    run = sdprecon.reconstruct(config, settings=QUICK, out=tmp_path / name, threads=1)
    assert run.record["fit"]["ok"]
    return run.image().data


@pytest.mark.parametrize("junk", [np.nan, np.inf, -5.0, 1e30, 7.0])
def test_anything_may_stand_in_dead_bins(tmp_path, junk):
    random = np.random.default_rng(0)
    live = random.random((60, 65)) > 0.1
    clean = {
        "counts": random.poisson(0.5 * disc_sinogram() + 9) * live,
        "attenuation_factors": 0.5 * live,
        "additive": 4.0 * live,
        "scatter": 3.0 * live,
        "delayeds": random.poisson(4, live.shape) * live,
    }
    spoilt = {key: np.where(live, values, junk) for key, values in clean.items()}
    spoilt["scatter"][~live] /= 3
    expected = image_of(tmp_path, "clean", normalisation=live, **clean)
    np.testing.assert_array_equal(
        image_of(tmp_path, "zero", normalisation=live, **spoilt), expected
    )
    for name, gap in (("infinite", np.inf), ("stir", 1e20)):
        found = image_of(tmp_path, name, normalisation_correction=np.where(live, 1, gap), **spoilt)
        assert distance(found, expected) < 1e-5


def test_rounding_below_zero_is_clipped_and_nothing_larger():
    counts, scatter = np.rint(disc_sinogram()), np.zeros((60, 65))
    expected = sdprecon.solve(counts, PARALLEL, background=scatter, settings=QUICK).image
    counts[0, 0], scatter[3, 4] = -5e-28, -2.8e-44
    found = sdprecon.solve(counts, PARALLEL, background=scatter, settings=QUICK).image
    np.testing.assert_array_equal(found, expected)
    counts[0, 0], counts[1, 1] = -1, 1e9
    with pytest.raises(InputError, match="-1 at view 0, bin 0"):
        sdprecon.solve(counts, PARALLEL)


def test_factors_for_each_tof_bin_give_the_general_optimisers_image():
    scanner, grid = (
        RINGS | {"rings": 2, "view_mashing": 4, "tof": TOF | {"mashing": 3}},
        {"shape": 6, "voxel_mm": 24},
    )
    A, random = sdprecon.Projector(scanner, grid), np.random.default_rng(0)
    factors = (
        random.uniform(0.5, 1, A.sinogram_shape) * np.geomspace(0.2, 3, 5)[:, None, None, None]
    )
    counts = random.poisson(factors * A.forward(random.uniform(1, 3, A.image_shape)) + 2)

    def objective(x):
        mean = factors * A.forward(x.reshape(A.image_shape)) + 2.0
        return np.sum(mean - counts * np.log(mean)), A.back(factors * (1 - counts / mean)).ravel()

    size = np.prod(A.image_shape)
    best = optimize.minimize(
        objective, np.ones(size), jac=True, bounds=[(0, None)] * size, tol=1e-13
    )
    settings = {"prior.beta": 0, "algorithm.iterations": 150, "model.support": "full"}
    result = sdprecon.solve(
        counts, scanner, grid, factors=factors, background=10, settings=settings
    )
    assert result.log["objective"][-1] + 2 * counts.size == pytest.approx(best.fun, abs=0.5)
    assert distance(A.forward(result.image), A.forward(best.x.reshape(A.image_shape))) < 2e-3
    assert result.record["fit"]["ok"]


def test_views_over_360_degrees_give_the_discs():
    half = disc_sinogram()[::2]
    scanner = PARALLEL | {"angular_range_deg": 360}
    result = sdprecon.solve(
        np.concatenate([half, half[:, ::-1]]), scanner, settings={"prior.beta": 0.01}
    )
    x, y, _, _ = DISCS[1]
    assert result.image[32 + x // 4, 32 + y // 4, 0] == pytest.approx(8, 0.05)
    assert result.record["fit"]["ok"]


@pytest.mark.parametrize("tof", [False, TOF])
def test_a_slice_that_fills_a_ring_is_seen_only_by_that_rings_plane(tof):
    A = sdprecon.Projector(
        RINGS | {"max_ring_difference": 0, "tof": tof},
        {"shape": [20, 20, 6], "voxel_mm": [6, 6, 8]},
    )
    weights = np.array([1, 3, 1, 0, 2, 1])
    planes = A.forward(np.broadcast_to(weights, A.image_shape)).reshape(-1, 6).sum(axis=0)
    np.testing.assert_allclose(planes / planes[0], weights, atol=1e-4)


def test_an_ideal_cylinder_counts_the_solid_angle_of_its_centre():
    """Of a point source's decays, those whose line stays within the rings are counted."""
    scanner = {
        "detectors": 128,
        "radius_mm": 100,
        "rings": 16,
        "ring_pitch_mm": 5,
        "bins": 41,
        "span": 3,
    }
    A = sdprecon.Projector(scanner, {"shape": 15, "voxel_mm": 2.5})
    source = np.zeros(A.image_shape)
    source[5:10, 5:10, 14:17] = 1000 / 2.5**3 / 75  # decays per ml, for one decay in all
    counted = np.sum(A.forward(source) * geometric_efficiencies(layout_of(scanner)))
    reach_mm = 40 - np.abs([-2.5, 0, 2.5]).mean()
    assert counted == pytest.approx(reach_mm / np.hypot(reach_mm, 100), 0.02)


def test_a_template_and_a_map_give_the_simulation_its_scanner_and_attenuation(command, tmp_path):
    layout = layout_of(RINGS, rings=1, bin_size_mm=6)
    write_sinogram(tmp_path / "template.hs", layout, Placement(), [np.zeros(layout.shape)])
    x, y = np.indices((80, 80)) - 39.5
    disc, affine = (np.hypot(x, y) < 35)[..., None], np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = 100, -30, 7
    save_nifti("emission.nii", disc, affine)
    save_nifti("mu.nii", 0.05 * disc, affine)
    files = "input.phantom=emission.nii", "input.attenuation_map={file: mu.nii, unit: 1/cm}"
    command.ok(
        "simulate", "--config", "template.hs", "--set", files[0], "--set", files[1], "--out", "d"
    )
    factors = np.load("d/factors.npy")
    assert factors.shape == layout.shape
    assert factors[:, 15].mean() == pytest.approx(np.exp(-0.005 * 140), 0.02)


def test_interfile_factors_for_each_tof_bin_are_in_voxel_units_too(tmp_path):
    scanner = RINGS | {"rings": 2, "view_mashing": 4, "tof": TOF | {"mashing": 3}}
    grid, layout = {"shape": 6, "voxel_mm": 24}, layout_of(scanner)
    A = sdprecon.Projector(scanner, grid)
    factors = np.geomspace(0.2, 3, 5)[:, None, None, None] * np.ones(A.sinogram_shape)
    counts = factors * np.maximum(A.forward(np.full(A.image_shape, 50.0)), 0) / 24
    for name, values in (("counts", counts), ("factors", factors)):
        write_sinogram(tmp_path / f"{name}.hs", layout, Placement(), values)
    image = grid | {"shape": [6, 6, 5]}
    values = {"image": image, "input": {"counts": "counts.hs", "factors": "factors.hs"}}
    config = write_config(tmp_path, values | {"model": {"support": "full"}})
    run = sdprecon.reconstruct(config, out=tmp_path / "run")
    assert np.median(run.image().data) == pytest.approx(50, 0.01)
    with pytest.raises(InputError, match="tof: false needs"):
        sdprecon.reconstruct(config, settings={"algorithm.tof": False}, out=tmp_path / "other")
