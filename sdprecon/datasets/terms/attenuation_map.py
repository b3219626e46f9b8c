"""Reads a user's attenuation map, and places it in the scanner."""

from dataclasses import replace
from typing import cast, get_args

import numpy as np

from sdprecon.config.attenuation_map import AttenuationMap
from sdprecon.config.data import MeasuredInput
from sdprecon.corrections import attenuation
from sdprecon.datasets.terms.base import Attenuation
from sdprecon.errors import InputError, naming, quoted
from sdprecon.formats.dicom.slices import Setup, read_setup
from sdprecon.formats.images import image_format, in_scanner_frame, read_image
from sdprecon.geometry.grid import Grid, Placement, Position, default_grid
from sdprecon.geometry.image import Image
from sdprecon.geometry.layout import Layout


def _setup(source: AttenuationMap) -> Setup | None:
    return read_setup(source.file) if image_format(source.file) == "DICOM" else None


def read_map(source: AttenuationMap, placement: Placement | None, doubts: list[str]) -> Image:
    """Give the map in 1/mm. `placement` is needed only for an Interfile image."""
    return _read_map(source, _setup(source), placement, doubts)


def _read_map(
    source: AttenuationMap, setup: Setup | None, placement: Placement | None, doubts: list[str]
) -> Image:
    image = read_image(source.file, placement)
    if image_format(source.file) == "Interfile" and not image.unit:
        image = replace(image, unit="1/cm")
    if setup and setup.is_mr:
        doubts.append(
            "attenuation_map: a map from MR lacks the bed and the coils, so the image reads low"
        )
    own_kvp = setup.kvp if setup else None
    if source.kvp and own_kvp and source.kvp != own_kvp:
        doubts.append(f"attenuation_map: kvp is {source.kvp:g}, though the CT states {own_kvp:g}")
    with naming(f"attenuation_map: {source.file}"):
        return attenuation.per_mm(image, source.unit, doubts, source.kvp or own_kvp)


def map_position(source: AttenuationMap) -> Position | None:
    """Give the patient's position that a DICOM map states, if it is one that is supported."""
    stated = (_setup(source) or Setup()).position
    return cast(Position, stated) if stated in get_args(Position) else None


def map_frame_uid(source: AttenuationMap) -> str | None:
    """Give the frame of reference of a DICOM map, in whose coordinates the image will lie."""
    return (_setup(source) or Setup()).frame_uid


def scan_placement(input: MeasuredInput, stated: Placement | None) -> Placement:
    """Give the scan's placement, without reading any values.

    `stated` is the placement in the counts' own header, if that states the patient's position. What
    neither it nor `input` gives is taken from a DICOM attenuation map, if there is one.
    """
    setup = _setup(input.attenuation_map) if input.attenuation_map else None
    return _placement(input, stated, setup, [])


def _placement(
    input: MeasuredInput, stated: Placement | None, setup: Setup | None, doubts: list[str]
) -> Placement:
    placement = input.placement(stated)
    if setup is None or input.attenuation_map is None:
        return placement
    kind = "MR" if setup.is_mr else "CT"
    with naming(f"attenuation_map: {input.attenuation_map.file}"):
        if setup.position not in (None, *get_args(Position)):
            raise InputError(
                f"its PatientPosition is {quoted(setup.position)}; only HFS, HFP, FFS and FFP are "
                "supported"
            )
        if setup.position not in (None, placement.position):
            if input.position or stated:
                source = "input.position" if input.position else "the counts' header"
                raise InputError(
                    f"its PatientPosition is {setup.position}, but {source} says "
                    f"{placement.position}; set input.position to {setup.position} if the {kind} "
                    "is right. If it was registered to this scan from another, give it as NIfTI"
                )
            placement = replace(placement, position=cast(Position, setup.position))
            doubts.append(
                f"attenuation_map: the position {setup.position} is taken from the {kind}"
            )
    return _with_origin(placement, input.origin_ras_mm is not None, setup, doubts)


def _with_origin(placement: Placement, given: bool, setup: Setup, doubts: list[str]) -> Placement:
    """The origin of DICOM's frame is arbitrary, so whatever is assumed about it is said."""
    if setup.axis_ras_mm is None:
        if not given:
            doubts.append(
                f"attenuation_map: the {'MR' if setup.is_mr else 'CT'} does not say where the "
                "scanner's centre is, so its own origin is taken; give the centre as "
                "input.origin_ras_mm"
            )
        return placement
    x, y = setup.axis_ras_mm
    axis = f"the CT puts the scanner's axis at RAS [{x:g}, {y:g}] mm"
    if not given:
        doubts.append(
            f"attenuation_map: {axis}, and the scanner's centre is taken to be at z = 0; "
            "input.origin_ras_mm overrides both"
        )
        return replace(placement, origin_ras_mm=(x, y, 0.0))
    if (apart := np.hypot(*np.subtract((x, y), placement.origin_ras_mm[:2]))) > 5:
        doubts.append(f"attenuation_map: {axis}, {apart:.0f} mm from input.origin_ras_mm")
    return placement


def placed_attenuation(
    input: MeasuredInput,
    layout: Layout,
    stated: Placement | None,
    doubts: list[str],
    grid: Grid | None = None,
    threads: int = 1,
) -> Attenuation:
    """Give the map in 1/mm, the scan's placement, and each line's probability of survival.

    `stated` is as in `scan_placement`. `grid` is the image's grid, on which a map of that shape is
    taken to lie if its affine is a placeholder.
    """
    source = input.attenuation_map
    assert source is not None
    setup = _setup(source)
    placement = _placement(input, stated, setup, doubts)
    image = _read_map(source, setup, placement, doubts)
    in_scanner = in_scanner_frame(source.file)
    with naming(f"attenuation_map: {source.file}"):
        if not in_scanner and not setup and attenuation.has_placeholder_affine(image):
            image = _replaced_affine(image, grid or default_grid(layout), input, placement, doubts)
        attenuation.check_size(image, layout, doubts)
        if input.origin_ras_mm is None:
            axis_known = bool(setup and setup.axis_ras_mm)
            attenuation.check_centred(image, placement, axis_known, [] if in_scanner else doubts)
        survival = attenuation.survival(image, layout, placement, doubts, threads)
        return Attenuation(image, placement, survival)


def _replaced_affine(
    image: Image, grid: Grid, input: MeasuredInput, placement: Placement, doubts: list[str]
) -> Image:
    cause = "its affine looks like a placeholder, with voxels of 1 mm"
    if image.data.shape == grid.shape and not np.allclose(grid.voxel_mm[:2], 1):
        doubts.append(
            f"attenuation_map: {cause} as in the identity. It has the image's shape, so it is "
            "taken to be an (x, y, z) array on the image's grid, with voxels of "
            f"{grid.voxel_mm[0]:g} mm"
        )
        return replace(image, affine=placement.affine(grid))
    if image.centre_ras_mm.any():
        advice = f"save it with its true affine, or with the image's shape, {grid.shape}"
        if input.origin_ras_mm is None:
            raise InputError(
                f"{cause} as in the identity; {advice}. If the voxels are 1 mm, give the "
                "scanner's centre as input.origin_ras_mm"
            )
        doubts.append(f"attenuation_map: {cause} as in the identity; unless that is true, {advice}")
    return image
