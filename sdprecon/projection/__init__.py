"""Forward and back projectors, the PSF, and their kernels."""
