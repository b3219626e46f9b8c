"""Forward and back projectors, the point spread function (PSF), and their kernels."""
