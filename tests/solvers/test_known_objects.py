"""Sinograms in closed form, reconstructed through the public API."""

import nibabel
import numpy as np
import pytest
import yaml
from geometries import RINGS, layout_of, line_points

import sdprecon

SCANNER = RINGS | {"detectors": 128, "bins": 63, "view_offset_deg": -5}


def reconstructed(folder, scanner, counts, settings, **terms):
    """The values, and each voxel's RAS position along a last axis."""
    files = {name: f"{name}.npy" for name in ("counts", *terms)}
    for name, values in {"counts": counts, **terms}.items():
        np.save(folder / files[name], values)
    described = {"scanner": scanner, "input": files | {"axes": "view bin plane"}}
    (folder / "scan.yaml").write_text(yaml.safe_dump(described))
    sdprecon.reconstruct(folder / "scan.yaml", settings=settings, out=folder / "run", threads=1)
    image = nibabel.load(folder / "run" / "image.nii.gz")
    indices = np.moveaxis(np.indices(image.shape), 0, -1)
    return image.get_fdata(), nibabel.affines.apply_affine(image.affine, indices)


def long_cylinder(folder, span, settings):
    scanner = SCANNER | {"span": span}
    layout = layout_of(scanner)
    s = layout.radial_mm()[:, None] + layout.strip_mm()[:, None] * np.linspace(-0.45, 0.45, 10)
    across = 2 * np.sqrt(np.maximum(70**2 - s**2, 0)).mean(axis=1, keepdims=True)
    chords = across * np.hypot(1, layout.slopes()[:, layout.segment_of_plane()])
    chords = np.broadcast_to(chords, layout.shape)
    survival = np.exp(-0.0096 * chords)
    return reconstructed(
        folder, scanner, 3 * chords * survival, settings, attenuation_factors=survival
    )


@pytest.mark.parametrize(("span", "slices"), [(1, 11), (2, 9)])
def test_a_grid_that_ends_inside_the_object_gets_a_warning(tmp_path, caplog, span, slices):
    long_cylinder(tmp_path, span, {"algorithm.iterations": 1, "image.shape": [57, 57, slices]})
    assert f"end slices may read high; {slices + 2} slices of 4 mm" in caplog.text


@pytest.mark.parametrize("name", ["osem", "auto"])
@pytest.mark.parametrize("span", [1, 2, 3])
def test_a_long_uniform_cylinder_is_flat_within_2_percent_in_every_slice(
    tmp_path, caplog, span, name
):
    values, ras = long_cylinder(tmp_path, span, {"algorithm": {"name": name, "iterations": 10}})
    assert "end slices" not in caplog.text
    radius = np.hypot(ras[:, :, 0, 0], ras[:, :, 0, 1])
    for inner, outer in ((0, 15), (15, 35), (35, 55)):
        means = values[(inner <= radius) & (radius < outer)].mean(axis=0)
        np.testing.assert_allclose(means, 3, rtol=0.02)


@pytest.mark.parametrize(
    "image",
    [
        {},
        {"shape": [50, 36, 11], "voxel_mm": [3, 4, 4], "centre_mm": [14, -9, 0]},
        {"shape": [44, 44, 14], "voxel_mm": [4, 4, 3], "centre_mm": [0, 0, 2]},
    ],
)
def test_a_point_lands_where_the_nifti_affine_says(tmp_path, image):
    scanner, point = SCANNER | {"span": 2}, np.array([41.0, -23.0, 5.0])
    layout = layout_of(scanner)
    start, ahead = (np.array(np.broadcast_arrays(*line_points(layout, t))) for t in (0, 1))
    direction = (ahead - start) / np.linalg.norm(ahead - start, axis=0)
    missed = np.linalg.norm(np.cross(start.T - point, direction.T), axis=-1).T
    settings = {"algorithm.name": "osem", "image": image}
    values, ras = reconstructed(tmp_path, scanner, 100 * np.exp(-(missed**2) / 32), settings)
    # Head first and supine, each axis of the scanner opposes the patient's.
    centroid = np.tensordot(values, ras, 3) / values.sum()
    np.testing.assert_allclose(centroid, -point, atol=0.3)
