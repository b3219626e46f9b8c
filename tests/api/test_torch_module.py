import numpy as np
import pytest
from geometries import RING, RINGS, TOF

from sdprecon import InputError, Projector

torch = pytest.importorskip("torch", reason="needs the torch extra")


@pytest.mark.parametrize("scanner", [RING, RINGS, RINGS | {"tof": TOF}])
def test_gradients_of_batches_are_the_adjoint(scanner):
    A, views = Projector(scanner, {"shape": 20, "voxel_mm": 8}, psf_fwhm_mm=9), [3, 11]
    layer, dice = A.as_torch(), torch.Generator().manual_seed(0)
    x = torch.rand(2, 3, *A.image_shape, dtype=torch.float64, generator=dice, requires_grad=True)
    y = layer(x, views)
    assert y.dtype == torch.float64
    np.testing.assert_array_equal(y[1, 2].detach(), A.forward(x[1, 2].detach(), views))

    weights = torch.rand(y.shape, generator=dice, requires_grad=True)
    (gradient,) = torch.autograd.grad((y * weights).sum(), x, create_graph=True)
    np.testing.assert_array_equal(gradient[0, 1].detach(), A.back(weights[0, 1].detach(), views))
    np.testing.assert_array_equal(gradient.detach(), layer.back(weights, views).detach())
    (second,) = torch.autograd.grad((gradient * x.detach()).sum(), weights)
    np.testing.assert_array_equal(second, y.detach())


def test_gradients_agree_with_finite_differences():
    layer = Projector(RING, {"shape": 5, "voxel_mm": 20}).as_torch()
    x = torch.rand(5, 5, 1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: layer(x, [1, 20]), x, eps=1.0, atol=1e-3)


def test_a_wrong_shape_gets_the_expected_one():
    with pytest.raises(InputError, match=r"ends in \(5, 5, 1\)"):
        Projector(RING, {"shape": 5, "voxel_mm": 20}).as_torch()(torch.ones(2, 5, 5))
