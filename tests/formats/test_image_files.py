import gzip
import shutil

import nibabel
import numpy as np
import pytest

from sdprecon.errors import InputError
from sdprecon.formats.images import image_files, read_image, write_image, write_mask
from sdprecon.geometry.image import Image

DATA = np.arange(24, dtype=np.float32).reshape(2, 3, 4)
AFFINE = np.array([[-2.0, 0, 0, 5], [0, -3, 0, 6], [0, 0, -4, 7], [0, 0, 0, 1]])


def test_nifti_is_written_for_any_reader_and_always_alike(tmp_path):
    for name in ("a.nii.gz", "b.nii.gz"):
        write_image(tmp_path / name, Image(DATA, AFFINE, "Bq/ml"))
    content = (tmp_path / "a.nii.gz").read_bytes()
    assert content == (tmp_path / "b.nii.gz").read_bytes()
    assert content[4:8] == bytes(4)  # gzip's time stamp
    file = nibabel.load(tmp_path / "a.nii.gz")
    for affine, code in (file.get_qform(coded=True), file.get_sform(coded=True)):
        np.testing.assert_allclose(affine, AFFINE, atol=1e-6)
        assert code == 1
    assert file.header.get_xyzt_units()[0] == "mm"
    np.testing.assert_array_equal(file.get_fdata(), DATA)
    assert read_image(tmp_path / "a.nii.gz").unit == "Bq/ml"
    write_mask(tmp_path / "m.nii", Image(DATA > 5, AFFINE))
    assert np.asarray(nibabel.load(tmp_path / "m.nii").dataobj).dtype == np.uint8


def test_nifti_turned_scaled_in_metres_with_a_fourth_axis(tmp_path):
    affine = np.diag([1e-3, 1e-3, 1e-3, 1]) @ AFFINE[:, [2, 0, 1, 3]]
    file = nibabel.Nifti1Image((2 * DATA - 2).astype(">i2").transpose(2, 0, 1)[..., None], affine)
    file.header.set_slope_inter(0.5, 1)
    file.header.set_xyzt_units("meter", "sec")
    nibabel.save(file, tmp_path / "a.nii")
    image = read_image(tmp_path / "a.nii").turned_like(AFFINE)
    np.testing.assert_array_equal(image.data, DATA)
    np.testing.assert_allclose(image.affine, AFFINE, atol=1e-5)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_damaged_nifti(tmp_path, name):
    whole = nibabel.Nifti1Image(DATA, AFFINE).to_bytes()
    absurd = whole[:42] + np.full(3, 30000, "=i2").tobytes() + whole[48:]
    for content, message in [
        (whole[:-9], "bytes"),
        (absurd, "needs 108,000,000,000,352 bytes"),
        (b"words", "cannot be read as NIfTI"),
        (whole[:-4] + np.float32("nan").tobytes(), r"voxel \(1, 2, 3\) is nan"),
        (nibabel.Nifti1Image(np.ones((2, 2, 2, 2)), AFFINE).to_bytes(), "one volume"),
    ]:
        (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
        with pytest.raises(InputError, match=message):
            read_image(tmp_path / name)


def write_ct(folder, heights, series="1.2.3"):
    pydicom = pytest.importorskip("pydicom")
    for number, height in enumerate(heights):
        file = pydicom.Dataset()
        file.SOPClassUID, file.SOPInstanceUID = pydicom.uid.CTImageStorage, f"{series}.{number}"
        file.set_pixel_data(np.arange(6, dtype="u2").reshape(2, 3), "MONOCHROME2", 16)
        file.Modality, file.SeriesInstanceUID = "CT", series
        file.ImagePositionPatient = [10, 20, height]
        file.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
        file.PixelSpacing = [3, 2]
        file.RescaleSlope, file.RescaleIntercept = height, -1000
        file.save_as(folder / f"{series}-{number}", enforce_file_format=True)


def test_dicom_slices_are_sorted_scaled_and_placed(tmp_path):
    write_ct(tmp_path, [15, 5, 10])
    (tmp_path / "notes.txt").write_text("not a slice")
    image = read_image(tmp_path)
    assert image.unit == "HU"
    assert image.data[2, 1].tolist() == [-975, -950, -925]
    assert (image.affine @ [2, 1, 2, 1]).tolist() == [-14, -23, 15, 1]
    assert len(image_files(tmp_path)) == 3

    write_ct(tmp_path, [1, 2], series="1.2.4")
    with pytest.raises(InputError, match="holds 2 image series"):
        read_image(tmp_path)
    assert read_image(tmp_path / "1.2.4-0").data.shape == (3, 2, 2)


@pytest.mark.parametrize(
    ("heights", "message"), [([1, 2, 4], "is one missing"), ([1, 1, 2, 2], "share a position")]
)
def test_dicom_stacks_that_are_not_a_volume(tmp_path, heights, message):
    write_ct(tmp_path, heights)
    with pytest.raises(InputError, match=message):
        read_image(tmp_path)


def test_measured_pet_series(shared_data, tmp_path):
    pytest.importorskip("pydicom")
    image = read_image(shared_data / "sts-ge-dicom" / "PET")
    assert (image.data.shape, image.unit) == ((41, 43, 59), "g/ml")
    assert image.data.max() == pytest.approx(25.4, abs=0.05)
    np.testing.assert_allclose(image.voxel_mm, [4.6875, 4.6875, 3.27], atol=1e-4)

    copy = shutil.copytree(shared_data / "sts-ge-dicom" / "PET", tmp_path / "PET")
    cut = copy / "000007.dcm"
    cut.chmod(0o600)
    cut.write_bytes(cut.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"000007\.dcm"):
        read_image(copy)
