import subprocess
import sys

import nibabel
import numpy as np
import pytest
from analytic import PARALLEL, disc_sinogram
from geometries import RINGS, TOF
from support import SMALL_2D, SMALL_3D, write_config

import sdprecon
from sdprecon import InputError


def test_analytic_discs_come_back_with_their_values():
    result = sdprecon.solve(
        0.5 * disc_sinogram() + 3, scanner=PARALLEL, factors=0.5, background=3,
        settings={"prior.beta": 0.01},
    )  # fmt: skip
    for (x, y), level in (((45, 20), 8), ((-30, -20), 2)):
        i, j, _, _ = np.rint(np.linalg.solve(result.affine, [-x, -y, 0, 1])).astype(int)
        assert result.image[i - 1 : i + 2, j - 1 : j + 2].mean() == pytest.approx(level, 0.02)


@pytest.mark.parametrize("values", [SMALL_2D, SMALL_3D], ids=["2d", "3d"])
def test_an_opened_dataset_is_solved_as_reconstruct_solves_it(tmp_path, values):
    folder = sdprecon.simulate(config=write_config(tmp_path, values), out=tmp_path / "data")
    settings = {"algorithm.iterations": 3, "model.psf_fwhm_mm": 6}
    run, data = (
        sdprecon.reconstruct(folder, settings=settings, out=tmp_path / "run"),
        sdprecon.open_dataset(folder),
    )
    seen = []
    result = sdprecon.solve(
        np.asfortranarray(data.counts, float), scanner=data.scanner, image=data.image,
        factors=data.factors, background=data.background, settings=settings,
        callback=lambda image, row: seen.append((row["iteration"], image)),
    )  # fmt: skip
    np.testing.assert_array_equal(result.image, run.image().data)
    np.testing.assert_allclose(result.affine, run.image().affine, atol=1e-4)
    assert result.log["objective"] == run.log()["objective"]
    assert [iteration for iteration, _ in seen] == [1, 2, 3]
    np.testing.assert_array_equal(seen[-1][1], result.image)
    assert not seen[0][1].flags.writeable
    assert (seen[0][1] != result.image).any()


def test_dense_tof_is_solved_as_its_file_is(tmp_path):
    scanner, grid = RINGS | {"tof": TOF}, {"shape": 24, "voxel_mm": 8}
    A = sdprecon.Projector(scanner, grid)
    mean = A.forward(np.pad(np.ones((10, 12, 13)), [(9, 5), (6, 6), (0, 0)]))
    counts = np.random.default_rng(0).poisson(0.1 * np.maximum(mean, 0) + 0.1).astype(np.int16)
    np.save(tmp_path / "y.npy", counts)
    terms = {"factors": 0.1, "background": 0.1 * TOF["bins"]}
    values = {"scanner": scanner, "image": grid, "input": {"counts": "y.npy", **terms}}
    settings = {"algorithm.iterations": 3}
    run = sdprecon.reconstruct(
        write_config(tmp_path, values), settings=settings, out=tmp_path / "r"
    )
    result = sdprecon.solve(counts, scanner, grid, **terms, settings=settings)
    np.testing.assert_array_equal(result.image, run.image().data)
    assert result.image[11:17, 8:16, 2:-2].mean() == pytest.approx(1, 0.05)
    np.testing.assert_array_equal(
        sdprecon.open_dataset(tmp_path / "small.yaml").counts, counts.sum(0)
    )


