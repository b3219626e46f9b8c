"""The blur of deep crystals in the objective, in simulations, and in whole reconstructions."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from geometries import TOF, cylinder, distance, layout_of
from penetration import HEAD_ON_MM, POLYGON, RING, gate_points, point_image

import sdprecon
from sdprecon.comparison.comparability import objective_differences
from sdprecon.geometry.grid import Grid
from sdprecon.model.objective import make_likelihood
from sdprecon.model.support import cylinder_support
from sdprecon.simulation.acquisition import Acquisition, Physics
from sdprecon.simulation.listmode import ListModeAcquisition

GRID = Grid((40, 40, 3), (3.0, 3.0, 6.0))
SCANNERS = {
    "ring": RING.section | {"rings": 3},
    "ring with TOF": RING.section | {"rings": 3, "tof": TOF},
    "polygon": POLYGON.section | {"max_axial_difference_mm": 3},
}
PLACES_MM = np.array([[0.0, 18, 0], [-48, 0, 0], [33, -33, 0]])


def simulated(name):
    """The likelihood of a scan of a rod near the edge, the support, and the true image."""
    layout, rod = layout_of(SCANNERS[name]), cylinder(GRID, 5, 38, 20).astype(np.float32)
    simulate = ListModeAcquisition if layout.crystals else Acquisition
    scan = simulate(layout, GRID, rod, 0 * rod, Physics(4e4, 0, 0.1, psf_fwhm_mm=2))
    return scan.measure(0), cylinder_support(layout, GRID), rod * np.float32(scan.scale)


def likelihood_of(data, support):
    return make_likelihood(data, GRID, support, psf_fwhm_mm=2, threads=1)


@pytest.mark.parametrize("name", SCANNERS)
def test_the_gradient_is_the_slope_and_a_simulated_scan_matches_its_model(name):
    data, support, truth = simulated(name)
    likelihood, random = likelihood_of(data, support), np.random.default_rng(0)
    system, views = likelihood.system, np.arange(data.layout.views)
    image = (
        (truth + truth.mean())
        * random.uniform(0.3, 2, GRID.shape).astype("f4")
        * likelihood.support
    )
    gradient = likelihood.sensitivity - likelihood.ratio_backprojection(image, views)
    for move in (image * np.sign(gradient), image * (random.random(GRID.shape) < 0.2)):
        rise = likelihood.value(image + 0.01 * move) - likelihood.value(image - 0.01 * move)
        scale = np.sum(np.abs(gradient * move), dtype=float)
        assert rise / 0.02 == pytest.approx(np.sum(gradient * move, dtype=float), abs=2e-3 * scale)

    entries = np.flatnonzero(likelihood.terms.counts)[::20]
    few, values = system.few_lines(entries, likelihood.uses_tof), random.random(len(entries), "f4")
    assert (
        distance(few.forward(image), system.forward_entries(image, likelihood.uses_tof)[entries])
        < 0.01
    )
    assert np.sum(few.back(values) * image) == pytest.approx(few.forward(image) @ values, rel=1e-4)

    thin = likelihood_of(replace(data, layout=replace(data.layout, depth=None)), support)
    assert likelihood.value(truth) < thin.value(truth) - 500
    assert likelihood.binned.system.trues(truth, views).sum() == pytest.approx(3.6e4, rel=0.02)


def reconstructed(folder, sections, name="run", **settings):
    (folder / f"{name}.yaml").write_text(yaml.safe_dump(sections))
    return sdprecon.reconstruct(
        folder / f"{name}.yaml", out=folder / name, settings=settings, threads=1
    )


@pytest.mark.slow
@pytest.mark.parametrize("detector", [RING, POLYGON], ids=["ring", "polygon"])
def test_points_of_penetrating_photons_come_out_in_place_and_round(detector, tmp_path):
    rows = [detector.lines(place, 150_000, seed) for seed, place in enumerate(PLACES_MM)]
    np.save(tmp_path / "events.npy", np.vstack(rows))
    events = {"file": "events.npy", "columns": ["x1", "y1", "z1", "x2", "y2", "z2"]}
    thin = detector.section | {"crystal_depth_mm": None}
    if detector.sides:
        thin["polygon"] = thin["polygon"] | {"radius_mm": float(70 + HEAD_ON_MM)}
    found = {}
    for name, scanner in (("deep", detector.section), ("thin", thin)):
        image = {"shape": [81, 81, 9], "voxel_mm": [1.5, 1.5, 4]}
        sections = {"scanner": scanner, "input": {"events": events}, "image": image}
        run = reconstructed(tmp_path, sections, name, **{"algorithm.name": "osem"})
        found[name] = [point_image(run.image(), place) for place in PLACES_MM]
    for point in found["deep"]:
        assert point.error < 0.5  # a sinogram's interleaving turns the image a little
        assert abs(point.outwards) < 0.15
        assert 1 / 1.4 < point.radial / point.tangential < 1.4
    assert all(point.radial > 1.8 * point.tangential for point in found["thin"][1:])


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "tof"), [("auto", True), ("osem", False)])
def test_the_points_of_gate_come_out_in_place_and_round(shared_data, tmp_path, tof, algorithm):
    sections, places_mm = gate_points(shared_data / "gate10", tmp_path, tof)
    sections["image"] = {"shape": [151, 151, 53], "voxel_mm": [1.5, 1.5, 2.5]}
    settings = {"algorithm.name": algorithm, "algorithm.iterations": 6}
    image = reconstructed(tmp_path, sections, **settings).image()
    for place_mm in places_mm:
        point = point_image(image, place_mm)
        assert point.error < 0.5
        assert point.radial < 1.5 * point.tangential


def test_runs_with_and_without_the_depth_share_no_objective_and_no_reference(tmp_path):
    layout = layout_of(RING.section, rings=1)
    np.save(tmp_path / "counts.npy", np.random.default_rng(0).poisson(9, layout.shape))
    np.save(tmp_path / "factors.npy", np.ones(layout.shape))
    sections = {"scanner": RING.section | {"rings": 1}, "image": {"shape": 12, "fov_mm": 120}}
    sections["input"] = {"counts": "counts.npy", "factors": "factors.npy"}
    settings = {"prior.beta": 50.0, "prior.epsilon": 0.01, "output.reference": "converged"}
    deep = reconstructed(tmp_path, sections, "deep", **settings)
    thin = sdprecon.reconstruct(
        tmp_path / "deep.yaml", out=tmp_path / "thin", threads=1,
        settings=settings | {"scanner.crystal_depth_mm": False},
    )  # fmt: skip
    assert objective_differences(deep, thin) == ["crystal depth"]
    assert distance(deep.image().data, thin.image().data) > 0.03
    assert max(run.record["final"]["nrmsd"] for run in (deep, thin)) < 0.01
