"""One meaning for the start, the time zone and the time that decay is corrected to.

The runs here are one small image with records of several kinds, so only the times are under test.
"""

import json
import re
import shlex
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import nibabel
import numpy as np
import pytest
import siemens_files
from dicom_files import item, write_series
from exported import assert_valid, headers, strict_suv_factor, voxels
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import sdprecon
from sdprecon.formats.exam import Exam
from sdprecon.formats.siemens.files import open_raw
from sdprecon.formats.siemens.header import stated_exam

HALF_LIFE_S = 6586.2
INJECTED = datetime(2026, 3, 2, 23, 20)
DOSE = {"dose_mbq": 300, "weight_kg": 70}


def at(seconds, zone=None):
    return (INJECTED + timedelta(seconds=seconds)).replace(tzinfo=zone)


def write_run(start_s, release="0.3.0", given=None, **facts):
    """A run whose values are those of an SUV of 1 at `start_s` after the injection."""
    Path("run").mkdir(exist_ok=True)
    values = np.full((4, 4, 4), 300e6 / 70e3 * 0.5 ** (start_s / HALF_LIFE_S), "f4")
    image = nibabel.Nifti1Image(values, np.diag([-4.0, -4, 4, 1]))
    image.header["descrip"] = "unit: Bq/ml"
    nibabel.save(image, "run/image.nii.gz")
    exam = Exam(half_life_s=HALF_LIFE_S, corrections=("attenuation", "decay"), **facts)
    record = {
        "format_version": 1,
        "exam": exam.record(),
        "placement": {"position": "HFS", "origin_ras_mm": [0, 0, 0]},
        "stages": [{"name": "osem"}],
        "prior": {"beta": 0},
        "versions": {"sdprecon": release},
        "config": {"input": given or {}},
        "inputs": {},
    }
    Path("run/run.json").write_text(json.dumps(record))


