"""Writes small DICOM series for tests."""

import numpy as np
import pytest


def item(**tags):
    dataset = pytest.importorskip("pydicom").Dataset()
    dataset.update(tags)
    return dataset


def image_file(pixels, kind="1.2.840.10008.5.1.4.1.1.2", **tags):
    """`pixels` is (x, y) or (x, y, frames). The class is CT Image Storage by default."""
    file = item(SOPClassUID=kind, SeriesInstanceUID="1.2.3", Modality="CT")
    file.set_pixel_data(np.ascontiguousarray(pixels.T, "i2"), "MONOCHROME2", 16)
    file.update(tags)
    return file


def write_series(folder, values, voxel=(2, 3, 4), corner=(10, 20, 30), **tags):
    """Write an (x, y, z) array of stored values, whose axes are LPS, as one file for each slice."""
    folder.mkdir(parents=True, exist_ok=True)
    for index in range(values.shape[2]):
        file = image_file(values[..., index], **tags)
        file.ImagePositionPatient = np.add(corner, (0, 0, index * voxel[2])).tolist()
        file.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
        file.PixelSpacing = [voxel[1], voxel[0]]
        file.save_as(folder / f"IM{index}", enforce_file_format=True)
