"""MLEM in ten lines, on nothing but the projector."""

import numpy as np

import sdprecon

A = sdprecon.Projector(scanner={"preset": "d710-2d"}, image={"shape": 96, "fov_mm": 300})
x, y, _ = np.indices(A.image_shape)
truth = (np.hypot(x - 48, y - 48) < 36) + 3.0 * (np.hypot(x - 60, y - 40) < 8)
counts = np.random.default_rng(0).poisson(A.forward(truth))

image, sensitivity = np.ones(A.image_shape), A.back(np.ones(A.sinogram_shape))
for _ in range(25):
    image *= A.back(counts / np.maximum(A.forward(image), 1e-9)) / sensitivity

error = np.linalg.norm(image - truth) / np.linalg.norm(truth)
print(f"error to the truth: {error:.1%}")
