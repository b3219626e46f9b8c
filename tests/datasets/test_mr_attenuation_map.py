import numpy as np
import pytest
from dicom_files import write_series

from sdprecon.config.attenuation_map import AttenuationMap
from sdprecon.datasets.terms.attenuation_map import read_map
from sdprecon.errors import InputError
from sdprecon.formats.images import write_image
from sdprecon.geometry.image import Image

STORED = np.pad(np.full((4, 4, 2), 1000), 1)  # 0.1 /cm
MR = {"kind": "1.2.840.10008.5.1.4.1.1.4", "Modality": "MR", "Manufacturer": "SIEMENS"}


@pytest.mark.parametrize("unit", [None, "1/cm", "1e-4/cm"])
@pytest.mark.parametrize(
    "named", [{"ImageType": ["DERIVED", "PRIMARY", "M", "UMAP"]}, {"SeriesDescription": "UTE_UMAP"}]
)
def test_the_mmrs_map_is_known_by_its_name(tmp_path, named, unit):
    write_series(tmp_path / "umap", STORED, **MR, **named)
    image = read_map(AttenuationMap(file=tmp_path / "umap", unit=unit), None, doubts := [])
    np.testing.assert_allclose(image.data, 0.01 * (STORED > 0), rtol=1e-6)
    assert "lacks the bed and the coils" in doubts[0]


@pytest.mark.parametrize("name", ["other", "umap.nii"])
def test_any_other_image_of_such_values_needs_its_unit(tmp_path, name):
    write_series(tmp_path / "other", STORED, **MR)
    write_image(tmp_path / "umap.nii", Image(STORED.astype(np.float32), np.diag([2.0, 2, 2, 1])))
    with pytest.raises(InputError, match="960 in the mMR's unit 1e-4/cm; state its `unit`"):
        read_map(AttenuationMap(file=tmp_path / name), None, [])
    image = read_map(AttenuationMap(file=tmp_path / name, unit="1e-4/cm"), None, [])
    assert image.data.max() == pytest.approx(0.01)
