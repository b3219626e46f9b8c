"""The projector on plain arrays."""

import math
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sdprecon.api.arguments import Section, real_array, request_of, sinogram_axes
from sdprecon.api.line_lists import LineList, of_end_points, of_events
from sdprecon.config.document import Document
from sdprecon.config.request import as_changes, request_from
from sdprecon.errors import InputError, import_extra, quoted
from sdprecon.geometry.grid import Placement
from sdprecon.model.memory import projector_bytes
from sdprecon.projection.dense_tof import DenseTofProjector
from sdprecon.projection.listmode.unsorted import UnsortedProjector
from sdprecon.projection.projector import make_projector
from sdprecon.projection.psf import Psf
from sdprecon.runs.problem.image_space import choose_image_space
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

    `psf_fwhm_mm`, one width or three, blurs the image before it is projected, and so does a
    scanner's `crystal_depth_mm`. There is no attenuation or normalisation: multiply the sinogram by
    those. `affine` takes voxel indices to RAS mm, for a patient who lies head first and supine.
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
        space, count = choose_image_space(request, layout, Placement()), choose_threads(threads)
        grid, config = space.grid, request.config
        self.image_shape: tuple[int, ...] = grid.shape
        self.sinogram_shape: tuple[int, ...] = tuple(sinogram_axes(layout).values())
        self.affine: np.ndarray = space.affine
        require_memory(projector_bytes(layout, grid), f"A projector for an image of {grid.shape}")
        sections = (request.document.values[name] for name in ("scanner", "image"))
        self._layout, self._arguments = layout, (*sections, threads, config.model.psf_fwhm_mm)
        self._psf = Psf(layout, grid, config.model.psf_fwhm_mm, count)
        self._lines = (DenseTofProjector if layout.tof else make_projector)(layout, grid, count)
        self._lock = threading.Lock()  # the kernels' buffers serve one call at a time

    @staticmethod
    def from_events(
        scanner: Section,
        events: ArrayLike,
        image: Section | None = None,
        *,
        threads: int | None = None,
        psf_fwhm_mm: float | Sequence[float] = 0.0,
    ) -> Projector:
        """Make the projector along the events of a scanner that has `crystals` or a `polygon`.

        `events` has a row of crystal 1 and crystal 2 for each. If the scanner has `tof`, a third
        column is the time difference in ps, positive if the event is nearer to crystal 1. The
        result is as that of `from_lines`.
        """
        return _ListProjector(of_events(scanner, events, image), threads, psf_fwhm_mm)

    @staticmethod
    def from_lines(
        starts: ArrayLike,
        ends: ArrayLike,
        image: Section,
        *,
        tof_ps: ArrayLike | None = None,
        fwhm_ps: float | None = None,
        threads: int | None = None,
        psf_fwhm_mm: float | Sequence[float] = 0.0,
    ) -> Projector:
        """Make the projector along any lines, whose end points are two (n, 3) arrays in mm.

        Its "sinogram" has shape (n,), in the order of the lines, and has no views. With time of
        flight, `tof_ps` is each line's time difference, positive if the event is nearer to its
        start. The image is then weighted along the line by a Gaussian of `fwhm_ps` and of area 1,
        cut at three sigma, so a value has the image's own unit. Multiply it by the width of a TOF
        bin in mm, 0.15 for each ps, to get that bin's line integral.
        """
        lines = of_end_points(starts, ends, image, tof_ps, fwhm_ps)
        return _ListProjector(lines, threads, psf_fwhm_mm)

    def forward(self, x: ArrayLike, views: Views = None) -> np.ndarray:
        """Project an image. `views`, indices or a slice, limits the result to those, in order."""
        chosen, image, shape = self._views(views), self._image(x), self._shape_of(views)
        require_memory(4 * math.prod(shape), f"A sinogram of shape {shape}")
        with self._lock:
            return self._lines.forward(self._psf.forward(image), chosen)

    def back(self, y: ArrayLike, views: Views = None) -> np.ndarray:
        """Back-project a sinogram that holds only `views`. This is the transpose of `forward`."""
        chosen = self._views(views)
        values = real_array("the sinogram", y, sinogram_axes(self._layout, len(chosen)))
        with self._lock:
            return self._psf.back(self._lines.back(values, chosen))

    def as_linear_operator(self) -> LinearOperator:
        """This projector for SciPy's solvers, on arrays that are flattened in C order."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (math.prod(self.sinogram_shape), math.prod(self.image_shape)),
            matvec=lambda x: self.forward(x.reshape(self.image_shape)).ravel(),
            rmatvec=lambda y: self.back(y.reshape(self.sinogram_shape)).ravel(),
            dtype=np.float32,
        )

    def as_torch(self) -> TorchProjector:
        """This projector as a differentiable PyTorch module, which also takes batches."""
        import_extra("torch", "torch", "Projector.as_torch")
        from sdprecon.api.torch_module import TorchProjector

        return TorchProjector(self)

    def _image(self, x: ArrayLike) -> np.ndarray:
        return real_array("the image", x, dict(zip("xyz", self.image_shape, strict=True)))

    def _shape_of(self, views: Views) -> tuple[int, ...]:
        return self._lines.values_shape(self._views(views))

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


class _ListProjector(Projector):
    """What `from_events` and `from_lines` give."""

    def __init__(self, listed: LineList, threads: int | None, widths: Any) -> None:
        (grid, lines, sigma_mm, layout), count = listed, choose_threads(threads)
        settings = as_changes({"model.psf_fwhm_mm": widths})
        widths = request_from(
            Document.from_values({}, "Projector"), settings
        ).config.model.psf_fwhm_mm
        require_memory(8 * (count + 2) * grid.size, f"A projector for an image of {grid.shape}")
        self.image_shape, self.sinogram_shape = grid.shape, (len(lines.first),)
        self.affine, self._listed = Placement().affine(grid), (listed, threads, widths)
        self._psf, self._lock = Psf(layout, grid, widths, count), threading.Lock()
        self._sorted = UnsortedProjector(grid, lines, count, (sigma_mm, 1.0) if sigma_mm else None)

    def forward(self, x: ArrayLike, views: Views = None) -> np.ndarray:
        self._shape_of(views)
        with self._lock:
            return self._sorted.forward(self._psf.forward(self._image(x)))

    def back(self, y: ArrayLike, views: Views = None) -> np.ndarray:
        values = real_array("the values", y, {"line": self._shape_of(views)[0]})
        with self._lock:
            return self._psf.back(self._sorted.back(values))

    def _shape_of(self, views: Views) -> tuple[int, ...]:
        if views is not None:
            raise InputError("views: a list of lines has none; make a projector for each subset")
        return self.sinogram_shape

    def __getstate__(self) -> Any:
        return self._listed

    def __setstate__(self, arguments: Any) -> None:
        _ListProjector.__init__(self, *arguments)