def test_it_prints_and_writes_nothing_but_keeps_its_doubts(tmp_path):
    program = (
        "import numpy, sdprecon\n"
        f"result = sdprecon.solve(numpy.full((60, 65), 0.5), {PARALLEL})\n"
        "assert 'not whole numbers' in str(result.record['doubts'])"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"counts": np.ones((65, 60))},
            r"counts: expected shape \(60, 65, 1\) \(view, bin, plane\)",
        ),
        ({"counts": -np.ones((60, 65))}, "counts: -1 at view 0"),
        ({"background": np.ones(65)}, r"background: expected shape \(60, 65, 1\)"),
        ({"settings": {"prior.bta": 1}}, "did you mean beta"),
        ({"settings": {"output.folder": "here"}}, "output.folder: has no effect"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        sdprecon.solve(**{"counts": np.ones((60, 65)), "scanner": PARALLEL} | arguments)


def test_opened_segments_ascend_whatever_their_stored_order(tmp_path):
    differences = [0] * 6 + [1] * 5 + [-1] * 5
    np.save(tmp_path / "y.npy", np.broadcast_to(np.add(differences, 2), (32, 31, 16)))
    scanner = RINGS | {"max_ring_difference": 1, "segment_order": "positive-first"}
    path = write_config(tmp_path, {"scanner": scanner, "input": {"counts": "y.npy"}})
    data = sdprecon.open_dataset(path)
    assert data.counts[0, 0].tolist() == [1] * 5 + [2] * 6 + [3] * 5
    assert [lowest for lowest, _, _ in data.scanner["segments"]] == [-1, 0, 1]


def test_stirs_sinogram_is_explained_by_its_length_unit(shared_data):
    folder = shared_data / "stir-cases" / "span3_even_bins"
    data = sdprecon.open_dataset(folder / "sino.hs")
    settings = {"algorithm.name": "osem", "algorithm.subsets": 4, "algorithm.iterations": 8}
    factors = data.factors / data.length_unit_mm
    result = sdprecon.solve(
        data.counts, data.scanner, data.image, factors=factors, settings=settings
    )
    assert result.image.sum() == pytest.approx(np.fromfile(folder / "truth.v", "<f4").sum(), 0.03)


def test_one_of_several_beds_must_be_chosen(tmp_path):
    config = write_config(tmp_path, SMALL_3D)
    folder = sdprecon.simulate(
        config=config, settings={"input.simulation.beds": 2}, out=tmp_path / "d"
    )
    with pytest.raises(InputError, match="has 2 bed positions"):
        sdprecon.open_dataset(folder)
    second = np.load(folder / "bed2" / "counts.npy")
    np.testing.assert_array_equal(sdprecon.open_dataset(folder, bed=2).counts, second)


def test_arrays_serve_as_start_kappa_support_and_reference(tmp_path):
    scanner, grid = {"detectors": 48, "radius_mm": 150, "bins": 21}, {"shape": [12, 10]}
    projector, random = sdprecon.Projector(scanner, grid), np.random.default_rng(0)
    keys = "algorithm.start", "prior.kappa", "output.reference", "model.support"
    arrays = dict(zip(keys, random.uniform(0.5, 2, (4, 12, 10)), strict=True))
    files = {key: tmp_path / f"{key}.nii" for key in keys}
    for key, path in files.items():
        nibabel.save(nibabel.Nifti1Image(arrays[key][..., None], projector.affine), path)
    counts = random.poisson(projector.forward(np.ones(projector.image_shape)).clip(0))

    def solve(settings, name):
        settings = {"algorithm.name": name, "algorithm.iterations": 2, **settings}
        return sdprecon.solve(counts, scanner, grid, settings=settings, threads=1)

    for name in ("osem", "bsrem"):
        given, read = solve(arrays, name), solve(files, name)
        np.testing.assert_array_equal(given.image, read.image)
        assert given.log["nrmsd"] == read.log["nrmsd"]
    assert not given.image[arrays["model.support"] < 0.9].any()
    for wrong, cause in ((np.ones((10, 12)), "shape"), (np.full((12, 10), np.nan), "finite")):
        with pytest.raises(sdprecon.InputError, match=f"prior.kappa: .*{cause}"):
            solve({"prior.kappa": wrong}, "bsrem")


def test_no_noise_is_measured_where_the_background_leaves_no_activity():
    counts = np.random.default_rng(0).poisson(5, (32, 39))
    scanner, grid = {"detectors": 64, "radius_mm": 300, "bins": 39}, {"shape": 24, "fov_mm": 360}
    with pytest.raises(sdprecon.InputError, match="no activity is left"):
        sdprecon.solve(counts, scanner, grid, background=50, settings={"prior.noise": 0.1})
