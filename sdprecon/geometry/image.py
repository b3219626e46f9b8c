"""An image array kept together with its affine, the matrix that says where its voxels lie."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid, Placement, triple

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # DICOM and ITK count towards left and posterior

_SAME_PLACE_VOXELS = 0.01  # headers round their numbers
_UNNOTICED_VOXELS = 0.25
_PARALLEL = 1e-4


@dataclass(frozen=True, eq=False)
class Image:
    """A 3D array with its position in the patient and its unit.

    A 2D image has one slice. `affine` is the 4 x 4 matrix that takes the indices (i, j, k, 1) to
    that voxel's centre in RAS mm, which grow towards the patient's right, anterior and superior.
    The axes of `data` may have any order and direction, so compare two images' arrays only after
    `resampled` has put them on one grid. `unit` is empty if it is not known.
    """

    data: np.ndarray
    affine: np.ndarray
    unit: str = ""

    @classmethod
    def blank(cls, shape: tuple[int, ...], affine: np.ndarray) -> Image:
        """Return a read-only image of zeros, which takes no memory and stands for its grid."""
        return cls(np.broadcast_to(np.float32(0), shape), affine)

    @property
    def voxel_mm(self) -> np.ndarray:
        """The size of a voxel along each of the array's three axes."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def centre_ras_mm(self) -> np.ndarray:
        """The RAS coordinates of the middle of the whole array."""
        return (self.affine @ [*(np.array(self.data.shape[:3]) - 1) / 2, 1])[:3]

    def turned_like(self, affine: np.ndarray) -> Image:
        """Return this image with its axes swapped and flipped to run most nearly as `affine`'s do.

        Nothing is interpolated, and every voxel keeps its place in the patient.
        """
        cosines = _directions(affine).T @ _directions(self.affine)
        order = max(itertools.permutations(range(3)), key=lambda p: abs(cosines[range(3), p]).sum())
        data = self.data.transpose(order)
        turned = self.affine[:, [*order, 3]].astype(float)
        for axis in np.flatnonzero(cosines[range(3), order] < 0).tolist():
            data = np.flip(data, axis)
            turned[:, 3] += turned[:, axis] * (data.shape[axis] - 1)
            turned[:, axis] *= -1
        return replace(self, data=data, affine=turned)

    def lies_on(self, shape: tuple[int, ...], affine: np.ndarray) -> bool:
        """Tell whether this image has the same voxels as the grid of `shape` and `affine`.

        The order and direction of the axes may differ. Positions must agree to 0.01 of a voxel.
        """
        turned = self.turned_like(affine)
        if turned.data.shape != tuple(shape):
            return False
        corners = np.array([[*c, 1] for c in itertools.product(*((0, n - 1) for n in shape))]).T
        moved = np.linalg.solve(affine, turned.affine @ corners) - corners
        return bool(np.abs(moved).max() < _SAME_PLACE_VOXELS)

    def resampled(self, shape: tuple[int, ...], affine: np.ndarray) -> Image:
        """Return this image on the grid of `shape` and `affine`, as float32.

        Values are interpolated linearly, and are zero outside this image's box. Where the new
        voxels are larger, the old ones are averaged first, so that a small hot spot cannot fall
        between the samples. Values are treated as concentrations: their sum is not kept.
        """
        turned = self.turned_like(affine)
        data = np.ascontiguousarray(turned.data, np.float32)
        if self.lies_on(shape, affine):
            return Image(data, affine, self.unit)
        to_old = np.linalg.solve(turned.affine, affine)
        if not (to_old[:3, :3] * (1 - np.eye(3))).any():
            return Image(_resampled_by_axis(data, shape, to_old), affine, self.unit)
        from scipy import ndimage

        for axis, ratio in enumerate(np.linalg.norm(to_old[:3, :3], axis=0)):
            if ratio > 1 + _SAME_PLACE_VOXELS:
                data = ndimage.correlate1d(data, _box(ratio), axis, mode="nearest")
        values = ndimage.affine_transform(data, to_old, output_shape=shape, order=1, mode="nearest")
        inside = ndimage.affine_transform(
            np.ones(data.shape, np.uint8), to_old, output_shape=shape, order=0, mode="grid-constant"
        )
        return Image(values * inside, affine, self.unit)

    def straightened(self) -> Image:
        """Return this image turned about its middle so that its axes are parallel to RAS's.

        If that would move any voxel by more than a quarter of its size, or the axes are parallel
        already, the image is returned as it is.
        """
        square = np.rint(_directions(self.affine)) * self.voxel_mm
        half = (np.array(self.data.shape) - 1) / 2
        if self._tilt() <= _PARALLEL or np.linalg.matrix_rank(square) < 3:
            return self
        moved = np.abs(np.linalg.solve(square, self.affine[:3, :3]) - np.eye(3)) @ (half + 0.5)
        if moved.max() > _UNNOTICED_VOXELS:
            return self
        affine = np.eye(4)
        affine[:3] = np.column_stack([square, self.centre_ras_mm - square @ half])
        return replace(self, affine=affine)

    @property
    def is_oblique(self) -> bool:
        """Whether any of its axes is parallel to none of RAS's."""
        return self._tilt() > _PARALLEL

    def upright(self) -> Image:
        """Return this image, or if it is oblique, zeros on axes along RAS that cover its voxels.

        The new voxels have the sizes of the old, and the middle stays where it is.
        """
        if not self.is_oblique:
            return self
        turned = self.turned_like(np.eye(4))
        extent_mm = np.abs(turned.affine[:3, :3]) @ (np.array(turned.data.shape) - 1)
        steps = np.ceil(extent_mm / turned.voxel_mm - _SAME_PLACE_VOXELS).astype(int)
        affine = np.diag([*turned.voxel_mm, 1.0])
        affine[:3, 3] = self.centre_ras_mm - turned.voxel_mm * steps / 2
        return Image.blank(tuple((steps + 1).tolist()), affine)

    def _tilt(self) -> float:
        """The largest error in the axes' direction cosines against RAS's, about an angle in rad."""
        return float(np.abs(_directions(self.turned_like(np.eye(4)).affine) - np.eye(3)).max())

    def grid(self, placement: Placement) -> Grid:
        """Return the grid that these voxels form in the scanner's frame.

        Its axes may be swapped or flipped against those of `data`. The array that matches it is
        `resampled(grid.shape, placement.affine(grid)).data`. An image whose axes are oblique to the
        scanner's raises `InputError`.
        """
        turned = self.turned_like(np.diag([*placement.signs, 1.0]))
        if (tilt := self._tilt()) > _PARALLEL:
            degrees = np.degrees(np.arcsin(min(tilt, 1)))
            raise InputError(
                f"its axes are oblique to the scanner's, by {degrees:.2g} degrees; "
                "resample it onto axes that are parallel to the scanner's"
            )
        nx, ny, nz = turned.data.shape
        centre = (turned.centre_ras_mm - placement.origin_ras_mm) * placement.signs
        return Grid((nx, ny, nz), triple(turned.voxel_mm), triple(centre))


