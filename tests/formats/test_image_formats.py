"""DICOM's varieties, MetaImage, NRRD and Interfile 3.3."""

import gzip
import shutil
import subprocess
import zlib
from contextlib import suppress
from pathlib import Path

import nibabel
import numpy as np
import pytest
from dicom_files import image_file, item, write_series

from sdprecon.errors import InputError
from sdprecon.formats.dicom.slices import Setup, read_setup
from sdprecon.formats.images import image_files, read_image, read_image_grid

DATA = np.arange(24, dtype="<f4").reshape(2, 3, 4)
RAW = DATA.tobytes("F")
STRAIGHT = np.array([[-2, 0, 0, -10], [0, -3, 0, -20], [0, 0, 4, 30], [0, 0, 0, 1]])
# Left-handed, and not symmetric: in LPS the axes run along +y, +z and -x.
TURNED = np.array([[0, 0, 4, -10], [-2, 0, 0, -20], [0, 3, 0, 30], [0, 0, 0, 1]])
META = """ObjectType = Image
NDims = 3
TransformMatrix = 0 1 0 0 0 1 -1 0 0
Offset = 10 20 30
ElementSpacing = 2 3 4
DimSize = 2 3 4
ElementType = MET_FLOAT
BinaryData = True
BinaryDataByteOrderMSB = False
"""
H33 = """!INTERFILE :=
!name of data file := a.i33
!type of data := Tomographic
imagedata byte order := LITTLEENDIAN
!matrix size [1] := 2
!matrix size [2] := 3
!number format := short float
!number of bytes per pixel := 4
scaling factor (mm/pixel) [1] := 5
scaling factor (mm/pixel) [2] := 5
!number of slices := 4
slice thickness (pixels) := 0.8
!END OF INTERFILE :=
"""


def check(path, affine, data=DATA):
    image, grid = read_image(path), read_image_grid(path)
    np.testing.assert_array_equal(image.data, data)
    np.testing.assert_allclose([image.affine, grid.affine], [affine] * 2, atol=1e-5)
    assert grid.data.shape == data.shape
    return image


@pytest.fixture
def sitk():
    return pytest.importorskip("SimpleITK")


def write_itk(sitk, path, compressed):
    image = sitk.GetImageFromArray(DATA.T)
    image.SetSpacing([2, 3, 4])
    image.SetOrigin([10, 20, 30])
    image.SetDirection([0, 0, -1, 1, 0, 0, 0, 1, 0])
    sitk.WriteImage(image, path, compressed)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("name", ["a.mha", "a.mhd", "a.nrrd", "a.nhdr"])
def test_files_that_itk_wrote(sitk, tmp_path, name, compressed):
    write_itk(sitk, tmp_path / name, compressed)
    check(tmp_path / name, TURNED)
    assert set(image_files(tmp_path / name)) == set(tmp_path.iterdir())
    if name in ("a.mha", "a.nrrd"):
        (tmp_path / f"{name}.gz").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
        check(tmp_path / f"{name}.gz", TURNED)


@pytest.mark.parametrize(
    ("space", "signs", "unit", "mm"),
    [
        ("right-anterior-superior", [1, 1, 1], "mm", 1),
        ("left-anterior-superior", [-1, 1, 1], "cm", 10),
        ("left-posterior-superior", [-1, -1, 1], "m", 1000),
    ],
)
def test_files_that_pynrrd_wrote(sitk, tmp_path, space, signs, unit, mm):
    rows = TURNED[:3].T * signs / mm
    header = {"space": space, "space directions": rows[:3], "space origin": rows[3]}
    header["space units"] = [unit] * 3
    pytest.importorskip("nrrd").write(str(tmp_path / "a.nrrd"), DATA.astype(">i2"), header)
    check(tmp_path / "a.nrrd", TURNED)


