import itertools
import math
import pickle
import tracemalloc
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
import yaml
from scan_reading import read_dataset
from scipy import io

from sdprecon.config.scanner import ScannerSection
from sdprecon.corrections.attenuation import per_mm
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.description import beds_of
from sdprecon.datasets.sources import read_layout
from sdprecon.datasets.stored.writing import write_beds, write_dataset
from sdprecon.errors import InputError
from sdprecon.formats.arrays.csv_table import read_csv
from sdprecon.formats.images import write_image
from sdprecon.formats.interfile.sinogram import write_sinogram
from sdprecon.geometry.grid import Grid, Placement
from sdprecon.geometry.image import Image
from sdprecon.model.measurement import Measurement

RING = {"detectors": 16, "radius_mm": 100, "bins": 5}
RINGS = RING | {"rings": 2, "ring_pitch_mm": 4}
TOF = RINGS | {"tof": {"bins": 3, "bin_ps": 300, "fwhm_ps": 400}}
COUNTS = np.arange(160, dtype=np.float32).reshape(8, 5, 4)
ONES = np.ones_like(COUNTS)


@pytest.fixture
def read(tmp_path):
    """Read a dataset YAML with these input keys; arrays are saved as .npy files first."""

    def read(scanner=RINGS, **keys):
        for key, value in keys.items():
            if isinstance(value, np.ndarray):
                np.save(tmp_path / f"{key}.npy", value)
                keys[key] = f"{key}.npy"
        (tmp_path / "data.yaml").write_text(yaml.safe_dump({"scanner": scanner, "input": keys}))
        return read_dataset(tmp_path / "data.yaml")

    return read


def save(folder, kind, array):
    if kind == "npy":
        np.save(folder / "a.npy", np.asfortranarray(array.astype(">i2")))
    elif kind == "npz":
        np.savez_compressed(folder / "a.npz", other=[1], wanted=array)
    elif kind == "mat":
        io.savemat(folder / "a.mat", {"other": 1, "wanted": array})
    elif kind == "nii.gz":
        nibabel.save(nibabel.Nifti1Image(array[..., None], np.eye(4)), folder / "a.nii.gz")
    elif kind == "raw":
        (folder / "a.raw").write_bytes(b"abc" + array.astype(">f8").tobytes("F"))
        return {"file": "a.raw", "dtype": ">f8", "offset": 3, "order": "F"}
    else:
        h5py = pytest.importorskip("h5py")
        with h5py.File(folder / f"a.{kind}", "w", userblock_size=512) as file:
            file["group/other"], file["wanted"] = [1], array if kind == "h5" else array.T
        if kind == "73.mat":
            with (folder / "a.73.mat").open("r+b") as stream:
                stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return {"file": f"a.{kind}"} | ({} if kind in ("npy", "nii.gz") else {"variable": "wanted"})


@pytest.mark.parametrize("kind", ["npy", "npz", "mat", "73.mat", "h5", "nii.gz", "raw"])
def test_every_container_with_and_without_tof(read, tmp_path, kind):
    source = save(tmp_path, kind, COUNTS.transpose(2, 0, 1))
    counts = read(counts=source, axes=["plane", "view", "radial"]).measurement.counts
    np.testing.assert_array_equal(counts, COUNTS)

    timed = np.arange(480, dtype=np.float32).reshape(8, 5, 4, 3)
    source = save(tmp_path, kind, timed.transpose(1, 3, 0, 2))
    tof = read(TOF, counts=source, axes="bin tof view plane").measurement.tof
    np.testing.assert_array_equal(tof.counts, np.arange(1, 480))


def test_axes_are_inferred_only_where_sizes_leave_no_doubt(read):
    for order in itertools.permutations(range(3)):
        counts = read(counts=COUNTS.transpose(order)).measurement.counts
        np.testing.assert_array_equal(counts, COUNTS)
    square = np.arange(64).reshape(8, 8)
    with pytest.raises(InputError, match=r"could be \[view, bin\] or \[bin, view\]"):
        read(RING | {"bins": 8}, counts=square)
    counts = read(RING | {"bins": 8}, counts=square, axes=["bin", "view"]).measurement.counts
    np.testing.assert_array_equal(counts[..., 0], square.T)


