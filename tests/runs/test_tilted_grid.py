"""--like with an image that is tilted against the scanner, as most MRs are."""

import nibabel
import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

import sdprecon

RING = {"detectors": 96, "radius_mm": 150, "bins": 49, "rings": 8, "ring_pitch_mm": 10}
FINE = {"shape": [48, 48, 15], "voxel_mm": [3, 3, 5]}
SPOT_RAS = np.array([28.0, -17.0, 9.0])


def places(shape, affine):
    return nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def activity(ras):
    blob = 4 * np.exp(-((ras - SPOT_RAS) ** 2).sum(axis=-1) / (2 * 10**2))
    return blob + (np.hypot(ras[..., 0], ras[..., 1]) < 60)


@pytest.mark.parametrize(("angles", "order"), [((3, 0, 0), [0, 1, 2]), ((12, -7, 20), [1, 2, 0])])
def test_values_and_places_are_right_on_the_tilted_voxels(command, angles, order):
    projector = sdprecon.Projector(RING, FINE, threads=1)
    truth = activity(places(projector.image_shape, projector.affine))
    np.save("counts.npy", projector.forward(truth).clip(0))
    shape, affine = np.array([32, 30, 16])[order], np.eye(4)
    turn = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
    affine[:3, :3] = (turn * [-4.5, 5, 5])[:, order]
    affine[:3, 3] = -affine[:3, :3] @ (shape - 1) / 2 + [2, -1, 0]
    near = np.linalg.norm(places(shape, affine) - SPOT_RAS, axis=-1) < 20
    nibabel.save(nibabel.Nifti1Image(near.astype("u1"), affine), "mr.nii")
    given = {"counts": "counts.npy", "axes": ["view", "bin", "plane"]}
    with open("scan.yaml", "w") as file:  # noqa: PTH123
        yaml.safe_dump({"scanner": RING, "input": given, "rois": {"spot": "mr.nii"}}, file)
    solver = "--algorithm", "osem", "--subsets", 8, "--iterations", 6
    command.ok("reconstruct", "scan.yaml", "--like", "mr.nii", *solver, "--out", "run")

    result = nibabel.load("run/image.nii.gz")
    np.testing.assert_allclose(result.affine, affine, atol=1e-4)
    values, ras = result.get_fdata(), places(result.shape, result.affine)
    assert values[near].mean() == pytest.approx(activity(ras)[near].mean(), rel=0.03)
    excess = (values - 1)[near]
    assert np.linalg.norm(excess @ ras[near] / excess.sum() - SPOT_RAS) < 0.6
    flat = np.linalg.norm(ras + SPOT_RAS, axis=-1) < 15
    assert values[flat].mean() == pytest.approx(1, abs=0.02)
    mask = sdprecon.open_run("run").rois()["spot"].data > 0
    assert (mask != near).sum() < 0.1 * near.sum()
    command.ok("export", "run", "--out", "dicom")
    assert command.json("info", "dicom")["centre_ras_mm"] == pytest.approx([2, -1, 0], abs=1e-2)


def test_several_beds_are_joined_on_one_tilted_grid(tmp_path):
    affine, shape = np.eye(4), np.array([18, 18, 14])
    affine[:3, :3] = Rotation.from_euler("x", 3, degrees=True).as_matrix() * 10
    affine[:3, 3] = -affine[:3, :3] @ (shape - 1) / 2
    nibabel.save(nibabel.Nifti1Image(np.zeros(shape, "u1"), affine), tmp_path / "mr.nii")
    projector = sdprecon.Projector(RING, FINE, threads=1)
    rod = np.hypot(*np.moveaxis(places(projector.image_shape, projector.affine), -1, 0)[:2]) < 60
    np.save(tmp_path / "counts.npy", projector.forward(rod).clip(0))
    given = {"counts": "counts.npy", "axes": ["view", "bin", "plane"]}
    beds = [{"scanner": RING, "input": given | {"origin_ras_mm": [0, 0, z]}} for z in (-25, 25)]
    (tmp_path / "scan.yaml").write_text(yaml.safe_dump({"beds": beds}))
    settings = {"image.like": tmp_path / "mr.nii", "algorithm.name": "osem", "algorithm.subsets": 8}
    run = sdprecon.reconstruct(tmp_path / "scan.yaml", settings=settings, out=tmp_path / "run")
    assert run.image().lies_on(shape, affine)
    assert run.image().data[7:11, 7:11, 3:11].mean(axis=(0, 1)) == pytest.approx([1] * 8, abs=0.06)
    assert [bed[0] for bed in run.record["exam"]["beds"]] == [-25, 25]