@pytest.mark.parametrize("names", ["LIST\ns0\ns1\ns2\ns3", "s%d 0 3 1"])
def test_metaimage_with_a_file_for_each_slice(sitk, tmp_path, names):
    (tmp_path / "a.mhd").write_text(f"{META}ElementDataFile = {names}\n")
    for index in range(4):
        (tmp_path / f"s{index}").write_bytes(DATA[..., index].tobytes("F"))
    check(tmp_path / "a.mhd", TURNED)
    assert set(image_files(tmp_path / "a.mhd")) == set(tmp_path.iterdir())


def test_metaimage_that_is_short_or_absurd(sitk, tmp_path):
    local, packed = "ElementDataFile = LOCAL\n", f"{META}CompressedData = True\n"
    half, whole = zlib.compress(RAW[:48]), zlib.compress(RAW)
    for text, values in [
        (META, RAW[:-4]),
        (META.replace("DimSize = 2 3 4", "DimSize = 9000 9000 9000"), RAW),
        (packed, whole[:-20]),
        (f"{packed}CompressedDataSize = {len(half)}\n", half),
        (f"{packed}CompressedDataSize = {len(whole)}\n", whole[:9] + bytes(9) + whole[18:]),
    ]:
        (tmp_path / "a.mha").write_bytes((text + local).encode() + values)
        with pytest.raises(InputError, match=r"a\.mha"):
            read_image(tmp_path / "a.mha")


@pytest.mark.parametrize("name", ["a.mha", "a.nrrd", "a.h33", "IM0"])
@pytest.mark.filterwarnings("ignore")
def test_damaged_files_are_read_or_refused(sitk, tmp_path, name):
    path, rng = tmp_path / name, np.random.default_rng(0)
    if name == "IM0":
        write_series(tmp_path, DATA[..., :1])
    elif name == "a.h33":
        path.write_text(H33)
        (tmp_path / "a.i33").write_bytes(RAW)
    else:
        write_itk(sitk, path, False)
    whole = path.read_bytes()
    for _ in range(40):
        path.write_bytes(whole[: rng.integers(len(whole) - 4)])
        with pytest.raises(InputError):
            read_image(path)
        altered = bytearray(whole)
        altered[rng.integers(len(whole))] = rng.choice(list(b"09-. \n\0\xff"))
        path.write_bytes(altered)
        with suppress(InputError):
            assert np.isfinite(read_image(path).affine).all()


def test_interfile_33(tmp_path, command):
    (tmp_path / "a.h33").write_text(H33)
    (tmp_path / "a.i33").write_bytes(RAW)
    check(tmp_path / "a.h33", [[-5, 0, 0, 2.5], [0, -5, 0, 5], [0, 0, -4, 6], [0, 0, 0, 1]])
    assert set(image_files(tmp_path / "a.h33")) == set(tmp_path.iterdir())
    assert command.json("info", "a.h33")["format"] == "Interfile 3.3"
    (tmp_path / "a.h33").write_text(H33.replace("!number of slices", "number of projections"))
    assert "projections, not" in command.refusal("info", "a.h33")


@pytest.mark.skipif(not shutil.which("medcon"), reason="needs medcon")
def test_interfile_33_that_medcon_wrote(tmp_path):
    nibabel.save(nibabel.Nifti1Image(DATA, np.diag([2, 3, 4, 1])), tmp_path / "a.nii")
    subprocess.run(["medcon", "-f", "a.nii", "-c", "intf", "-o", "b"], cwd=tmp_path, check=True)
    image = read_image(tmp_path / "b.h33")
    np.testing.assert_array_equal(image.data, DATA)
    np.testing.assert_allclose(image.voxel_mm, [2, 3, 4], rtol=1e-5)


def test_a_gzipped_nifti_pair(tmp_path):
    nibabel.save(nibabel.Nifti1Pair(DATA, TURNED), tmp_path / "a.img.gz")
    check(tmp_path / "a.hdr.gz", TURNED)
    assert set(image_files(tmp_path / "a.hdr.gz")) == set(tmp_path.iterdir())


