"""The quick ways to resample and to compress an image give what the plain ones do."""

import gzip

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdprecon.formats.nifti import write_nifti
from sdprecon.geometry.image import Image


@given(st.integers(0, 2**32))
def test_parallel_axes_are_resampled_as_slightly_turned_ones_are(seed):
    random = np.random.default_rng(seed)
    image = Image(random.random(random.integers(1, 9, 3), np.float32), np.eye(4))
    affine = np.diag([*random.uniform(0.3, 4, 3) * random.choice([-1, 1], 3), 1])
    affine[:3, 3], shape = random.uniform(-1, 6, 3), tuple(random.integers(1, 9, 3))
    turned = affine.copy()
    turned[0, 1] = 1e-12
    np.testing.assert_allclose(
        image.resampled(shape, affine).data, image.resampled(shape, turned).data, atol=1e-6
    )


@pytest.mark.parametrize("noisy", [True, False])
def test_an_image_is_packed_as_tightly_as_by_gzip(tmp_path, noisy):
    values = np.zeros((64, 64, 20), np.float32)
    values[10:50, 10:50] = 3.3 + noisy * np.random.default_rng(0).random((40, 40, 20))
    write_nifti(path := tmp_path / "image.nii.gz", Image(values, np.eye(4)))
    np.testing.assert_array_equal(nibabel.load(path).get_fdata(), values)
    packed = path.read_bytes()
    assert len(packed) < 1.05 * len(gzip.compress(gzip.decompress(packed), 1))
