"""Makes runs to export, and reads exported series with no code of sdprecon's."""

import shutil
import subprocess
from datetime import datetime
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import yaml

import sdprecon

RING = {"detectors": 64, "radius_mm": 200, "bins": 31, "rings": 4, "ring_pitch_mm": 16}
GRID = {"shape": [14, 12, 7], "voxel_mm": [14, 15, 8]}
QUICK = {"algorithm.name": "osem", "algorithm.subsets": 4, "algorithm.iterations": 2}
EXAM = {
    "injection": "2026-03-01 23:20:00",
    "start": "2026-03-02 00:15:30",
    "dose_mbq": 200,
    "weight_kg": 70,
}
SPOT = (10, 3, 5)  # the hot voxel, by the scanner's axes
SPOT_MM = np.array([49.0, -37.5, 16.0])
# From the scanner's x, y and z to the patient's left, posterior and superior, as the manual says.
TO_LPS = {"HFS": (1, 1, -1), "HFP": (-1, -1, -1), "FFS": (-1, 1, 1), "FFP": (1, -1, 1)}


def write_scan(name="scan", **keys):
    """Write noiseless counts of one hot voxel in a warm box, with `keys` in their `input`."""
    activity = np.zeros(GRID["shape"], np.float32)
    activity[3:12, 2:9, 1:6], activity[SPOT] = 1, 60
    np.save("counts.npy", sdprecon.Projector(scanner=RING, image=GRID).forward(activity).clip(0))
    given = {"counts": "counts.npy", "axes": ["view", "bin", "plane"], **keys}
    Path(f"{name}.yaml").write_text(
        yaml.safe_dump({"scanner": RING, "image": GRID, "input": given})
    )
    return f"{name}.yaml"


def spot_run(name="run", **keys):
    return sdprecon.reconstruct(write_scan(name, **keys), settings=QUICK, out=name, threads=1)


def program(name):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    return name


def headers(folder):
    return [pydicom.dcmread(file) for file in sorted(Path(folder).glob("*.dcm"))]


def assert_valid(folder):
    """dciodvfy judges the first and the last file, and dcentvfy all of them together."""
    files = sorted(Path(folder).glob("*.dcm"))
    for file in (files[0], files[-1]):
        done = subprocess.run([program("dciodvfy"), file], capture_output=True, check=False)
        lines = done.stderr.decode(errors="replace").splitlines()
        assert "PETImage" in lines
        assert [line for line in lines if "Error" in line] == []
    done = subprocess.run([program("dcentvfy"), *files], capture_output=True, check=False)
    assert b"Error" not in done.stderr


def converted(folder):
    """What dcm2niix makes of a series, with its axes along RAS."""
    out = Path(f"{folder}_nifti")
    out.mkdir()
    arguments = [program("dcm2niix"), "-g", "i", "-z", "n", "-f", "image", "-o", out, folder]
    subprocess.run(arguments, capture_output=True, check=True)
    (file,) = out.glob("*.nii")
    return nibabel.as_closest_canonical(nibabel.load(file))


def voxels(files):
    """The value and the LPS position of every voxel, as (n,) and (n, 3), by the standard's rule."""
    values, places = [], []
    for file in files:
        row, column = np.mgrid[: file.Rows, : file.Columns].reshape(2, -1, 1)
        along, down = np.reshape(np.array(file.ImageOrientationPatient, float), (2, 3))
        steps = column * along * file.PixelSpacing[1] + row * down * file.PixelSpacing[0]
        places.append(np.array(file.ImagePositionPatient, float) + steps)
        values.append(file.pixel_array.ravel() * float(file.RescaleSlope) + file.RescaleIntercept)
    return np.concatenate(values), np.concatenate(places)


def hottest_lps(folder):
    values, places = voxels(headers(folder))
    return places[values.argmax()]


def suv_factor(file):
    """SUV for each Bq/ml, as viewers compute it, and only if they would."""
    assert (file.Units, file.DecayCorrection) == ("BQML", "START")
    assert {"ATTN", "DECY"} <= set(file.CorrectedImage)
    tracer, form = file.RadiopharmaceuticalInformationSequence[0], "%Y%m%d%H%M%S.%f"
    assert tracer.RadiopharmaceuticalStartDateTime[8:] == tracer.RadiopharmaceuticalStartTime
    waited = datetime.strptime(file.SeriesDate + file.SeriesTime, form) - datetime.strptime(
        tracer.RadiopharmaceuticalStartDateTime, form
    )
    left_bq = tracer.RadionuclideTotalDose * 0.5 ** (
        waited.total_seconds() / tracer.RadionuclideHalfLife
    )
    return 1000 * file.PatientWeight / left_bq


def strict_suv_factor(file):
    """The same by the rules of the Image Biomarker Standardisation Initiative, as Z-Rad has them.

    They take the time that decay is corrected to from the frame's own times, and refuse a scan
    that began before its injection, or two half-lives after it.
    """
    tracer, form = file.RadiopharmaceuticalInformationSequence[0], "%Y%m%d%H%M%S.%f"
    acquired = datetime.strptime(file.AcquisitionDate + file.AcquisitionTime, form)
    injected = datetime.strptime(tracer.RadiopharmaceuticalStartDateTime, form)
    waited_s, rate = (acquired - injected).total_seconds(), np.log(2) / tracer.RadionuclideHalfLife
    if (file.AcquisitionDate, file.AcquisitionTime) != (file.SeriesDate, file.SeriesTime):
        lost = rate * file.ActualFrameDuration / 1000
        assert file.FrameReferenceTime >= 0
        waited_s += np.log(lost / (1 - np.exp(-lost))) / rate - file.FrameReferenceTime / 1000
    assert 0 <= waited_s < 2 * tracer.RadionuclideHalfLife
    factor = 1000 * file.PatientWeight / (tracer.RadionuclideTotalDose * np.exp(-rate * waited_s))
    assert factor == pytest.approx(suv_factor(file), rel=1e-5)
    return factor