def mean_image(frames: Sequence[Image], weights: Sequence[float] | None = None) -> Image:
    """Return the mean of some time frames on one grid, weighted by their durations if given."""
    if len(frames) == 1:
        return frames[0]
    shares = (
        np.ones(len(frames)) if weights is None or not any(weights) else np.array(weights, float)
    )
    total = np.zeros(frames[0].data.shape, np.float32)
    for frame, share in zip(frames, shares / shares.sum(), strict=True):
        total += np.float32(share) * frame.data
    return replace(frames[0], data=total)


def _box(width: float) -> np.ndarray:
    """The weights that average over so many voxels."""
    reach = np.ceil(width / 2)
    box = np.clip(width / 2 + 0.5 - np.abs(np.arange(-reach, reach + 1)), 0, 1)
    return box / box.sum()


def _resampled_by_axis(data: np.ndarray, shape: tuple[int, ...], to_old: np.ndarray) -> np.ndarray:
    """What `Image.resampled` gives where the axes are parallel, which is many times quicker."""
    for axis in np.argsort(np.divide(shape, data.shape)):  # shrink first
        size, step = data.shape[axis], to_old[axis, axis]
        places = to_old[axis, 3] + step * np.arange(shape[axis])
        inside = (places >= -0.5) & (places < size - 0.5)
        whole, part = np.divmod(np.clip(places, 0, size - 1), 1)
        box = _box(abs(step)) if abs(step) > 1 + _SAME_PLACE_VOXELS else np.ones(1)
        taps = np.outer(np.append(box, 0), 1 - part) + np.outer(np.append(0, box), part)
        along = [-1 if each == axis else 1 for each in range(3)]
        summed = np.zeros([shape[axis] if n == axis else data.shape[n] for n in range(3)])
        for offset, weights in enumerate(taps * inside, -(len(box) // 2)):
            if weights.any():
                old = data.take(whole.astype(int) + offset, axis, mode="clip")
                summed += old * weights.reshape(along)
        data = summed
    return data.astype(np.float32)


def _directions(affine: np.ndarray) -> np.ndarray:
    return affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
