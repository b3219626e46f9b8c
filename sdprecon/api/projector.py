"""The projector on plain arrays."""

import math
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sdprecon.api.arguments import Section, real_array, request_of, sinogram_axes
from sdprecon.errors import InputError, import_extra, quoted
from sdprecon.geometry.grid import Placement
from sdprecon.model.memory import projector_bytes
from sdprecon.projection.dense_tof import DenseTofProjector
from sdprecon.projection.filters import Gaussian
from sdprecon.projection.projector import make_projector
from sdprecon.runs.problem.frame import choose_frame
from sdprecon.system.resources import choose_threads, require_memory

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

    from sdprecon.api.torch_module import TorchProjector

Views = Sequence[int] | np.ndarray | slice | None


class Projector:
    """Line integrals through an image, in mm, and their exact adjoint.

    `scanner` and `image` are the two sections of a config, as mappings:

        A = Projector(scanner={"preset": "d710"}, image={"shape": 256, "fov_mm": 700})

    An image has the axes (x, y, z) and a sinogram (view, bin, plane), or (tof, view, bin, plane)
    with time of flight. In 2D the last axis has size 1, and an argument may leave it out. Any real
    type and memory order is taken; results are new C-ordered float32 arrays.

    `psf_fwhm_mm`, one width or three, blurs the image before it is projected. There is no
    attenuation or normalisation: multiply the sinogram by those. `affine` takes voxel indices to
    RAS mm, for a patient who lies head first and supine.
    """

    def __init__(
        self,
        scanner: Section,
        image: Section | None = None,
        *,
        threads: int | None = None,
        psf_fwhm_mm: float | Sequence[float] = 0.0,
    ) -> None:
        request, layout = request_of(
            "Projector", scanner, image, {"model.psf_fwhm_mm": psf_fwhm_mm}
        )
        frame, count = choose_frame(request, layout, Placement()), choose_threads(threads)
        grid, config = frame.grid, request.config
        self.image_shape: tuple[int, ...] = grid.shape
        self.sinogram_shape: tuple[int, ...] = tuple(sinogram_axes(layout).values())
        self.affine: np.ndarray = frame.affine
        require_memory(projector_bytes(layout, grid), f"A projector for an image of {grid.shape}")
        sections = (request.document.values[name] for name in ("scanner", "image"))
        self._layout, self._arguments = layout, (*sections, threads, config.model.psf_fwhm_mm)
        self._psf = Gaussian(grid, config.model.psf_fwhm_mm, count)
        self._lines = (DenseTofProjector if layout.tof else make_projector)(layout, grid, count)
        self._lock = threading.Lock()  # the kernels' buffers serve one call at a time

    def forward(self, x: ArrayLike, views: Views = None) -> np.ndarray:
        """Project an image. `views`, indices or a slice, limits the result to those, in order."""
        chosen = self._views(views)
        image = real_array("the image", x, dict(zip("xyz", self.image_shape, strict=True)))
        shape = self._lines.values_shape(chosen)
        require_memory(4 * math.prod(shape), f"A sinogram of shape {shape}")
        with self._lock:
            return self._lines.forward(self._psf(image), chosen)

    def back(self, y: ArrayLike, views: Views = None) -> np.ndarray:
        """Back-project a sinogram that holds only `views`. This is the transpose of `forward`."""
        chosen = self._views(views)
        values = real_array("the sinogram", y, sinogram_axes(self._layout, len(chosen)))
        with self._lock:
            return self._psf(self._lines.back(values, chosen))

    def as_linear_operator(self) -> "LinearOperator":
        """This projector for SciPy's solvers, on arrays that are flattened in C order."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (math.prod(self.sinogram_shape), math.prod(self.image_shape)),
            matvec=lambda x: self.forward(x.reshape(self.image_shape)).ravel(),
            rmatvec=lambda y: self.back(y.reshape(self.sinogram_shape)).ravel(),
            dtype=np.float32,
        )

    def as_torch(self) -> "TorchProjector":
        """This projector as a differentiable PyTorch module, which also takes batches."""
        import_extra("torch", "torch", "Projector.as_torch")
        from sdprecon.api.torch_module import TorchProjector

        return TorchProjector(self)

    def _views(self, views: Views) -> np.ndarray:
        every = np.arange(self._layout.views)
        if views is None:
            return every
        chosen = every[views] if isinstance(views, slice) else np.atleast_1d(views)
        whole = chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "iu"
        if not (whole and 0 <= chosen.min() <= chosen.max() < len(every)):
            raise InputError(
                f"views: expected one or more whole numbers in 0..{every[-1]}, not {quoted(views)}"
            )
        return chosen

    def __getstate__(self) -> Any:
        """Only the description is pickled or copied; the tables and buffers are made again."""
        return self._arguments

    def __setstate__(self, arguments: Any) -> None:
        scanner, image, threads, widths = arguments
        Projector.__init__(self, scanner, image, threads=threads, psf_fwhm_mm=widths)

    def __repr__(self) -> str:
        return (
            f"<Projector from images of {self.image_shape} to sinograms of {self.sinogram_shape}>"
        )
