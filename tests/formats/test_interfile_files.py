import shutil
import subprocess
import tracemalloc
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scan_reading import read_dataset

from sdprecon.datasets.sources import read_layout
from sdprecon.errors import InputError
from sdprecon.formats.images import read_image, write_image
from sdprecon.formats.interfile.layout import read_sinogram_header
from sdprecon.formats.interfile.sinogram import difference, write_sinogram
from sdprecon.geometry.grid import Grid, Placement
from sdprecon.geometry.image import Image
from sdprecon.geometry.layout import Layout, span_segments
from sdprecon.geometry.scanner import Scanner, TimeOfFlight
from sdprecon.projection.projector import make_projector

SINOGRAM = """!INTERFILE :=
name of data file := scan.s
imagedata byte order := BIGENDIAN
!number format := unsigned integer
!number of bytes per pixel := 2
applied corrections := {None}
number of dimensions := 5
matrix axis label [5] := timing positions
!matrix size [5] := 3
matrix axis label [4] := segment
!matrix size [4] := 3
matrix axis label [3] := axial coordinate
!matrix size [3] := {2,1,1}
matrix axis label [2] := view
!matrix size [2] := 4
matrix axis label [1] := tangential coordinate
!matrix size [1] := 5
minimum ring difference per segment := {0,-1,1}
maximum ring difference per segment := {0,-1,1}
TOF bin order := {0,1,-1}
TOF mashing factor := 3
Number of rings := 2
Number of detectors per ring := 16
Inner ring diameter (cm) := 20
Average depth of interaction (cm) := 0.5
Distance between rings (cm) := 0.4
Number of TOF time bins := 9
Size of timing bin (ps) := 100
Timing resolution (ps) := 400
image scaling factor[1] := 0.5
data offset in bytes[1] := 6
!END OF INTERFILE :=
"""

IMAGE = """!INTERFILE :=
name of data file := image.v
imagedata byte order := LITTLEENDIAN
patient orientation := {orientation}
patient rotation := {rotation}
!number format := signed integer
!number of bytes per pixel := 1
!matrix size [1] := 4
!matrix size [2] := 3
!matrix size [3] := 2
scaling factor (mm/pixel) [1] := 1
scaling factor (mm/pixel) [2] := 2
scaling factor (mm/pixel) [3] := 6
image scaling factor[1] := {{1, 10}}
!END OF INTERFILE :=
"""


def scan(folder, text=SINOGRAM):
    """Each number is its own place in the file."""
    Path(folder, "scan.s").write_bytes(b"prefix" + np.arange(240, dtype=">u2").tobytes())
    Path(folder, "scan.hs").write_bytes(text.encode())
    return Path(folder, "scan.hs")


def dense(measurement, name="counts"):
    layout, tof = measurement.layout, measurement.tof
    if tof is None:
        return getattr(measurement, name)[None]
    rows = np.repeat(np.arange(layout.views * layout.bins), np.diff(tof.bins.starts))
    values = np.zeros((layout.tof.bins, *layout.shape), np.float32)
    values[tof.bins.tof_bin, *np.divmod(rows, layout.bins), tof.bins.plane] = getattr(tof, name)
    return values


def test_every_number_lands_in_its_bin(tmp_path):
    measurement = read_dataset(scan(tmp_path)).measurement
    tof, view, radial, plane = np.indices((3, 4, 5, 4))
    expected = 0.5 * (np.array([2, 0, 1])[tof] * 80 + plane * 20 + view * 5 + radial)
    np.testing.assert_array_equal(dense(measurement), expected)
    np.testing.assert_array_equal(measurement.counts, expected.sum(axis=0))
    assert len(measurement.tof.bins) == 239
    assert measurement.layout.scanner == Scanner(16, 105, 2, 4)
    assert measurement.layout.tof == TimeOfFlight(3, 300, 400, along_line=True)
    assert [segment.lowest for segment in measurement.layout.segments] == [0, -1, 1]


@pytest.mark.parametrize("views_at_once", [1, 3, 4])
def test_a_file_stored_by_view_is_read_in_pieces(tmp_path, monkeypatch, views_at_once):
    monkeypatch.setattr("sdprecon.formats.interfile.sinogram._LINES_AT_ONCE", 20 * views_at_once)
    by_view = SINOGRAM.replace("[2] :=", "[x] :=").replace("[3] :=", "[2] :=").replace("[x]", "[3]")
    tof, view, radial, plane = np.indices((3, 4, 5, 4))
    row = np.where(plane < 2, 2 * view + plane, 4 * plane + view)
    expected = 0.5 * (np.array([2, 0, 1])[tof] * 80 + row * 5 + radial)
    measurement = read_dataset(scan(tmp_path, by_view)).measurement
    np.testing.assert_array_equal(dense(measurement), expected)