def write_pet(frames, series_s=16, folder="pet", value=1, **tags):
    """The scanner's own series. `frames` has the (start, duration) of each slice of each frame."""
    tracer = item(
        RadiopharmaceuticalStartTime=f"{INJECTED:%H%M%S}",
        RadionuclideTotalDose=3e8,
        RadionuclideHalfLife=HALF_LIFE_S,
    )
    shared = {"Modality": "PT", "RadiopharmaceuticalInformationSequence": [tracer]}
    shared |= {"StudyInstanceUID": "1.2.4", "FrameOfReferenceUID": "1.2.5", "PatientWeight": 70}
    shared |= {"SeriesDate": f"{at(series_s):%Y%m%d}", "SeriesTime": f"{at(series_s):%H%M%S}"}
    for n, frame in enumerate(frames):
        for k, (start_s, seconds) in enumerate(frame * (4 // len(frame))):
            own = {
                "AcquisitionDate": f"{at(start_s):%Y%m%d}",
                "ActualFrameDuration": 1000 * seconds,
            }
            own |= {"AcquisitionTime": f"{at(start_s):%H%M%S}", "RescaleSlope": value}
            write_series(
                Path(folder), np.ones((4, 4, 1)), (4, 4, 4), (0, 0, 4 * k), **shared | own | tags
            )
            Path(folder, "IM0").rename(f"{folder}/{n}_{k}")


def suv(folder="dicom"):
    return [strict_suv_factor(file) * voxels([file])[0].mean() for file in headers(folder)]


def export(command, *arguments):
    return command.json("export", "run", "--out", "dicom", "--force", *arguments)


@pytest.mark.parametrize(("zone", "hours"), [("GMT+00:00", 0), ("GMT-03:30", -3.5), ("GMT", 0)])
def test_a_siemens_key_gives_its_zone(tmp_path, zone, hours):
    keys = {"%study date (yyyy:mm:dd)": "2026:03:02", f"%study time (hh:mm:ss {zone})": "10:00:00"}
    path = siemens_files.write_list(tmp_path, np.zeros(4, "u4"), **keys)
    start = stated_exam(open_raw(path).header).start
    assert start == datetime(2026, 3, 2, 10, tzinfo=UTC) - timedelta(hours=hours)


def test_a_header_s_times_are_written_in_the_zone_of_the_series(command):
    write_run(3600, start=at(3600, UTC), injection=at(0, UTC), times_s=(0, 60), **DOSE)
    assert export(command)["suv"]
    first = headers("dicom")[0]
    assert (first.TimezoneOffsetFromUTC, first.SeriesTime[:4]) == ("+0000", "0020")
    write_pet([[(0, 1)]], Modality="CT", TimezoneOffsetFromUTC="+1000")
    assert export(command, "--like", "pet")["suv"]
    first = headers("dicom")[0]
    assert (first.TimezoneOffsetFromUTC, first.SeriesTime[:4]) == ("+1000", "1020")
    assert (
        first.RadiopharmaceuticalInformationSequence[0].RadiopharmaceuticalStartTime[:4] == "0920"
    )
    assert suv() == pytest.approx([1] * 4, rel=1e-4)
    assert_valid("dicom")


def test_an_injection_can_be_added_alone_if_it_is_on_the_start_s_clock(command):
    write_run(3600, start=at(3600), times_s=(0, 60), **DOSE)
    assert export(command, "--set", f"input.exam.injection={INJECTED}")["suv"]
    assert suv() == pytest.approx([1] * 4, rel=1e-4)

    write_run(3600, start=at(0, UTC), times_s=(0, 60), **DOSE)  # an hour east of Greenwich
    (need,) = export(command, "--set", f"input.exam.injection={INJECTED}")["suv_needs"]
    assert "one clock" in need
    tracer = headers("dicom")[0].RadiopharmaceuticalInformationSequence[0]
    assert "RadiopharmaceuticalStartTime" not in tracer
    assert export(command, "--set", f"input.exam.injection={INJECTED}+01:00")["suv"]
    assert suv() == pytest.approx([1] * 4, rel=1e-4)


LATE = [[(3015, 1200)]]
DYNAMIC = [[(16, 600)], [(616, 600)], [(1216, 900)]]


@pytest.mark.parametrize(
    ("frames", "times_s", "start_s"),
    [
        pytest.param(LATE, (0, 1200), 3015, id="that frame alone"),
        pytest.param(LATE, (2999, 4199), 16, id="that frame of the list"),
        pytest.param(LATE, (0, 4199), 16, id="the whole list"),
        pytest.param(LATE, (0, 300), None, id="some other part"),
        pytest.param(DYNAMIC, (0, 900), 1216, id="the last frame alone"),
        pytest.param(DYNAMIC, (600, 1200), 16, id="the second frame of the list"),
        pytest.param(DYNAMIC, (0, 600), None, id="either of two frames"),
        pytest.param([[(3000, 120), *[(3130, 120)] * 2, (3260, 120)]], (0, 120), 3130, id="a bed"),
    ],
)
def test_a_late_frame_of_the_scanner_gives_the_start_or_none(command, frames, times_s, start_s):
    write_pet(frames)
    write_run(start_s or 3015, times_s=times_s)
    made = export(command, "--like", "pet")
    assert made["suv"] == (start_s is not None)
    if start_s is None:
        assert str(at(frames[-1][0][0])) in made["doubts"][-1]
        assert export(
            command, "--like", "pet", "--set", f"input.exam.start={at(frames[-1][0][0])}"
        )["suv"]
    else:
        assert suv() == pytest.approx([1] * 4, rel=1e-4)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=20)
@given(
    waited_s=st.sampled_from([-30, 0, 1, 2400, 3600, 15000]),
    begin_s=st.sampled_from([0, 7.3, 1234.567]),
    seconds=st.floats(0.5, 3000),
    quarters=st.none() | st.integers(-48, 56),
    beds=st.booleans(),
)
def test_ready_means_that_a_strict_reader_agrees(
    command, waited_s, begin_s, seconds, quarters, beds
):
    zone = None if quarters is None else timezone(timedelta(minutes=15 * quarters))
    end_s = begin_s + seconds + 30
    each = ((0.0, begin_s, end_s), (12.0, end_s, end_s + 100)) if beds else ()
    times = {"start": at(waited_s, zone), "injection": at(0, zone), "times_s": (begin_s, end_s)}
    write_run(waited_s, beds=each, **times, **DOSE)
    made = export(command)
    assert made["suv"] == (0 <= waited_s < 2 * HALF_LIFE_S)
    if not made["suv"]:
        advice = re.search(r"\((--set .*)\)", made["suv_needs"][0])[1]
        assert export(command, *shlex.split(advice))["suv"]
    assert suv() == pytest.approx([1] * 4, rel=1e-4)


def test_beds_that_seem_simultaneous_are_not_ready(command):
    times = {"start": at(3600), "injection": at(0), "times_s": (0, 60)}
    write_run(3600, beds=((0, 0, 60), (12, 1e-4, 60)), **times, **DOSE)
    assert "between the bed positions" in export(command)["suv_needs"][0]


def test_the_times_of_an_earlier_release_keep_their_meaning(command):
    times = {"start": at(3600), "injection": at(0), **DOSE}
    write_run(3600, "0.2.0", {"events": "scan.l.hdr"}, times_s=(0, 60), **times)
    assert export(command)["suv"]
    assert headers("dicom")[0].TimezoneOffsetFromUTC == "+0000"
    # Its values are those of the events' time 0, which was 900 s before the stated start.
    given = {"events": "scan.root", "exam": {"start": str(at(3600))}}
    write_run(2700, "0.2.0", given, times_s=(900, 960), **times)
    assert export(command)["suv"]
    assert headers("dicom")[0].AcquisitionTime[:6] == f"{at(3600):%H%M%S}"
    assert suv() == pytest.approx([1] * 4, rel=1e-4)


@pytest.mark.parametrize(
    ("method", "maker", "series_s", "reference_ms", "corrected_to_s"),
    [
        ("ADMIN", "", 3015, 0, 0),
        ("START", "", 3015, 0, 3015),
        ("START", "GE MEDICAL SYSTEMS", 9000, 615_000, 2400),
        ("START", "SIEMENS", 9000, 615_000 + 593_686, 2400),  # 593.686 s into the frame
    ],
)
def test_an_exported_pet_series_keeps_its_suv(
    command, method, maker, series_s, reference_ms, corrected_to_s
):
    value = round(300e6 / 70e3 * 0.5 ** (corrected_to_s / HALF_LIFE_S), 4)
    tags = {"Units": "BQML", "CorrectedImage": ["ATTN", "DECY"], "DecayCorrection": method}
    write_pet(
        LATE, series_s, value=value, Manufacturer=maker, FrameReferenceTime=reference_ms, **tags
    )
    assert command.json("export", "pet", "--out", "dicom")["suv"]
    assert suv() == pytest.approx([1] * 4, rel=1e-4)


def test_an_suv_by_lean_mass_stays_one(command):
    tags = {"Units": "GML", "SUVType": "LBM", "PatientSize": 1.8, "PatientSex": "M"}
    write_pet(LATE, 3015, CorrectedImage=["ATTN", "DECY"], DecayCorrection="START", **tags)
    assert command.json("export", "pet", "--out", "dicom")["suv"]
    first = headers("dicom")[0]
    assert ({key: first.get(key) for key in tags}, first.DecayCorrection) == (tags, "START")
    sdprecon.export("pet", out="lean.nii")
    assert headers(sdprecon.export("lean.nii", out="again"))[0].SUVType == "LBM"
    assert_valid("dicom")


def test_info_reads_time_frames(command):
    write_pet(DYNAMIC)
    command.ok("export", "pet", "--out", "all.nii.gz")
    series, file = (
        command.json("info", "pet", "--plot", "a.png"),
        command.json("info", "all.nii.gz"),
    )
    assert series["shape"] == file["shape"] == [4, 4, 4, 3]
    assert series["frames_s"] == [[0, 600], [600, 1200], [1200, 2100]]
    Path("pet/1_2").unlink()
    assert "neither one image nor whole time frames" in command.refusal("info", "pet")
