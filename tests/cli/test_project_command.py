import re

import numpy as np
import pytest
from analytic import DISCS, disc_sinogram, distance, save_nifti, write_discs

CASES = (
    "span1",
    "span2_tilted_even_image",
    "span3_even_bins",
    "arc_corrected_mashed",
    "d690_mashed",
    "tof",
)


def segments_of(header):
    """Ring differences to (TOF bin, view, plane, bin), read without the package."""
    lines = (line.partition(":=") for line in header.read_text().splitlines())
    keys = {key.strip("! ").lower(): value.strip() for key, _, value in lines}

    def numbers(key):
        return [int(n) for n in re.findall(r"-?\d+", keys.get(key, "1"))]

    by_view = keys["matrix axis label [3]"] == "view"
    sizes = [numbers(f"matrix size [{axis}]") for axis in ((3, 2) if by_view else (2, 3))]
    (views,), planes = sizes
    (bins,), (tof_bins,) = numbers("matrix size [1]"), numbers("matrix size [5]")
    order = ">" if keys["imagedata byte order"] == "BIGENDIAN" else "<"
    kind = "f" if keys["number format"] == "float" else "i"
    values = np.fromfile(
        header.parent / keys["name of data file"], order + kind + keys["number of bytes per pixel"]
    ) * float(keys.get("image scaling factor[1]", 1))
    parts = np.split(values.reshape(tof_bins, -1), np.cumsum(planes)[:-1] * views * bins, axis=1)
    names = (numbers(f"{end} ring difference per segment") for end in ("minimum", "maximum"))
    return {
        (low, high): part.reshape(tof_bins, views, -1, bins)
        if by_view
        else part.reshape(tof_bins, -1, views, bins).swapaxes(1, 2)
        for low, high, part in zip(*names, parts, strict=True)
    }


@pytest.mark.parametrize("case", CASES)
def test_every_segment_matches_stir_with_no_fitted_scale(command, shared_data, tmp_path, case):
    folder = shared_data / "stir-cases" / case
    command.ok("project", folder / "truth.hv", "--like", folder / "sino.hs", "--out", "mine.hs")
    ours, theirs = segments_of(tmp_path / "mine.hs"), segments_of(folder / "sino.hs")
    assert ours.keys() == theirs.keys()
    for (low, high), values in theirs.items():
        limit = 0.01 if low <= 0 <= high else 0.05
        assert distance(ours[low, high], values) < limit, (low, high)
        if len(values) > 1:  # compared bin by bin above; the other sign must not pass
            assert distance(ours[low, high][::-1], values) > 0.15


def disc_image(path):
    """In RAS axis order, so that both transaxial axes run against the scanner's."""
    right = (np.arange(256) - 127.5)[:, None, None]
    anterior = right.swapaxes(0, 1)
    values = sum(level * (np.hypot(right + x, anterior + y) < r) for x, y, r, level in DISCS)
    affine = np.eye(4)
    affine[:2, 3] = -127.5
    return save_nifti(path, values, affine)


def test_an_array_holds_chords_in_millimetres(command, tmp_path):
    image, like = disc_image(tmp_path / "discs.nii"), write_discs(tmp_path)
    made = command.json("project", image, "--like", like, "--out", "lines.npy")
    lines = np.load("lines.npy")
    assert distance(lines[:, :, 0], disc_sinogram()) < 0.005
    assert (made["shape"], made["length_unit_mm"]) == ([60, 65, 1], 1)
    assert made["sum"] == pytest.approx(lines.sum(dtype=float))


def test_a_projection_reconstructs_to_its_image_with_no_config(command, tmp_path):
    image = disc_image(tmp_path / "discs.nii")
    command.ok("project", image, "--like", "brain_high.yaml", "--out", "my scan.hs")
    command.ok("reconstruct", "my scan.hs", "--algorithm", "osem", "--out", "run")
    found = command.json("evaluate", "run", "--reference", image)["runs"][0]
    assert found["nrmsd"] < 0.08


def test_it_replaces_nothing_unasked_and_never_an_input(command, tmp_path):
    image, like = disc_image(tmp_path / "discs.nii"), write_discs(tmp_path)
    (tmp_path / "old.npy").write_bytes(b"kept")
    counts = (tmp_path / "discs.yaml.npy").read_bytes()
    start = "project", image, "--like", like, "--out"
    assert "did not write this file" in command.refusal(*start, "old.npy", "--force")
    assert "one of the inputs" in command.refusal(*start, "discs.yaml.npy", "--force")
    assert ".hs or .npy" in command.refusal(*start, "lines.png")
    assert (tmp_path / "old.npy").read_bytes() == b"kept"
    assert (tmp_path / "discs.yaml.npy").read_bytes() == counts
    command.ok(*start, "new.npy")
    assert "exists; --force" in command.refusal(*start, "new.npy")
    command.ok(*start, "new.npy", "--force")
    assert np.load("new.npy").shape == (60, 65, 1)


def test_an_image_that_the_scanner_cannot_see_is_refused(command, tmp_path):
    far = np.eye(4)
    far[0, 3] = 5000
    save_nifti("far.nii", np.ones((8, 8, 1)), far)
    save_nifti("thick.nii", np.ones((8, 8, 3)), np.eye(4))
    rest = "--like", write_discs(tmp_path), "--out", "lines.npy"
    assert "far.nii: by its affine it lies outside" in command.refusal("project", "far.nii", *rest)
    assert "thick.nii: has 3 slices" in command.refusal("project", "thick.nii", *rest)
    assert not (tmp_path / "lines.npy").exists()
