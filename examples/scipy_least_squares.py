"""Damped least squares by SciPy's LSQR, with the projector as a linear operator."""

import numpy as np
from scipy.sparse.linalg import lsqr

import sdprecon

scanner = {
    "detectors": 192,
    "radius_mm": 200,
    "rings": 8,
    "ring_pitch_mm": 6,
    "bins": 81,
    "span": 2,
}
A = sdprecon.Projector(scanner, image={"shape": 48, "fov_mm": 192})
x, y, z = np.indices(A.image_shape)
truth = np.exp(-((x - 28) ** 2 + (y - 20) ** 2 + (z - 7) ** 2) / 30)
sinogram = A.forward(truth) + np.random.default_rng(0).normal(0, 0.1, A.sinogram_shape)

flat = lsqr(A.as_linear_operator(), sinogram.ravel(), damp=5, iter_lim=20)[0]

error = np.linalg.norm(flat.reshape(A.image_shape) - truth) / np.linalg.norm(truth)
print(f"error to the truth: {error:.1%}")
