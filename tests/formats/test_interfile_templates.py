import gzip

import numpy as np
import pytest
from scan_reading import read_dataset

from sdprecon.errors import InputError
from sdprecon.formats.interfile.layout import read_sinogram_header
from sdprecon.formats.interfile.sinogram import write_sinogram
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import Scanner, TimeOfFlight

HEADER = """!INTERFILE :=
name of data file := {data}
originating system := {system}
imagedata byte order := LITTLEENDIAN
applied corrections := {{None}}
!number format := float
!number of bytes per pixel := 4
number of dimensions := 4
matrix axis label [4] := segment
!matrix size [4] := 1
matrix axis label [3] := view
!matrix size [3] := 12
matrix axis label [2] := axial coordinate
!matrix size [2] := {{{planes}}}
matrix axis label [1] := tangential coordinate
!matrix size [1] := 9
minimum ring difference per segment := {{0}}
maximum ring difference per segment := {{0}}
{keys}
!END OF INTERFILE :=
"""
DEPTH = "Average depth of interaction (cm) := -1"
STATED = """Number of rings := 2
Number of detectors per ring := 24
Inner ring diameter (cm) := 20
Distance between rings (cm) := 1
"""


def header(folder, system="unknown", keys=STATED, planes=2, data="a.s"):
    text = HEADER.format(system=system, keys=keys, planes=planes, data=data)
    (folder / "a.hs").write_text(text)
    return folder / "a.hs"


@pytest.mark.parametrize(
    ("system", "keys", "expected"),
    [
        ("Siemens mMR", "", (504, 335, 64, 4.0625, 0)),
        ("2008", "Number of rings := -1", (504, 335, 64, 4.0625, 0)),
        ("PRT-1", "", (384, 380, 16, 6.75, 0)),
        ("ECAT HR+", "", (576, 419, 32, 4.85, 0)),
        ("GE Discovery 690", DEPTH, (576, 414.5, 24, 6.54, 0)),
        ("Discovery MI4", "View offset (degrees) := -4", (544, 380.5, 36, 5.52296, -4)),
        ("mMR", STATED, (24, 107, 2, 10, 0)),
        ("unknown", STATED, (24, 100, 2, 10, 0)),
        ("unknown", STATED + DEPTH, (24, 100, 2, 10, 0)),
    ],
)
def test_unset_keys_get_stirs_values_and_a_doubt(tmp_path, system, keys, expected):
    stored = read_sinogram_header(header(tmp_path, system, keys, expected[2]))
    assert tuple(vars(stored.layout.scanner).values()) == pytest.approx(expected)
    assert any("depth of interaction" in doubt for doubt in stored.doubts)
    assert any("View offset" in doubt for doubt in stored.doubts) == ("690" in system)


@pytest.mark.parametrize("data", ["a.hs", "./a.hs", "before_renaming.hs"])
def test_a_template_that_names_a_header_has_no_data(command, tmp_path, data):
    header(tmp_path, data=data)
    (tmp_path / "before_renaming.hs").write_text("!INTERFILE :=")
    assert command.json("info", "a.hs")["kind"] == "sinogram header"
    assert "template has no data" in command.refusal("reconstruct", "a.hs")


@pytest.mark.parametrize(
    ("dtype", "pack", "message"),
    [
        ("<i4", bytes, "write `number format := signed integer`, which makes them 1 to 215"),
        (">f4", bytes, "write `imagedata byte order := BIGENDIAN`, which"),
        (">i4", bytes, "signed integer` and `imagedata byte order := BIGENDIAN`"),
        ("<f4", gzip.compress, "compressed with gzip"),
    ],
)
def test_data_that_contradicts_its_header(tmp_path, dtype, pack, message):
    (tmp_path / "a.s").write_bytes(pack(np.arange(216, dtype=dtype).tobytes()))
    with pytest.raises(InputError, match=message):
        read_dataset(header(tmp_path))


@pytest.mark.parametrize("bins", [5, 6])
def test_writing_an_even_number_of_tof_bins_warns(tmp_path, caplog, bins):
    layout = Layout(Scanner(16, 100), 8, 5, tof=TimeOfFlight(bins, 300, 400))
    write_sinogram(tmp_path / "a.hs", layout, Placement(), np.ones((bins, *layout.shape)))
    assert ("odd number of TOF bins" in caplog.text) == (bins == 6)
