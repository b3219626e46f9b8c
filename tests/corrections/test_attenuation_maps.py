"""How a map is scaled and placed, judged by the chords of a disc of water."""

import json

import nibabel
import numpy as np
import pytest
import yaml
from dicom_files import write_series
from scan_reading import read_dataset

from sdprecon.corrections.attenuation import per_mm
from sdprecon.datasets.sources import read_layout
from sdprecon.errors import InputError
from sdprecon.formats.images import read_image
from sdprecon.geometry.image import Image

SCANNER = {"detectors": 128, "radius_mm": 300, "views": 8, "bins": 41, "bin_size_mm": 6}
SCANNER |= {"rings": 2, "ring_pitch_mm": 8, "max_ring_difference": 0}
X = (np.arange(60) - 29.5) * 4
DISC = np.repeat((np.hypot(X[:, None] - 30, X + 10) < 60)[..., None], 5, 2)  # in LPS
CT = np.where(DISC, 0, -1000)
CORNERS = np.hypot(X[:, None], X) > 120


def scan(folder, **keys):
    np.save(folder / "counts.npy", np.ones((8, 41, 2)))
    given = {"axes": ["view", "bin", "plane"], "counts": "counts.npy", **keys}
    (folder / "scan.yaml").write_text(yaml.safe_dump({"scanner": SCANNER, "input": given}))
    return folder / "scan.yaml"


def ct_scan(folder, tags, middle=(0, 0, 0), **keys):
    corner = np.add(middle, (-118, -118, -16))
    write_series(folder / "ct", CT + 1024, (4, 4, 8), corner, RescaleIntercept=-1024, **tags)
    return scan(folder, attenuation_map="ct", **keys)


def assert_disc_at(data, x, y):
    layout = data.measurement.layout
    phi = layout.angles()[:, None]
    miss = layout.radial_mm() - x * np.cos(phi) - y * np.sin(phi)
    near = np.abs(miss) < 45
    chords = -np.log(data.measurement.factors[..., 0][near]) / 0.0096
    np.testing.assert_allclose(chords, 2 * np.sqrt(60**2 - miss[near] ** 2), rtol=0.06)


def convert(values, kvp=None, doubts=None):
    image = Image(np.asarray(values, "f4"), np.diag([4.0, 4, 4, 1]))
    return per_mm(image, "HU", [] if doubts is None else doubts, kvp).data


@pytest.mark.parametrize(
    ("position", "x", "y"), [("HFS", 30, -10), ("FFS", -30, -10), ("HFP", -30, 10), ("FFP", 30, 10)]
)
def test_the_position_and_the_axis_come_from_the_ct(tmp_path, position, x, y):
    tags = {"PatientPosition": position, "DataCollectionCenterPatient": [15, -170, 0]}
    path = ct_scan(tmp_path, tags, middle=(15, -170, 0))
    data = read_dataset(path)
    assert_disc_at(data, x, y)
    assert (data.placement.position, data.placement.origin_ras_mm) == (position, (-15, 170, 0))
    assert read_layout(path)[1] == data.placement


def test_what_contradicts_the_ct_or_is_missing_from_it(tmp_path):
    with pytest.raises(InputError, match=r"is FFS, but input\.position says HFS"):
        read_dataset(ct_scan(tmp_path, {"PatientPosition": "FFS"}, position="HFS"))
    with pytest.raises(InputError, match="HFDL"):
        read_dataset(ct_scan(tmp_path, {"PatientPosition": "HFDL"}))
    assert "40 mm from the scanner's" in str(read_dataset(ct_scan(tmp_path, {}, (0, 40, 0))).doubts)
    path = ct_scan(tmp_path, {"DataCollectionCenterPatient": [0, 9, 0]}, origin_ras_mm=[0, 0, 0])
    assert "9 mm from input.origin_ras_mm" in str(read_dataset(path).doubts)


@pytest.mark.parametrize(
    ("kvp", "a", "b"),
    [(80, 3.64, 6.26), (100, 4.43, 5.44), (110, 4.92, 4.88), (130, 5.51, 4.24), (140, 5.64, 4.08)],
)
def test_bone_follows_the_published_line(kvp, a, b):
    hu = np.array([-1000, 0, 100, 1500])
    expected = [0, 0.096, *(a * 1e-5 * (hu[2:] + 1000) + b * 1e-2)]
    assert 10 * convert(hu[:, None, None], kvp).ravel() == pytest.approx(expected, rel=5e-4)


def test_the_voltage_comes_from_the_ct_or_the_key(tmp_path):
    write_series(tmp_path / "ct", 2 * CT + 1000, (4, 4, 8), (-118, -118, -16), KVP=80)
    for keys, bone in [({}, 0.01354), ({"kvp": 140}, 0.01536)]:
        data = read_dataset(scan(tmp_path, attenuation_map={"file": "ct", **keys}))
        assert data.attenuation.data.max() == pytest.approx(bone, rel=1e-3)


