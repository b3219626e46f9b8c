import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from analytic import DISCS, disc_sinogram
from analytic import PARALLEL as DISC_SCANNER
from geometries import RING, RINGS, TOF, cylinder, distance, layout_of
from hypothesis import given
from hypothesis import strategies as st
from plain_projectors import joseph_view
from scipy import ndimage

from sdprecon import InputError, Projector
from sdprecon.geometry.grid import Grid
from sdprecon.projection import dense_tof

IMAGE = {"shape": [30, 26], "voxel_mm": 6}
SCANNERS = {"2d": RING, "3d": RINGS, "2d tof": RING | {"tof": TOF}, "tof": RINGS | {"tof": TOF}}


@pytest.fixture(scope="module", params=SCANNERS)
def A(request):
    return Projector(SCANNERS[request.param], IMAGE, psf_fwhm_mm=7)


def noise(shape, seed=0):
    return np.random.default_rng(seed).random(shape)


def test_discs_give_their_chords_and_lie_where_the_affine_says():
    A = Projector(DISC_SCANNER, {"shape": 128, "voxel_mm": 2})
    grid = Grid(A.image_shape, (2, 2, 4))
    image = sum(level * cylinder(grid, radius, x, y) for x, y, radius, level in DISCS)
    assert A.sinogram_shape == (60, 65, 1)
    assert distance(A.forward(image[..., 0])[..., 0], disc_sinogram()) < 0.003
    centre = A.affine @ [*ndimage.center_of_mass(image > 7), 1]
    np.testing.assert_allclose(centre[:2], [-45, -20], atol=0.1)


def test_tof_bins_come_first_in_any_grouping_of_views(monkeypatch):
    layout, grid = layout_of(RINGS, tof=TOF), Grid((30, 26, 13), (6, 6, 4))
    image, views = ndimage.gaussian_filter(noise(grid.shape), 1), [9, 2, 30, 2, 5]
    expected = np.moveaxis([joseph_view(layout, grid, image, view) for view in views], 3, 0)
    monkeypatch.setattr(dense_tof, "_SPARSE_BINS", 2 * expected[:, 0].size)
    A = Projector(SCANNERS["tof"], IMAGE)
    assert distance(A.forward(image, views), expected) < 0.02
    y = noise(expected.shape)
    assert np.vdot(A.forward(image, views), y) == pytest.approx(
        np.vdot(image, A.back(y, views)), 1e-5
    )


@given(views=st.lists(st.integers(0, 31), min_size=1, max_size=5), seed=st.integers(0, 99))
def test_back_is_the_transpose_for_any_views(A, views, seed):
    x = noise(A.image_shape, seed)
    y = noise((sinogram := A.forward(x, views)).shape, seed + 1)
    assert np.vdot(sinogram, y) == pytest.approx(np.vdot(x, A.back(y, views)), 1e-5)


def test_views_select_from_the_whole(A):
    whole = A.forward(x := noise(A.image_shape))
    assert (whole.shape, whole.dtype) == (A.sinogram_shape, np.float32)
    for views in (slice(1, None, 5), range(3), np.array([7, 0], np.uint8)):
        expected = np.take(whole, np.arange(32)[views], axis=-3)
        np.testing.assert_array_equal(A.forward(x, views), expected)


def forms(array):
    frozen = array.astype(np.float32)
    frozen.flags.writeable = False
    yield from (np.asfortranarray(array), array[::-1].copy()[::-1], array.tolist(), frozen)
    yield from (array.astype(kind) for kind in (np.float16, ">f4", np.longdouble, np.uint8))


def test_any_type_and_memory_order_gives_the_same_bits(A):
    for call, shape in ((A.forward, A.image_shape), (A.back, A.sinogram_shape)):
        array = np.rint(9 * noise(shape))
        expected = call(kept := array.astype(np.float32))
        np.testing.assert_array_equal(kept, array)
        for form in forms(array):
            np.testing.assert_array_equal(call(form), expected)


def test_a_nan_does_not_reach_later_calls(A):
    x, y = noise(A.image_shape), noise(A.sinogram_shape)
    expected = A.forward(x), A.back(y)
    for poison in (lambda: A.forward(x * np.nan), lambda: A.back(y * np.nan)):
        for call, values, before in zip((A.forward, A.back), (x, y), expected, strict=True):
            assert np.isnan(poison()).any()
            np.testing.assert_array_equal(call(values), before)


def test_threads_may_share_it_and_it_can_be_copied(A):
    images = [noise(A.image_shape, seed) for seed in range(6)]
    with ThreadPoolExecutor(3) as pool:
        shared = list(pool.map(A.forward, images))
    for twin in (pickle.loads(pickle.dumps(A)), copy.deepcopy(A)):
        np.testing.assert_array_equal([twin.forward(image) for image in images], shared)


def test_the_linear_operator_works_on_flat_arrays(A):
    operator, x, y = A.as_linear_operator(), noise(A.image_shape), noise(A.sinogram_shape)
    np.testing.assert_array_equal(operator @ x.ravel(), A.forward(x).ravel())
    np.testing.assert_array_equal((operator.T @ y.reshape(-1, 1))[:, 0], A.back(y).ravel())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: A.forward(np.ones((13, 26, 30))), r"\(30, 26, 13\) \(x, y, z\).*another order"),
        (lambda A: A.back(np.ones((32, 31, 36)), [0]), r"\(1, 31, 36\) \(view, bin, plane\)"),
        (lambda A: A.forward(np.ones(A.image_shape, complex)), "real numbers"),
        (lambda A: A.forward(np.ones(A.image_shape), [32]), r"views: .* 0\.\.31"),
        (lambda A: A.forward(np.ones(A.image_shape), [0.5]), "views"),
        (lambda A: A.forward(np.ones(A.image_shape), []), "views"),
        (lambda A: Projector({"presett": "d710"}), "scanner.presett.*did you mean preset"),
        (lambda A: Projector({}), "describe the scanner"),
        (lambda A: Projector(RING, {"shape": 10**6}), "memory"),
        (lambda A: Projector(RING, psf_fwhm_mm=-1), "psf_fwhm_mm"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(Projector(RINGS, IMAGE))
