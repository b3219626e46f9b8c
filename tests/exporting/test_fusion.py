"""--like: a voxel of the export must have the DICOM coordinates of the same place in the series."""

from pathlib import Path

import numpy as np
import pytest
from dicom_files import item, write_series
from exported import (
    EXAM,
    QUICK,
    SPOT_MM,
    TO_LPS,
    assert_valid,
    converted,
    headers,
    hottest_lps,
    spot_run,
    suv_factor,
    voxels,
)

import sdprecon

CENTRE = np.array([4.0, -160.0, -830.0])  # the scanner's, in the series' LPS
PATIENT = {
    "SpecificCharacterSet": "ISO_IR 100",
    "PatientName": "Müller^Test",
    "PatientID": "0042",
    "PatientSex": "F",
    "PatientWeight": 60,
    "StudyInstanceUID": "1.2.3.4",
    "FrameOfReferenceUID": "1.2.3.5",
    "StudyDate": "20260302",
    "StudyTime": "000500",
    "SeriesDate": "20260302",
    "SeriesTime": "001000",
}


def write_like(folder, position="HFS", centre=CENTRE, slices=15, **tags):
    """A block of water on the scanner's axis, with one dense voxel where the source lies."""
    values, voxel = np.full((65, 65, slices), -1000), np.array([3.5, 3.75, 4])
    values[8:-8, 8:-8] = 0
    middle = (np.array(values.shape) - 1) / 2
    values[tuple(np.rint(middle + TO_LPS[position] * SPOT_MM / voxel).astype(int))] = 900
    tags = PATIENT | {"PatientPosition": position, "RescaleSlope": 1, "RescaleIntercept": 0} | tags
    write_series(Path(folder), values, voxel.tolist(), centre - middle * voxel, **tags)
    return folder


def write_pet(folder="pet", dose=2e8, **tags):
    tracer = item(
        RadiopharmaceuticalStartTime="232000", RadionuclideTotalDose=dose, RadionuclideHalfLife=1200
    )
    pet = {"Modality": "PT", "RadiopharmaceuticalInformationSequence": [tracer]}
    # It was reconstructed again later, so its own time is not the scan's.
    pet |= {"SeriesTime": "090000", "AcquisitionDate": "20260302", "AcquisitionTime": "001530"}
    return write_like(folder, **pet | tags)


def dense_lps(position="HFS", centre=CENTRE):
    return centre + TO_LPS[position] * SPOT_MM


@pytest.mark.parametrize("position", [pytest.param("HFS", marks=pytest.mark.slow), "FFP"])
def test_a_run_that_used_the_ct_lies_on_it(command, position):
    write_like("ct", position)
    spot_run(attenuation_map="ct", origin_ras_mm=(CENTRE * [-1, -1, 1]).tolist())
    made = command.json("export", "run", "--out", "dicom", "--like", "ct")
    assert [doubt for doubt in made["doubts"] if "test of fit" not in doubt] == []
    np.testing.assert_allclose(hottest_lps("dicom"), dense_lps(position), atol=1e-3)
    first = headers("dicom")[0]
    for name in PATIENT.keys() - {"SpecificCharacterSet", "SeriesDate", "SeriesTime"}:
        assert first.get(name) == PATIENT[name]
    assert first.SeriesInstanceUID != "1.2.3"
    assert not first.AcquisitionTime, "the CT's time is not that of the PET"
    write_like("other", position, FrameOfReferenceUID="1.2.3.6")
    assert "same examination?" in command.ok("export", "run", "--out", "x", "--like", "other").err
    for image in (converted("ct"), converted("dicom")):
        index = np.unravel_index(image.get_fdata().argmax(), image.shape)
        ras = image.affine @ [*index, 1]
        np.testing.assert_allclose(ras[:3] * [-1, -1, 1], dense_lps(position), atol=1e-2)
    assert_valid("dicom")


