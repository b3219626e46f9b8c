"""The energy window comes from the `scanner` section, the header or the preset, in that order."""

import numpy as np
import pytest
from scan_reading import dataset_from

from sdprecon.config.data import MeasuredInput
from sdprecon.config.scanner import ScannerSection
from sdprecon.errors import InputError
from sdprecon.formats.interfile.sinogram import write_sinogram
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.scanner import Energy

RING = {"detectors": 16, "radius_mm": 100, "bins": 7}


def test_keys_override_the_preset_and_must_be_complete_without_one():
    assert ScannerSection(preset="d690").energy_window() == Energy(425, 650, 0.124)
    assert ScannerSection(preset="d710", energy={"low_kev": 350}).energy_window().low_kev == 350
    assert ScannerSection(**RING).energy_window() is None
    with pytest.raises(InputError, match="needs high_kev and resolution"):
        ScannerSection(**RING, energy={"low_kev": 350}).energy_window()


def test_a_header_completes_the_section(tmp_path):
    layout, path = ScannerSection(**RING).layout(), tmp_path / "counts.hs"
    write_sinogram(path, layout, Placement(), [np.ones(layout.shape)])
    keys = "energy window lower level[1] := 350\nenergy window upper level[1] := 600\n"
    path.write_text(path.read_text().replace("!END OF", f"{keys}Energy resolution := -1\n!END OF"))
    given = MeasuredInput(counts=path)
    assert dataset_from(None, given).energy is None
    section = ScannerSection(energy={"resolution": 0.2})
    assert dataset_from(section, given).energy == Energy(350, 600, 0.2)
