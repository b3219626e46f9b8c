"""The short description of a uniform source, which `sdprecon normalise` takes for an image."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, model_validator

from sdprecon.config.fields import NonNegative, Number, Positive, Section
from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid

_VOXELS_ACROSS, _MOST_SLICES, _SAMPLES = 160, 400, 6
Length = Annotated[Positive, Field(lt=1e4)]


class UniformSource(Section):
    """A uniform cylinder or annulus along the scanner's axis."""

    radius_mm: Length
    """Its outer radius."""
    length_mm: Length
    """Its length."""
    bq: Positive
    """Its whole activity at the scan's time 0."""
    inner_radius_mm: NonNegative = 0.0
    """The radius of an annulus's hole."""
    centre_mm: tuple[Number, Number, Number] = (0.0, 0.0, 0.0)
    """Its middle in the scanner's frame."""
    material: Literal["water", "air"] = "water"
    """What the activity is in, unless the scan has an attenuation map."""
    branching: Annotated[Positive, Field(le=1)] = 1.0
    """The share of the decays that give a positron, such as 0.967 for fluorine-18."""

    @model_validator(mode="after")
    def _has_a_volume(self) -> UniformSource:
        if self.inner_radius_mm >= self.radius_mm:
            raise InputError("inner_radius_mm must be less than radius_mm")
        return self

    def shares(self) -> tuple[Grid, np.ndarray]:
        """Give a grid around the source, and the share of each voxel that it fills."""
        voxel_mm = 2 * self.radius_mm / _VOXELS_ACROSS
        slices = min(math.ceil(self.length_mm / voxel_mm), _MOST_SLICES)
        shape = _VOXELS_ACROSS + 4, _VOXELS_ACROSS + 4, slices + 2
        grid = Grid(shape, (voxel_mm, voxel_mm, self.length_mm / slices), self.centre_mm)
        fine = (
            (np.arange(shape[0] * _SAMPLES) + 0.5 - shape[0] * _SAMPLES / 2) * voxel_mm / _SAMPLES
        )
        radii = np.hypot(fine[:, None], fine)
        inside = (radii >= self.inner_radius_mm) & (radii < self.radius_mm)
        disc = inside.reshape(shape[0], _SAMPLES, shape[1], _SAMPLES).mean(axis=(1, 3))
        if not disc.any():
            raise InputError("the annulus is too thin to be drawn; give it as an image")
        return grid, (disc[..., None] * np.pad(np.ones(slices), 1)).astype(np.float32)