@pytest.mark.slow
def test_a_run_about_the_scanners_centre_is_moved_onto_the_series(command):
    spot_run()
    err = command.ok("export", "run", "--out", "on_pet", "--like", write_pet()).err
    assert "taken to be at RAS [-4, 160, -830]" in err
    np.testing.assert_allclose(hottest_lps("on_pet"), dense_lps(), atol=1e-3)

    near = CENTRE * [1, 1, 0]
    write_like("near", centre=near, DataCollectionCenterPatient=near.tolist())
    assert "z is a guess" in command.ok("export", "run", "--out", "on_ct", "--like", "near").err
    np.testing.assert_allclose(hottest_lps("on_ct"), dense_lps(centre=near), atol=1e-3)

    # Neither a CT nor a longer PET says where along the bed this scan was.
    for series in (write_like("ct"), write_pet("long", slices=41)):
        arguments = "export", "run", "--out", f"on_{series}_2", "--like", series
        assert "does not overlap" in command.refusal(*arguments)
        command.ok(*arguments, "--set", "input.origin_ras_mm=[-4, 160, -830]")
        np.testing.assert_allclose(hottest_lps(f"on_{series}_2"), dense_lps(), atol=1e-3)

    for position in ("HFP", "FFS"):
        arguments = "export", "run", "--out", position, "--like", write_pet(position=position)
        assert f"lies {position} there, and HFS in" in command.refusal(*arguments)
        command.ok(*arguments, "--set", f"input.position={position}")
        np.testing.assert_allclose(hottest_lps(position), dense_lps(position), atol=1e-3)

    # A run on the series' own voxels is in its coordinates already, even if they are off-centre.
    write_pet("zoomed", centre=np.array([7.0, 0, 0]))
    sdprecon.reconstruct("run.yaml", settings=QUICK | {"image": {"like": "zoomed"}}, out="on_grid")
    sdprecon.export("on_grid", out="on_zoomed", like="zoomed")
    np.testing.assert_allclose(*(converted(name).affine for name in ("zoomed", "on_zoomed")))

    write_like("bare", FrameOfReferenceUID="")
    refusal = command.refusal("export", "run", "--out", "x", "--like", "bare")
    assert "has no FrameOfReferenceUID" in refusal


@pytest.mark.slow
def test_a_pet_series_gives_what_the_run_lacks_for_suv(command):
    spot_run(calibration=2, duration_s=60, half_life_s=1200, attenuation_factors=1)
    decayed = 0.5 ** ((55 * 60 + 30) / 1200)
    for dose in (2e8, 200):
        sdprecon.export("run", out="dicom", like=write_pet(dose=dose), force=True)
        assert suv_factor(headers("dicom")[0]) == pytest.approx(60e3 / 2e8 / decayed)

    arguments = "export", "run", "--like", "pet", "--force", "--out", "own"
    err = command.ok(*arguments, "--set", "input.exam.weight_kg=70").err
    assert "gives the weight as 60, but the scan's 70 is written" in err
    assert suv_factor(headers("own")[0]) == pytest.approx(70e3 / 2e8 / decayed)
    (need,) = command.json(*arguments, "--set", f"input.exam.start={EXAM['start']}")["suv_needs"]
    assert "two half-lives or more" in need
    for other_clock in ("2026-03-02 01:15:30", "2026-03-01 23:45:30"):
        made = command.json(*arguments, "--set", f"input.exam.start={other_clock}")
        assert made["suv_needs"] == ["the time of injection (input.exam.injection)"]
    assert_valid("dicom")


@pytest.mark.slow
def test_a_real_series_is_joined(command, shared_data):
    like = shared_data / "sts-ge-dicom" / "PET"
    command.ok("export", like, "--out", "own.nii.gz")
    err = command.ok("export", "own.nii.gz", "--out", "dicom", "--like", like).err
    assert "StudyID is not valid DICOM" in err
    theirs = sorted(headers(like), key=lambda file: file.ImagePositionPatient[2])
    (values, places), (true_values, true_places) = voxels(headers("dicom")), voxels(theirs)
    np.testing.assert_allclose(places, true_places, atol=1e-2)
    np.testing.assert_allclose(values, true_values, atol=0.51 * true_values.max() / 32767)
    first = headers("dicom")[0]
    tracer = first.RadiopharmaceuticalInformationSequence[0]
    assert (first.PatientID, first.PatientWeight, first.Units) == ("STS_001", 71, "GML")
    assert (first.SeriesTime[:6], tracer.RadionuclideTotalDose) == ("112011", 388777472)
    assert tracer.RadiopharmaceuticalStartDateTime.startswith("20000907103500")
    assert_valid("dicom")