def spoilt(value):
    array = COUNTS.copy()
    array[1, 2, 3] = value
    return array


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"counts": spoilt(-1)}, "counts.npy: -1 at view 1, bin 2, plane 3"),
        ({"scatter": spoilt(np.nan)}, "scatter: .*nan at view 1, bin 2, plane 3"),
        ({"counts": np.full((8, 5, 4), 1e300)}, "inf at view 0"),
        ({"counts": COUNTS[:7]}, r"shape \(7, 5, 4\) does not fit .*view 8, bin 5, plane 4"),
        ({"counts": COUNTS[..., 0]}, "does not fit"),
        ({"randoms": COUNTS[..., 0]}, "does not fit"),
        ({"axes": ["bin", "view", "plane"]}, r"it fits \[view, bin, plane\]"),
        ({"axes": ["veiw"]}, "did you mean view"),
        ({"counts": COUNTS * 1j}, "not real numbers"),
        ({"counts": np.array([{}])}, "pickled"),
        ({"counts": 3}, "not a constant"),
        ({"factors": 0}, "0 everywhere"),
        ({"attenuation_factors": 2 * ONES}, "reciprocals go under attenuation_correction"),
        ({"attenuation_correction": ONES / 2}, "reciprocals go under attenuation_factors"),
    ],
)
def test_bad_arrays(read, keys, message):
    with pytest.raises(InputError, match=f"data.yaml.*{message}"):
        read(**{"counts": COUNTS} | keys)