@given(st.randoms(), st.sampled_from(["utf-8-sig", "utf-16", "utf-16-be", "latin-1"]))
def test_spelling_and_order_of_keys_do_not_matter(random, encoding):
    first, *middle, last = SINOGRAM.splitlines()
    random.shuffle(middle)
    changes = [
        str.upper,
        lambda line: line.replace(" ", "\t "),
        lambda line: line.replace("0.", "0,"),
        lambda line: line.replace(":=", ":= \\\r\n"),
        lambda line: f"; é := 1\r\n\r\n  {line.lstrip('!')} ; note",
        lambda line: f"{line}\r\n{line}",
    ]
    text = "\r\n".join(random.choice(changes)(line) for line in [first, *middle, last])
    with TemporaryDirectory() as folder:
        clean = read_dataset(scan(folder)).measurement
        Path(folder, "scan.hs").write_bytes(text.encode(encoding))
        messy = read_dataset(Path(folder, "scan.hs")).measurement
    assert messy.layout == clean.layout
    np.testing.assert_array_equal(dense(messy), dense(clean))


NONSENSE = ["", "0", "-1", "1e30", "1e308", "1e-320", "65535", "9" * 30, "{", "{}", "{1,2}", "nan"]


@settings(max_examples=200)
@given(st.integers(0, 31), st.sampled_from(NONSENSE) | st.text(max_size=8))
def test_a_damaged_header_is_read_or_refused_by_name(line, value):
    lines = SINOGRAM.splitlines()
    lines[line] = f"{lines[line].partition(':=')[0]}:= {value}"
    with TemporaryDirectory() as folder:
        try:
            counts = read_dataset(scan(folder, "\n".join(lines))).measurement.counts
        except InputError as error:
            assert "scan.hs" in str(error)
        else:
            assert np.isfinite(counts).all()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[2] := 4", "[2] := 60000", "describes 7,200,006 bytes of data, and scan.s has 486"),
        ("[2] := 4", "[2] := 2", "describes 246 bytes"),
        ("[2] := 4", "[2] := 4000000000", "line 15: .*more than the 65,535"),
        ("rings := 2", "rings := 2\nnumber of rings := 3", "line 23: .*duplicate key"),
        ("{0,1,-1}", "{0,1,2}", "TOF bin order"),
        ("factor := 3", "factor := 1", "9 TOF bins with a mashing factor of 1 are not 3"),
        ("unsigned integer", "ASCII", "ASCII is not supported"),
        ("!END OF INTERFILE :=", "", "truncated"),
        ("!END", "number of projections := 64\n!END", "SPECT"),
        ("!END", "%SMS-MI version number := 3.4\n!END", "Siemens"),
        ("!END", "number of time frames := 2\n!END", "time frames: only one"),
        ("!END", "patient rotation := left\n!END", "left is not supported"),
        (
            "!END",
            "Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic) := Generic\n!END",
            "Generic is not supported",
        ),
    ],
)
def test_refusals(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_dataset(scan(tmp_path, SINOGRAM.replace(old, new)))


@st.composite
def layouts(draw):
    rings = draw(st.integers(1, 5))
    segments = span_segments(rings, draw(st.integers(1, 3)), draw(st.integers(0, rings - 1)))
    return Layout(
        Scanner(24, draw(st.floats(80, 500)), rings, 6.54, draw(st.floats(-9, 9))),
        draw(st.sampled_from([3, 6, 12])),
        draw(st.integers(1, 9)),
        tuple(draw(st.permutations(segments))),
        bin_size_mm=draw(st.sampled_from([None, 2.5])),
        strip_bins=draw(st.sampled_from([1, 2])),
        tof=draw(st.sampled_from([None, TimeOfFlight(3, 89, 550), TimeOfFlight(4, 89, 550, True)])),
    )


@given(layouts(), st.sampled_from(["HFS", "HFP", "FFS", "FFP"]))
def test_sinograms_come_back(layout, position):
    shape = (layout.tof.bins if layout.tof else 1, *layout.shape)
    values = np.random.default_rng(0).poisson(0.7, shape)
    with TemporaryDirectory() as folder:
        write_sinogram(Path(folder, "a b.hs"), layout, Placement(position), iter(values), 5.0)
        write_sinogram(Path(folder, "a.npy"), layout, Placement(position), iter(values))
        back, saved = read_dataset(Path(folder, "a b.hs")), np.load(Path(folder, "a.npy"))
    own = back.measurement.layout
    assert difference(layout, own) is None
    assert (own.segments, own.tof, own.strip_bins) == (
        layout.segments,
        layout.tof,
        layout.strip_bins,
    )
    assert (back.placement.position, back.grid.voxel_mm[0]) == (position, 5)
    np.testing.assert_array_equal(dense(back.measurement), values)
    np.testing.assert_array_equal(saved, values if layout.tof else values[0])


def test_a_dense_tof_file_is_never_whole_in_memory(tmp_path):
    layout = Layout(Scanner(256, 300), 128, 121, tof=TimeOfFlight(201, 20, 400))
    block = np.zeros(layout.shape)
    block[3, 4] = 1
    write_sinogram(tmp_path / "tof.hs", layout, Placement(), [block] * 201)
    read_dataset(tmp_path / "tof.hs")  # imports and schemas are not the file's cost
    tracemalloc.start()
    read_dataset(tmp_path / "tof.hs")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "tof.s").stat().st_size / 5