@pytest.mark.parametrize("modality", ["CT", "PT"])
def test_enhanced_dicom_with_shuffled_frames(tmp_path, modality):
    order = [2, 0, 3, 1]
    kind = "1.2.840.10008.5.1.4.1.1." + {"CT": "2.1", "PT": "130"}[modality]
    file = image_file(DATA[..., order], kind, Modality=modality, PatientPosition="FFS")
    file.SharedFunctionalGroupsSequence = [
        item(
            PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
            PixelMeasuresSequence=[item(PixelSpacing=[3, 2])],
            CTXRayDetailsSequence=[item(KVP=100)],
            CTPositionSequence=[item(DataCollectionCenterPatient=[1, 2, 3])],
        )
    ]
    file.PerFrameFunctionalGroupsSequence = [
        item(PlanePositionSequence=[item(ImagePositionPatient=[10, 20, 30 + 4 * z])]) for z in order
    ]
    for z, groups in zip(order, file.PerFrameFunctionalGroupsSequence, strict=True):
        if modality == "CT":
            groups.PixelValueTransformationSequence = [item(RescaleSlope=z + 1, RescaleIntercept=5)]
        else:
            mapping = item(RealWorldValueSlope=z + 1.0, RealWorldValueIntercept=5.0)
            mapping.MeasurementUnitsCodeSequence = [item(CodeValue="Bq/ml")]
            groups.RealWorldValueMappingSequence = [mapping]
    file.save_as(tmp_path / "a", enforce_file_format=True)
    image = check(tmp_path, STRAIGHT, DATA * [1, 2, 3, 4] + 5)
    assert image.unit == {"CT": "HU", "PT": "Bq/ml"}[modality]
    assert read_setup(tmp_path) == Setup("FFS", (-1, -2), 100)


def test_dicom_padding_ranges(tmp_path):
    tags = {"PixelPaddingValue": 3003, "PixelPaddingRangeLimit": 3001}
    write_series(tmp_path, DATA + 3000, **tags)
    check(tmp_path, STRAIGHT, np.where((DATA >= 1) & (DATA <= 3), -1000, DATA + 3000))
    rings = np.pad(np.pad([[0]], 1, constant_values=40), 1)[..., None]
    write_series(tmp_path / "water", rings, PixelPaddingValue=0)
    assert read_image(tmp_path / "water").data[2, :, 0].tolist() == [-1000, 40, 0, 40, -1000]


def test_dicom_on_a_disc_among_other_objects_and_without_preambles(tmp_path):
    folder = tmp_path / "DICOM" / "patient" / "study" / "series"
    write_series(folder, DATA)
    pydicom = pytest.importorskip("pydicom")
    bare = pydicom.Dataset(pydicom.dcmread(folder / "IM0"))
    bare.save_as(folder / "IM0", implicit_vr=True)
    assert b"DICM" not in (folder / "IM0").read_bytes()
    (folder / "IM1.gz").write_bytes(gzip.compress((folder / "IM1").read_bytes()))
    (folder / "IM1").unlink()
    slices = set(folder.iterdir())
    raw = item(SOPClassUID=pydicom.uid.RawDataStorage, SOPInstanceUID="1.2", Modality="CT")
    for path in (folder / "raw", tmp_path / "DICOM" / "raw", tmp_path / "DICOMDIR"):
        raw.save_as(path, implicit_vr=True, enforce_file_format=True)
    for path in (tmp_path, tmp_path / "DICOMDIR", folder / "IM0"):
        check(path, STRAIGHT)
    assert set(image_files(tmp_path)) == slices


def test_lossless_jpeg_agrees_with_another_decoder(sitk):
    pytest.importorskip("libjpeg")
    path = Path(__file__).parent / "jpeg_lossless" / "slice.dcm"
    expected = sitk.GetArrayFromImage(sitk.ReadImage(path)).T
    assert np.ptp(expected) >= 1000
    np.testing.assert_array_equal(read_image(path).data, expected)
