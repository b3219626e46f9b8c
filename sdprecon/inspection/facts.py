"""Describes a geometry, a dataset, an image or an array in plain values."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from sdprecon.datasets.dataset import Dataset
from sdprecon.evaluation.fit.verdict import map_doubts
from sdprecon.geometry.crystals import Crystals
from sdprecon.geometry.grid import Grid, Placement
from sdprecon.geometry.image import Image
from sdprecon.geometry.layout import Layout

Facts = dict[str, Any]


def value_facts(blocks: Iterable[np.ndarray]) -> Facts:
    """Give the statistics of an array that comes in parts, so that it need not be held whole.

    The sum, mean, minimum, maximum and `whole_numbers` are of the finite values; the mean and the
    extremes are left out if there are none. Zeros, negative values and values that are not finite
    are counted.
    """
    size, low, high, total = 0, math.inf, -math.inf, 0.0
    tallies = {"zeros": 0, "negative": 0, "not_finite": 0}
    whole = True
    for block in blocks:
        finite = np.isfinite(block)
        values = block if finite.all() else block[finite]
        tallies["not_finite"] += block.size - values.size
        tallies["zeros"] += int(np.count_nonzero(values == 0))
        tallies["negative"] += int(np.count_nonzero(values < 0))
        if values.size:
            low, high = min(low, float(values.min())), max(high, float(values.max()))
            size, total = size + values.size, total + float(values.sum(dtype=np.float64))
            whole = whole and (values.dtype.kind != "f" or bool((values == np.rint(values)).all()))
    spread = {"mean": total / size, "min": low, "max": high} if size else {}
    return {"sum": total, **spread, **tallies, "whole_numbers": whole}


def geometry_facts(layout: Layout, placement: Placement, grid: Grid | None) -> Facts:
    """Describe the scanner, the sinogram, the TOF bins, the patient's position and any grid."""
    ring, segments = math.isfinite(layout.scanner.radius_mm), layout.segments
    scanner = (
        asdict(layout.scanner) if ring else {"view_offset_deg": layout.scanner.view_offset_deg}
    )
    scanner = {"geometry": "ring" if ring else "parallel", **scanner}
    return {
        "scanner": _table_facts(layout.crystals) if layout.crystals else scanner,
        "sinogram": {
            "views": layout.views,
            "bins": layout.bins,
            "planes": layout.planes,
            "segments": len(segments),
            "span": max(s.highest - s.lowest + 1 for s in _oblique_or_all(layout)),
            "max_ring_difference": max(max(s.highest, -s.lowest) for s in segments),
            "view_mashing": layout.view_mashing,
            "arc_corrected": layout.bin_size_mm is not None,
            "central_bin_mm": float(layout.spacing_mm().max()),
            "fov_mm": 2 * layout.field_radius_mm(),
        },
        "tof": layout.tof and asdict(layout.tof),
        "placement": asdict(placement),
        "grid": grid and asdict(grid),
    }


def _table_facts(crystals: Crystals) -> Facts:
    """The sinogram and the TOF bins that go with these are those of the nearby cylinder."""
    centres, axial_mm = crystals.centres.astype(float), crystals.axial_difference_mm
    return {
        "geometry": "table",
        "crystals": len(crystals),
        "crystal_mm": list(crystals.size_mm),
        "from_mm": centres.min(axis=0).round(2).tolist(),
        "to_mm": centres.max(axis=0).round(2).tolist(),
        "field_radius_mm": crystals.field_radius_mm,
        "max_axial_difference_mm": axial_mm if math.isfinite(axial_mm) else None,
    }


def _oblique_or_all(layout: Layout) -> list[Any]:
    """An even span shows only in the oblique segments: the direct one holds one more."""
    return [s for s in layout.segments if not s.lowest <= 0 <= s.highest] or list(layout.segments)


def dataset_facts(dataset: Dataset) -> Facts:
    """Describe a dataset's geometry, counts, factors and background, and what came with it."""
    data = dataset.measurement
    counts, factors, background = map(value_facts, (data.counts, data.factors, data.background))
    if data.events:
        counts["events"] = float(data.events.counts.sum(dtype=float))
    elif data.tof:
        counts["tof_bins_with_counts"] = len(data.tof.bins)
    images = ("start", "kappa", "truth", "reference")
    return {
        **geometry_facts(data.layout, dataset.placement, dataset.grid),
        "counts": counts,
        "factors": {key: factors[key] for key in ("mean", "min", "max", "zeros")},
        "background": {
            "sum": background["sum"],
            "share_of_counts": background["sum"] / counts["sum"] if counts["sum"] else None,
        },
        "scatter": dataset.scatter_facts,
        "unit": dataset.unit,
        "exam": {k: v for k, v in dataset.exam.record().items() if k != "format_version"},
        "line_integrals_in": "x voxels" if dataset.voxel_units else "mm",
        "images": [name for name in images if getattr(dataset, name)],
        "rois": list(dataset.rois),
        "petric": dataset.petric and asdict(dataset.petric),
        "files": list(dict.fromkeys(map(str, dataset.files))),
        "doubts": [
            *dataset.doubts,
            *map_doubts(dataset.measurement, dataset.modelled, dataset.placement),
        ],
    }


def image_facts(image: Image) -> Facts:
    """Describe an image: its shape, voxel size, position, unit and values.

    `axes` has a letter for each index, for the side of the patient that it most nearly runs
    towards: left or right, posterior or anterior, inferior or superior, as in "RAS".
    """
    towards = image.affine[:3, :3].T
    axes = [("LR", "PA", "IS")[np.abs(v).argmax()][int(v[np.abs(v).argmax()] > 0)] for v in towards]
    return {
        "shape": list(image.data.shape),
        "voxel_mm": image.voxel_mm.tolist(),
        "axes": "".join(axes),
        "centre_ras_mm": np.round(image.centre_ras_mm, 4).tolist(),
        "affine": image.affine.tolist(),
        "unit": image.unit,
        "values": value_facts([image.data]),
    }


def frames_facts(frames: Sequence[Image], frames_s: Sequence[tuple[float, float]] | None) -> Facts:
    """Describe an image as `image_facts` does. Several time frames give its shape a fourth axis."""
    facts = image_facts(frames[0])
    if len(frames) == 1:
        return facts
    return facts | {
        "shape": [*facts["shape"], len(frames)],
        "values": value_facts(frame.data for frame in frames),
        "frames": len(frames),
        "frames_s": frames_s,
        "frame_means": [float(frame.data.mean(dtype=np.float64)) for frame in frames],
    }