def test_damaged_array_files(read, tmp_path):
    np.save(tmp_path / "a.npy", COUNTS)
    np.savez(tmp_path / "a.npz", first=COUNTS, second=COUNTS)
    io.savemat(tmp_path / "a.mat", {"counts": COUNTS})
    npy, npz, mat = ((tmp_path / f"a.{kind}").read_bytes() for kind in ("npy", "npz", "mat"))
    for name, content, message in [
        ("a.npy", npy[:-4], "needs 768 bytes, and the file has 764"),
        ("a.npy", npy.replace(b"(8, 5, 4), }" + b" " * 9, b"(8000000000, 5, 4), }"), "needs 640,"),
        ("a.npy", pickle.dumps(COUNTS), "is a pickle"),
        ("a.npz", npz, "holds first, second; name one"),
        ("a.npz", npz[:-30], "cannot be read"),
        ("a.mat", mat[:-30], "cannot be read"),
        ("a.bin", npy, "give its dtype"),
    ]:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match=message):
            read(counts=name)


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2\n30,4e0",
        "\ufeffsep=;\r\nbin a;bin b\r\n1,5;2;\r\n;;\r\n30;4;\r\n",
        '"1,5","2"\n"30","4"\n',
        "# note\n1.5\t2\n30\t4\n\n",
        "  1,5   2\n 30   4,0\n",
        "1.500, 2.000\n30.000, 4.000\n",
        "```csv\n1.5,2\n\uff130,4\n```\n",
        "a,b,note\n1.5,2,checked\n30,4,\n",
        "Title,23.12.2026\n,1.5,2\n,30,4\n",
    ],
)
def test_csv_dialects(tmp_path, text):
    (tmp_path / "a.csv").write_bytes(text.encode())
    assert read_csv(tmp_path / "a.csv").values.tolist() == [[1.5, 2], [30, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,4,5", "line 2: has 3 values"),
        ("1,2\n#DIV/0!,4", "line 2, column 1"),
        ("1,,2\n3,4,5", "line 1, column 2"),
        ("1.234;2\n3;4", "1.234 is ambiguous"),
        ('"1,234",2\n3,4', "1,234 is ambiguous"),
        ("1.234,5;2.5\n3;4", "thousands"),
        ("1 23;2 000\n3;4", "line 1, column 1: expected a number, not '1 23'"),
        ("1,2\n3,4\nend", "line 3: has 1 values"),
    ],
)
def test_csv_refusals(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_csv(tmp_path / "a.csv")


@pytest.mark.parametrize("first", ["1,234.5;2,000", "1.234,5;2.000", "1 234,5;2\xa0000"])
def test_csv_with_separators_of_thousands_that_leave_no_doubt(tmp_path, first):
    (tmp_path / "a.csv").write_bytes(f"{first}\n3;4".encode())
    assert read_csv(tmp_path / "a.csv").values.tolist() == [[1234.5, 2000], [3, 4]]


def test_fixed_words_may_have_any_case(read):
    assert read(counts=COUNTS, position="ffs").placement.position == "FFS"


def test_terms_combine_as_documented(read):
    correction = np.full((8, 5), 4.0)
    correction[0, 0] = 0
    data = read(
        counts=COUNTS,
        axes=["view", "bin", "plane"],
        factors=3,
        normalisation_correction=correction,
        attenuation_correction=2 * ONES,
        additive=8 * ONES,
        background="1/2",
        randoms=10,
        scatter=100 * ONES,
        calibration=1e-6,
    )
    assert data.measurement.factors[:2, 0, 1] == pytest.approx([0, 3 / 8 * 1e6])
    assert data.measurement.background[:2, 0, 1].tolist() == [110.5, 113.5]
    assert (data.unit, data.voxel_units, len(data.files)) == ("Bq/ml", False, 6)


def test_terms_without_a_tof_axis_are_spread_evenly(read):
    timed = np.ones((3, 8, 5, 4))
    data = read(TOF, counts=timed, axes="tof view bin plane", randoms=6 * ONES, scatter=timed)
    assert set(data.measurement.tof.background) == {3}
    assert set(data.measurement.background.flat) == {9}


def test_an_interfile_header_overrides_a_preset_but_not_stated_keys(read, tmp_path):
    write_sinogram(tmp_path / "a.hs", ScannerSection(**RINGS).layout(), Placement("FFP"), [COUNTS])
    data = read({"preset": "d710"}, counts="a.hs", randoms=ONES)
    assert (data.placement.position, data.voxel_units) == ("FFP", True)
    np.testing.assert_array_equal(data.measurement.counts, COUNTS)
    with pytest.raises(InputError, match="radius_mm is 90, not 100"):
        read(RINGS | {"radius_mm": 90}, counts="a.hs")


def test_delayeds_become_smooth_randoms_that_keep_dead_bins_and_totals(read):
    live = np.ones((288, 201))
    live[:, ::4] = 0
    mean = live * np.linspace(1, 2, 201)
    noisy = np.random.default_rng(0).poisson(mean)
    ring = {"detectors": 576, "radius_mm": 400, "bins": 201}
    data = read(ring, counts=noisy, delayeds=noisy, normalisation=live)
    randoms = data.measurement.background[..., 0]
    assert not randoms[live == 0].any()
    assert randoms.sum() == pytest.approx(noisy.sum(), rel=1e-5)
    assert np.sqrt(np.mean((randoms[live > 0] / mean[live > 0] - 1) ** 2)) < 0.07


@pytest.mark.parametrize("rings", [1, 3])
@pytest.mark.parametrize(("water", "air"), [(0.096, 0), (0.0096, 0), (0, -1000)])
def test_attenuation_of_an_off_centre_cylinder(read, tmp_path, rings, water, air):
    grid = Grid((100, 100, 1 if rings == 1 else 9), (2.0, 2.0, 3.0))
    inside = np.hypot(grid.axis_mm(0)[:, None] - 20, grid.axis_mm(1) + 10) < 60
    values = np.where(inside[..., None], water, air) * np.ones(grid.shape)
    write_image(tmp_path / "mu.nii", Image(values, Placement("FFS").affine(grid)))
    scanner = {"detectors": 128, "radius_mm": 150, "views": 4, "bins": 41, "bin_size_mm": 3}
    scanner |= {"rings": rings, "ring_pitch_mm": 4, "max_ring_difference": 0}
    keys = {"counts": np.ones((4, 41, rings)), "attenuation_map": "mu.nii", "position": "FFS"}
    measurement = read(scanner, **keys).measurement
    phi = measurement.layout.angles()[:, None]
    miss = measurement.layout.radial_mm() - (20 * np.cos(phi) - 10 * np.sin(phi))
    near = np.abs(miss) < 45
    for chords in -np.log(measurement.factors[near].T) / 0.0096:
        np.testing.assert_allclose(chords, 2 * np.sqrt(60**2 - miss[near] ** 2), rtol=0.03)

    moved = Placement("FFS", (100, 100, 0))
    (tmp_path / "mu.nii").unlink()
    write_image(tmp_path / "mu.nii", Image(values, moved.affine(grid)))
    with pytest.raises(InputError, match="origin_ras_mm"):
        read(scanner, **keys)
    factors = read(scanner, **keys, origin_ras_mm=[100, 100, 0]).measurement.factors
    np.testing.assert_allclose(factors, measurement.factors, rtol=1e-5)


def test_an_interfile_map_stays_in_the_scanners_frame(read, tmp_path):
    grid = Grid((21, 21, 1), (4.0, 4.0, 4.0))
    lung = np.zeros(grid.shape)
    lung[15, 5:15] = 0.03
    write_image(tmp_path / "mu.hv", Image(lung, Placement().affine(grid)))
    beam = {"geometry": "parallel", "views": 2, "bins": 21, "bin_size_mm": 4}
    data = read(beam, counts=np.ones((2, 21)), attenuation_map="mu.hv", position="FFS")
    assert data.measurement.factors[0].argmin() == 15
    assert -np.log(data.measurement.factors[0]).sum() == pytest.approx(0.03 * 4, rel=0.01)


def test_attenuation_units():
    def convert(values, unit):
        return per_mm(Image(np.reshape(values, (-1, 1, 1)), np.eye(4)), unit, []).data.ravel()

    expected = [0, 0, 0.0048, 0.0096, 0.01491]
    assert convert([-3024, -1000, -500, 0, 1000], "HU") == pytest.approx(expected, abs=1e-5)
    for values, unit, message in [
        ([0, 0.096], "1/mm", "as in 1/cm"),
        ([-1000, 0], "1/cm", "as in HU"),
        ([0, 1000], "1/cm", "not attenuation"),
        ([0, 0.035], None, "state its `unit`"),
    ]:
        with pytest.raises(InputError, match=message):
            convert(values, unit)


@pytest.mark.parametrize(
    "scanner",
    [
        TOF | {"segment_order": "positive-first", "view_offset_deg": math.pi},
        {"geometry": "parallel", "views": 7, "bins": 4, "bin_size_mm": 1 / 3},
    ],
)
def test_written_datasets_come_back_exactly(read, tmp_path, scanner):
    layout = ScannerSection(**scanner).layout()
    counts = np.random.default_rng(0).poisson(0.5, (3 if layout.tof else 1, *layout.shape))
    grid = Grid((4, 3, 1), (300 / 257, 1e-5, 4.0), (0.1, 0.2, 0.3))
    image = Image(np.arange(12.0).reshape(grid.shape), np.diag([2.0, 2, 2, 1]), "Bq/ml")
    data = replace(
        read(scanner, counts=counts, factors=0.3, scatter=counts + 0.1),
        placement=Placement("FFP", (1.0, 2 / 3, -1e-7)),
        grid=grid,
        unit="kBq/ml",
        truth=image,
        rois={"hot 1": replace(image, data=image.data > 5), "12": image},
        provenance={"seed": 2**70, "hash": "123e45", "counts": 6.8e6, "of": {"a": [None, True]}},
    )
    write_dataset(tmp_path / "out", data)
    back = read_dataset(tmp_path / "out")
    for name in ("placement", "grid", "unit", "provenance", "voxel_units"):
        assert getattr(back, name) == getattr(data, name)
    old, new = data.measurement, back.measurement
    assert new.layout == layout
    np.testing.assert_equal(vars(new) | {"tof": None}, vars(old) | {"tof": None})
    if layout.tof:
        np.testing.assert_equal(vars(new.tof.bins), vars(old.tof.bins))
        np.testing.assert_equal(vars(new.tof) | {"bins": None}, vars(old.tof) | {"bins": None})
    np.testing.assert_array_equal(back.truth.data, image.data)
    assert {name: roi.data.sum() for name, roi in back.rois.items()} == {"hot 1": 6, "12": 66}
    assert set(back.files) == set((tmp_path / "out").rglob("*.*"))
    (tmp_path / "out" / "counts.npy").unlink()
    assert read_layout(tmp_path / "out") == (layout, data.placement, False)


@pytest.mark.parametrize(
    ("name", "index", "value", "message"),
    [
        ("plane", 0, 4, "below 4"),
        ("plane", 0, 2, "not sorted"),
        ("bin", 0, 3, "below 3"),
        ("starts", 1, 400, "must rise"),
        ("counts", 0, 9, "do not add up"),
        ("background", 0, np.nan, "at least 0"),
    ],
)
def test_a_damaged_tof_list_never_reaches_the_kernels(read, tmp_path, name, index, value, message):
    write_dataset(tmp_path / "out", read(TOF, counts=np.ones((3, 8, 5, 4))))
    array = np.load(path := tmp_path / "out" / f"tof_{name}.npy")
    array[index] = value
    np.save(path, array)
    with pytest.raises(InputError, match=message):
        read_dataset(tmp_path / "out")


def test_reading_back_makes_no_second_copy(tmp_path):
    layout = ScannerSection(preset="d710", view_mashing=8, max_ring_difference=1).layout()
    ones = np.ones(layout.shape, np.float32)
    write_dataset(tmp_path, Dataset(Measurement(layout, ones, ones, ones)))
    read_dataset(tmp_path)  # imports and schemas are not the data's cost
    tracemalloc.start()
    read_dataset(tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3.3 * ones.nbytes


def test_beds_and_versions(read, tmp_path):
    for name in ("bed1", "bed2"):
        write_dataset(tmp_path / name, read(counts=COUNTS))
    write_beds(tmp_path, ["bed1", "bed2"])
    assert beds_of(tmp_path) == [tmp_path / "bed1", tmp_path / "bed2"]
    assert beds_of(tmp_path / "bed1") == [tmp_path / "bed1"]
    with pytest.raises(InputError, match="lists 2 bed positions"):
        read_layout(tmp_path)
    (tmp_path / "dataset.yaml").write_text("format_version: 99\nnovelty: 1")
    with pytest.raises(InputError, match="version 99 is newer"):
        read_dataset(tmp_path)


def test_the_manuals_example_reads_measured_mmr_data(shared_data, tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "data.md").read_text()
    (tmp_path / "mmr.yaml").write_text(manual.split("```yaml\n")[1].split("```")[0])
    for name in ("prompts", "delayeds", "gap_mask"):
        (tmp_path / f"{name}.npy").symlink_to(shared_data / f"mmr-listmode/{name}_2d_derived.npy")
    measurement = read_dataset(tmp_path / "mmr.yaml").measurement
    assert measurement.counts.sum() == 218881
    assert measurement.background.sum() == pytest.approx(35320, rel=1e-5)


def test_measured_matlab_files(read, shared_data):
    beam = {"geometry": "parallel", "views": 192, "bins": 160, "bin_size_mm": 3.375}
    for name, total in (("trans", 920653), ("blank", 1757557)):
        path = shared_data / "ecat-exact-transmission" / f"phan_{name}.mat"
        counts = read(beam, counts=str(path)).measurement.counts
        assert counts.sum(dtype=float) == pytest.approx(total, abs=1)
