"""Objects whose sinograms are known in closed form, from the conventions in docs/data.md."""

import nibabel
import numpy as np
import yaml

PARALLEL = {"geometry": "parallel", "views": 60, "bins": 65, "bin_size_mm": 4}
# x, y and radius in the scanner's mm, and the activity that each disc adds: no symmetry.
DISCS = (10, -5, 90, 2.0), (45, 20, 20, 6.0)


def disc_sinogram():
    """Line integrals in mm as (view, bin), averaged over each bin's width."""
    phi = np.pi * np.arange(60)[:, None, None] / 60
    s = 4 * (np.arange(65)[:, None] - 32 + (np.arange(20) + 0.5) / 20 - 0.5)
    return sum(
        2 * level * np.sqrt(np.maximum(r**2 - (s - x * np.cos(phi) - y * np.sin(phi)) ** 2, 0))
        for x, y, r, level in DISCS
    ).mean(2)


def write_discs(folder, counts=None, name="discs.yaml", **terms):
    np.save(folder / f"{name}.npy", disc_sinogram() if counts is None else counts)
    values = {"scanner": PARALLEL, "input": {"counts": f"{name}.npy", **terms}}
    (folder / name).write_text(yaml.safe_dump(values))
    return folder / name


def save_nifti(path, values, affine):
    nibabel.save(nibabel.Nifti1Image(np.asarray(values, np.float32), affine), path)
    return path


def load_nifti(path):
    """The values, and each voxel's right, anterior and superior position along a last axis."""
    image = nibabel.load(path)
    indices = np.moveaxis(np.indices(image.shape), 0, -1)
    return image.get_fdata(), nibabel.affines.apply_affine(image.affine, indices)


def mean_near(path, ras_mm, radius_mm):
    values, positions = load_nifti(path)
    return values[np.linalg.norm(positions - ras_mm, axis=-1) <= radius_mm].mean()


def distance(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
