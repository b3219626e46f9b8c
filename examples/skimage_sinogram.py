"""A sinogram from scikit-image's radon, reconstructed with the relative difference prior."""

import numpy as np
from skimage.data import shepp_logan_phantom
from skimage.transform import radon, resize

import sdprecon

size, views = 128, 180
picture = 50 * resize(shepp_logan_phantom(), (size, size))
angles = np.linspace(0, 180, views, endpoint=False)
counts = np.random.default_rng(0).poisson(radon(picture, angles))  # (bin, view)

# radon turns the picture about pixel size // 2, which is half a pixel off its middle if the size
# is even. Lengths are in pixels, so a pixel is called 1 mm.
off_centre = 0.5 if size % 2 == 0 else 0
result = sdprecon.solve(
    counts.T,
    scanner={"geometry": "parallel", "views": views, "bins": size, "bin_size_mm": 1},
    image={"shape": size, "voxel_mm": 1, "centre_mm": [-off_centre, off_centre]},
    settings={"prior.beta": 0.05},
)
recovered = result.image[:, :, 0].T[::-1]  # from (x, y) to rows that run down the picture

error = np.linalg.norm(recovered - picture) / np.linalg.norm(picture)
print(f"error to the truth: {error:.1%}")
