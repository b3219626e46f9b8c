"""A small 3D time-of-flight scan with attenuation and randoms, watched while it is solved."""

import numpy as np

import sdprecon

rings = {"detectors": 96, "radius_mm": 250, "rings": 4, "ring_pitch_mm": 16, "bins": 41, "span": 2}
scanner = rings | {"tof": {"bins": 13, "bin_ps": 280, "fwhm_ps": 500}}
grid = {"shape": 40, "fov_mm": 300}
A = sdprecon.Projector(scanner, grid)
x, y, _ = np.indices(A.image_shape)
body = np.hypot(x - 20, y - 20) < 14
truth = 5 * (body + 2.0 * (np.hypot(x - 25, y - 17) < 4))

survival = np.exp(-sdprecon.Projector(rings, grid).forward(0.0096 * body))  # water, per mm
randoms = np.full(A.sinogram_shape, 0.5)
counts = np.random.default_rng(0).poisson(survival * A.forward(truth) + randoms)


def show(image, row):
    print(f"iteration {row['iteration']}: objective {row['objective']:.1f}, max {image.max():.1f}")


result = sdprecon.solve(counts, scanner, grid, factors=survival, background=randoms, callback=show)

error = np.linalg.norm(result.image - truth) / np.linalg.norm(truth)
print(f"beta {result.record['prior']['beta']:g}, error to the truth: {error:.1%}")