@pytest.mark.parametrize("padding", [None, -2000, -1000, 4095])
@pytest.mark.parametrize("offset", [500, 1000, 1024, 32768])
def test_hounsfield_units_without_their_intercept(offset, padding):
    values = CT + offset + np.random.default_rng(0).normal(0, 10, CT.shape)
    if padding:
        values[CORNERS] = padding
    with pytest.raises(InputError, match="intercept"):
        convert(values)


def test_an_intercept_that_was_applied_twice():
    convert(CT - 1024, doubts=(doubts := []))
    assert "intercept" in doubts[0]


@pytest.mark.parametrize("padding", [-3024, 0, 3071, 32767])
def test_undeclared_padding_is_air(padding):
    padded = np.where(CORNERS[..., None], padding, CT)
    np.testing.assert_array_equal(convert(padded), convert(CT))


def test_a_tank_of_water_is_not_padding():
    assert convert(np.where(DISC & np.roll(DISC, 20, 0), -1000, 0))[0, 0, 0] == pytest.approx(
        0.0096
    )


@pytest.mark.parametrize(("voxel", "words"), [(0.004, "0.24 mm wide"), (4000, "voxels of 4e+03")])
def test_a_map_in_metres_or_microns(tmp_path, voxel, words):
    nibabel.save(nibabel.Nifti1Image(DISC * 0.096, np.diag([voxel] * 3 + [1])), tmp_path / "mu.nii")
    with pytest.raises(InputError) as refusal:
        read_dataset(scan(tmp_path, attenuation_map="mu.nii"))
    assert words in str(refusal.value)


@pytest.mark.parametrize("affine", [np.eye(4), np.diag([-1, -1, 1, 1]), None])
def test_a_placeholder_affine_on_the_images_shape(tmp_path, affine):
    nibabel.save(nibabel.Nifti1Image(DISC * 0.096, affine), tmp_path / "mu.nii")
    path = scan(tmp_path, attenuation_map="mu.nii")
    path.write_text(path.read_text() + "image: {shape: [60, 60, 5], voxel_mm: 4}\n")
    data = read_dataset(path)
    assert_disc_at(data, 30, -10)
    assert "placeholder" in str(data.doubts)


def test_a_placeholder_affine_on_another_shape(tmp_path):
    nibabel.save(nibabel.Nifti1Image(DISC * 0.096, np.eye(4)), tmp_path / "mu.nii")
    with pytest.raises(InputError, match="placeholder"):
        read_dataset(scan(tmp_path, attenuation_map="mu.nii"))
    data = read_dataset(scan(tmp_path, attenuation_map="mu.nii", origin_ras_mm=[30, 30, 2]))
    assert "placeholder" in str(data.doubts)


def test_like_takes_only_a_grid_and_says_where_it_lies(command, tmp_path):
    def like(degrees, z, out):
        cos, sin = 12 * np.cos(np.radians(degrees)), 12 * np.sin(np.radians(degrees))
        affine = np.array([[cos, -sin, 0, -114], [sin, cos, 0, -114], [0, 0, 4, z], [0, 0, 0, 1]])
        nibabel.save(nibabel.Nifti1Image(np.full((20, 20, 5, 2), np.nan), affine), "like.nii")
        options = "--like like.nii --algorithm osem --iterations 1 --subsets 1 --out"
        return command("reconstruct", scan(tmp_path), *options.split(), out)

    outcome = like(0.03, -8, "a")
    assert outcome.status == 0
    assert "origin_ras_mm" not in outcome.err
    np.testing.assert_allclose(read_image("a").centre_ras_mm, 0, atol=0.1)
    assert like(5, -8, "b").status == 0
    assert read_image("b").lies_on((20, 20, 5), nibabel.load("like.nii").affine)
    said = " ".join(like(0, 0, "c").err.split())
    assert "8 mm from the scanner's" in said
    assert "input.origin_ras_mm to [0, 0, 8]" in said


def test_evaluate_takes_the_position_from_the_ct(command, tmp_path):
    from sdprecon.comparison.subjects import placement_of
    from sdprecon.runs.folder import open_run

    path = ct_scan(tmp_path, {"PatientPosition": "FFS", "DataCollectionCenterPatient": [0, 9, 0]})
    options = "--like ct --algorithm osem --iterations 1 --subsets 1 --out a"
    command.ok("reconstruct", "--config", path, *options.split())
    assert "data" not in json.loads((tmp_path / "a/run.json").read_text())["config"]["input"]
    placement = placement_of(open_run(tmp_path / "a"))
    assert placement.position == "FFS"
    assert placement.origin_ras_mm == pytest.approx((0, -9, 0), abs=1e-4)