@pytest.mark.parametrize(
    ("orientation", "rotation", "lps"),
    [
        ("unknown", "unknown", (1, 2, -3)),
        ("head_in", "prone", (-1, -2, -3)),
        ("feet_in", "supine", (-1, 2, 3)),
        ("feet_in", "prone", (1, -2, 3)),
    ],
)
def test_images_map_to_the_patient(tmp_path, orientation, rotation, lps):
    (tmp_path / "image.hv").write_text(IMAGE.format(orientation=orientation, rotation=rotation))
    (tmp_path / "image.v").write_bytes(bytes(range(24)))
    image = read_image(tmp_path / "image.hv")
    assert (image.data[1, 0, 0], image.data[0, 1, 0], image.data[3, 2, 1]) == (1, 4, 230)
    assert (image.affine @ [3, 2, 1, 1])[:3].tolist() == [-lps[0], -lps[1], lps[2]]
    write_image(tmp_path / "again.hv", image)
    again = read_image(tmp_path / "again.hv")
    np.testing.assert_array_equal(again.affine, image.affine)
    np.testing.assert_array_equal(again.data, image.data)


@pytest.mark.skipif(not shutil.which("medcon"), reason="medcon is not installed")
@pytest.mark.parametrize("name", ["image.hv", "image.nii"])
def test_medcon_reads_our_images(tmp_path, name):
    grid = Grid((5, 4, 3), (2.0, 2.0, 3.0))
    data = np.arange(60, dtype=np.float32).reshape(grid.shape) / 7
    write_image(tmp_path / name, Image(data, Placement().affine(grid), "Bq/ml"))
    command = ["medcon", "-f", name, "-c", "nifti", "-n", "-o", "theirs"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    theirs = nibabel.load(tmp_path / "theirs.nii")
    np.testing.assert_allclose(theirs.get_fdata().squeeze(), data, rtol=1e-6)
    assert theirs.header.get_zooms()[:3] == grid.voxel_mm


@pytest.mark.parametrize(
    "case", ["arc_corrected_mashed", "span1", "span2_tilted_even_image", "span3_even_bins", "tof"]
)
def test_stirs_images_project_to_stirs_sinograms(shared_data, case):
    data = read_dataset(shared_data / "stir-cases" / case / "sino.hs")
    image = read_image(shared_data / "stir-cases" / case / "truth.hv")
    layout, grid = replace(data.measurement.layout, tof=None), image.grid(data.placement)
    assert data.grid.shape[2] == grid.shape[2]
    ours = make_projector(layout, grid).forward(image.data) / grid.voxel_mm[0]
    for number, segment in enumerate(layout.segments):
        planes = layout.segment_of_plane() == number
        theirs = data.measurement.counts[..., planes]
        error = np.linalg.norm(ours[..., planes] - theirs) / np.linalg.norm(theirs)
        assert error < (0.05 if segment.ring_difference else 0.01)


def test_stirs_tof_bins_run_in_the_direction_of_t(shared_data):
    data = read_dataset(shared_data / "stir-cases" / "tof" / "sino.hs")
    image = read_image(shared_data / "stir-cases" / "tof" / "truth.hv")
    layout, grid = data.measurement.layout, image.grid(data.placement)
    x, y = (np.average(grid.axis_mm(a), weights=image.data.sum(axis=(1 - a, 2))) for a in (0, 1))
    profiles = dense(data.measurement).sum(axis=(2, 3))
    centres = (np.arange(9) - 4) * layout.tof.bin_mm @ profiles / profiles.sum(axis=0)
    expected = x * np.sin(layout.angles()) - y * np.cos(layout.angles())
    assert np.corrcoef(centres, expected)[0, 1] > 0.9


@pytest.mark.parametrize(
    ("name", "shape", "tof_ps"),
    [
        ("STIRScanner_D690_0_segment", (288, 381, 24), None),
        ("STIRScanner_D690_full_segment", (288, 381, 576), None),
        ("template", (224, 357, 1981), None),
        ("TOF_template", (224, 357, 1981), 13 * 13.02),
        ("PET_TOF_Interfile_header_Signa_PETMR", (224, 357, 1981), 13 * 6.84615),
    ],
)
def test_ge_headers_without_data(shared_data, name, shape, tof_ps):
    path = shared_data / "ge-interfile-headers" / f"{name}.hs"
    layout, _, voxel_units = read_layout(path)
    assert (layout.shape, layout.bin_size_mm, voxel_units) == (shape, None, True)
    assert (layout.tof and layout.tof.bin_ps) == tof_ps
    assert bool(read_sinogram_header(path).doubts) == bool(tof_ps)


def test_stirs_demo(shared_data):
    data = read_dataset(shared_data / "stir-demo" / "smalllong.hs")
    assert data.grid == Grid((75, 75, 27), (3.0, 3.0, 3.27))
    assert data.measurement.counts.min() == 0
    assert "64 views do not divide" in data.doubts[0]
    assert "slightly negative" in data.doubts[1]


def test_an_isolated_negative_count_is_not_taken_for_ripple(tmp_path):
    layout = Layout(Scanner(64, 300), 32, 21)
    block = np.full(layout.shape, 100.5)
    block[3, 4] = -0.5
    write_sinogram(tmp_path / "a.hs", layout, Placement(), [block])
    with pytest.raises(InputError, match=r"-0\.5 at view 3, bin 4, plane 0"):
        read_dataset(tmp_path / "a.hs")


def test_petric_folder(shared_data):
    folder = shared_data / "stir-cases" / "petric_layout"
    data = read_dataset(folder)
    mult, additive = (
        np.fromfile(folder / f"{n}.s", "<f4") for n in ("mult_factors", "additive_term")
    )
    np.testing.assert_array_equal(
        np.sort(data.measurement.background, axis=None), np.sort(mult * additive)
    )
    means = {name: data.start.data[roi.data > 0].mean() for name, roi in data.rois.items()}
    means.pop("whole_object")
    stirs = {"background": 1.595, "hot1": 5.280, "hot2": 9.193, "cold": 0.686}
    assert means == pytest.approx(stirs, abs=1e-3)
    assert (data.petric.beta, data.grid.shape, data.voxel_units) == (1.5, (65, 65, 15), True)
    assert set(data.files) == {p for p in folder.rglob("*.*") if p.stem != "truth"}


def test_petric_folder_with_tof(tmp_path):
    segments = span_segments(2, 1, 1)
    layout = Layout(Scanner(16, 100, 2), 8, 5, segments, tof=TimeOfFlight(3, 300, 400))
    random = np.random.default_rng(1)
    prompts, additive = random.poisson(0.5, (3, 8, 5, 4)), random.random((3, 8, 5, 4))
    mult = random.random((8, 5, 4))
    write_sinogram(tmp_path / "prompts.hs", layout, Placement("FFS"), prompts)
    write_sinogram(tmp_path / "mult_factors.hs", layout, Placement(), [mult] * 3)
    backwards = replace(layout, segments=segments[::-1])
    write_sinogram(
        tmp_path / "additive_term.hs", backwards, Placement(), additive[..., [3, 1, 2, 0]]
    )
    grid = Grid((3, 3, 3), (2.0, 2.0, 2.0))
    for name in ("OSEM_image.hv", "kappa.hv"):
        write_image(tmp_path / name, Image(np.full(grid.shape, 5.0), Placement().affine(grid)))

    data = read_dataset(tmp_path)
    expected = mult * additive
    np.testing.assert_allclose(
        dense(data.measurement, "background"), expected * (prompts > 0), 1e-6
    )
    np.testing.assert_allclose(data.measurement.background, expected.sum(axis=0), 1e-6)
    np.testing.assert_array_equal(data.start.affine, Placement("FFS").affine(grid))
    assert (data.petric.beta, data.petric.epsilon) == (1 / 700, 5e-3)

    for path in tmp_path.glob("mult_factors.*"):
        path.unlink()
    write_sinogram(tmp_path / "mult_factors.hs", layout, Placement(), [mult, mult, mult * 1.01])
    background = read_dataset(tmp_path).measurement.background
    np.testing.assert_allclose(background, expected.sum(axis=0) + 0.01 * expected[2], 1e-6)
    turned = replace(layout, scanner=Scanner(16, 100, 2, view_offset_deg=3))
    for path in tmp_path.glob("mult_factors.*"):
        path.unlink()
    write_sinogram(tmp_path / "mult_factors.hs", turned, Placement(), [mult] * 3)
    with pytest.raises(InputError, match="view_offset_deg is 3, not 0"):
        read_dataset(tmp_path)
